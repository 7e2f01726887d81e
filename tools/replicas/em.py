"""The EM rounds of Algorithm 1 in the SOCRATES paper (lines 6 to 13).

Departures:

- Each node's squared error is divided by its noise variance, where the paper has one lambda and
  one gamma for all. A precise law, such as a sum, then binds the unobserved cells tightly. A
  latent node's variance cannot be estimated, so `LAMBDA` sets it relative to the recorded nodes'.
- Rounds are scored on validation rows by a forward pass. The paper uses inferred latents there,
  which exist only for training rows.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from simwright.core.arrays import Floats
from simwright.tools.replicas.nodes import Node, States, forward, held_out_error
from simwright.tools.replicas.training import Trainer

LAMBDA = 2.0
E_STEPS, M_STEPS = 8, 2
PATIENCE = 1


def row_losses(nodes: Sequence[Node], states: Mapping[str, Floats]) -> Floats:
    """Each row's term [n] of L_E: the fit of the recorded nodes plus mechanism consistency."""
    terms = [(_misses(node, states) ** 2).sum(axis=1) / node.noise for node in nodes]
    return np.asarray(np.sum(terms, axis=0))


def e_step(nodes: Sequence[Node], given: Mapping[str, Floats], states: States) -> States:
    """Lower L_E by gradient steps from `states`. The cells observed in `given` stay clamped."""
    free = {
        node.name: np.isnan(given[node.name]) if node.name in given else np.array(True)
        for node in nodes
    }
    losses = row_losses(nodes, states)
    # Rows are independent, so each has a step size of its own.
    rates = np.full((len(losses), 1), 0.25)
    for _ in range(E_STEPS):
        slopes, trial = _slopes(nodes, states), dict(states)
        for node in (node for node in nodes if free[node.name].any()):
            state = states[node.name]
            moved = node.measure(state) - rates * node.noise * slopes[node.name] / node.slope(state)
            if node.scale:
                moved = np.clip(node.scale.decode(moved), *node.scale.limits(1.0))
            trial[node.name] = np.where(free[node.name], moved, state)
        reached = row_losses(nodes, trial)
        better = (reached < losses)[:, None]
        states = {name: np.where(better, trial[name], state) for name, state in states.items()}
        losses, rates = np.minimum(reached, losses), rates * np.where(better, 1.3, 0.2)
    return states


def m_step(nodes: Sequence[Node], states: States) -> list[Node]:
    """Lower L_M. With every state fixed, it is a separate fit for each node."""
    refitted = []
    for node in nodes:
        trainer = Trainer([node], states)
        trainer.descend(M_STEPS)
        refitted += trainer.nodes
    return refitted


def run_em(nodes: Sequence[Node], training: States, validation: States, rounds: int) -> list[Node]:
    """The nodes of the round with the least validation error, Stage 0 included."""
    states = forward(nodes, training)
    slack = min(node.noise for node in nodes if node.scale) / LAMBDA
    current = [
        node if node.scale else replace(node, noise=slack * float(states[node.name].var() + 1e-6))
        for node in nodes
    ]
    best, least, strikes = current, held_out_error(nodes, validation), 0
    for _ in range(rounds):
        states = e_step(current, training, states)
        current, strikes = m_step(current, states), strikes + 1
        if (error := held_out_error(current, validation)) < least:
            best, least, strikes = current, error, 0
        if strikes >= PATIENCE:
            break
    return best


def _misses(node: Node, states: Mapping[str, Floats]) -> Floats:
    return node.measure(states[node.name]) - node.measure(node.respond(node.features(states)))


def _slopes(nodes: Sequence[Node], states: States) -> States:
    """The derivative of `row_losses` by each node's state."""
    slopes = {node.name: np.zeros_like(states[node.name]) for node in nodes}
    for node in nodes:
        features = node.features(states)
        response = node.respond(features)
        pull = 2 * (node.measure(states[node.name]) - node.measure(response)) / node.noise
        slopes[node.name] += pull * node.slope(states[node.name])
        if not slopes.keys().isdisjoint(node.parents):
            pull = pull * node.slope(response)
            for parent, own in node.backward(states, features, response, pull, slopes)[1].items():
                slopes[parent] -= own
    return slopes

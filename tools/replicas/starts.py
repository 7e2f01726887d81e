"""Where a block's fit begins: lines 3 and 4 of Algorithm 1 in the SOCRATES paper.

The paper leaves the candidates to rules or AutoML. Here every family is tried for a node whose
parents are recorded, and a few recipes for a block with latent nodes, each in raw and in warped
units. A node that is exactly linear in its recorded parents, such as a total, is solved directly.
A kind of start that has lost badly in the first replicas is not tried for the rest.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from simwright.core.arrays import Floats
from simwright.tools.replicas.blocks import Causes, complete, outside
from simwright.tools.replicas.history import History
from simwright.tools.replicas.networks import Network, Smooth
from simwright.tools.replicas.nodes import Node, States, take

LATENT_WIDTH = 2
# A target's optimum may lie far beyond what was seen, when many small gains add up.
TARGET_REACH, INTERNAL_REACH = 3.0, 0.5
# A law gets some noise, so that the E-step can still move the cells that it binds.
LAW_TOLERANCE, LAW_NOISE = 1e-7, 1e-4
# A kind of start is retired if so many replicas all found its error so many times the winner's.
TRIALS, BADLY = 2, 2.0


@dataclass(frozen=True)
class Recipe:
    """The families of a block's recorded nodes, and of its latent ones with one or more parents."""

    recorded: Smooth
    narrow: Smooth = "network"
    wide: Smooth = "network"


OBSERVED_RECIPES = (Recipe("linear"), Recipe("network"), Recipe("monotone"))
LATENT_RECIPES = (
    Recipe("linear", wide="linear"),
    Recipe("linear"),
    Recipe("monotone"),
    Recipe("network", narrow="linear", wide="linear"),
)


class Standings:
    """How each kind of start has fared in the replicas of one history."""

    def __init__(self) -> None:
        self._ratios: dict[Hashable, list[float]] = defaultdict(list)

    def record(self, fits: Sequence[tuple[list[Node], float]]) -> None:
        """Take in the errors of one block's starts."""
        least = min(error for _, error in fits)
        for kind in {_kind(nodes) for nodes, _ in fits}:
            self._ratios[kind].append(min(e for nodes, e in fits if _kind(nodes) == kind) / least)

    def retired(self, start: Sequence[Node]) -> bool:
        """Whether starts like this one have only ever lost badly, and often enough."""
        ratios = self._ratios[_kind(start)]
        return len(ratios) >= TRIALS and min(ratios) >= BADLY


def _kind(start: Sequence[Node]) -> Hashable:
    return tuple((node.name, node.parents, node.mechanism.family, node.warped) for node in start)


@dataclass(frozen=True)
class Starts:
    """Untrained nodes, sized for a history and pointed the way that the rows in `states` go."""

    history: History
    states: States
    rng: np.random.Generator

    def candidates(
        self, causes: Causes, recipes: Sequence[Recipe], hidden: int, starts: int
    ) -> Iterator[list[Node]]:
        """`starts` random starts of a block for each recipe and each kind of units."""
        scales = self.history.scales
        bent = any(scales[name].bent for name in [*causes, *outside(causes)] if name in scales)
        for recipe in recipes:
            plain = recipe.recorded == "linear" and len(causes) == 1
            for warped in (False, True)[: 1 + bent] * (1 if plain else starts):
                yield self._block(causes, recipe, warped, hidden)

    def law(self, name: str, parents: Sequence[str]) -> Node | None:
        """The node as a constant or an exact linear law of its recorded parents, if it is one."""
        scale = self.history.scales.get(name)
        if scale is None:
            return None
        known = [p for p in parents if p in self.states and scale.low < scale.high]
        node = self._block({name: known}, Recipe("linear"), warped=False, hidden=0)[0]
        theta = np.zeros_like(node.network.theta)
        if scale.low < scale.high:
            states = take(self.states, complete(self.states, [name, *known]))
            wanted = scale.encode(states[name][:, 0], warped=False)
            features = np.column_stack([node.features(states), np.ones(len(wanted))])
            theta, _, rank, _ = np.linalg.lstsq(features, wanted, rcond=1e-10)
            # As few distinct rows as weights would fit any law.
            if len(np.unique(features, axis=0)) < rank + 2:
                return None
            if np.abs(features @ theta - wanted).max() > LAW_TOLERANCE:
                return None
            sizes = np.add.reduceat(np.abs(theta), np.cumsum([0, *node.network.widths]))
            active = [parent for parent, size in zip(known, sizes, strict=False) if size > 1e-9]
            if active != known:
                return self.law(name, active)
        network = replace(node.network, theta=theta, prior=theta**2 + 1)
        return replace(node, mechanism=network, noise=LAW_NOISE, reach=None)

    def _block(self, causes: Causes, recipe: Recipe, warped: bool, hidden: int) -> list[Node]:
        scales, nodes = self.history.scales, []
        width = {name: state.shape[1] for name, state in self.states.items()}
        for name, parents in causes.items():
            widths = tuple(width[parent] for parent in parents)
            width.setdefault(name, min(LATENT_WIDTH, max(sum(widths), 1)))
            family = recipe.narrow if len(parents) == 1 else recipe.wide
            family = recipe.recorded if name in scales else family
            rising = np.zeros(sum(widths))
            if family == "monotone" and parents:
                rising = self._slopes(name, parents, widths)
            latent = np.array([p not in self.states for p in parents], dtype=bool).repeat(widths)
            network = Network.start(family, widths, hidden, width[name], rising, latent, self.rng)
            reach = TARGET_REACH if name in self.history.targets else INTERNAL_REACH
            own = tuple(scales.get(parent) for parent in parents)
            nodes.append(
                Node(name, tuple(parents), network, scales.get(name), own, warped, reach=reach)
            )
        return nodes

    def _slopes(self, name: str, parents: Sequence[str], widths: Sequence[int]) -> Floats:
        """A recorded node's ridge regression on its parents, with 0 for latent ones."""
        scales = self.history.scales
        wanted = np.nan_to_num(scales[name].encode(self.states[name][:, 0]))
        columns = []
        for parent, width in zip(parents, widths, strict=True):
            state = self.states.get(parent, np.zeros((len(wanted), width)))
            columns.append(scales[parent].encode(state) if parent in scales else state)
        features = np.nan_to_num(np.hstack(columns))
        gram = features.T @ features + np.eye(sum(widths))
        return np.asarray(np.linalg.solve(gram, features.T @ wanted), dtype=float)

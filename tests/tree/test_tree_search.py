"""Each game here has a known answer, and a wrong way of searching gives another."""

import dataclasses
import functools
import itertools
import threading
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pytest

import simwright as sw
from simwright.tools.tree import mcts, rollouts
from simwright.tools.tree.mcts import ActionEdge, StateNode
from simwright.tools.tree.states import state_key

METHODS = pytest.mark.parametrize("method", ["ucb", "ocba", "auto"])


def table_game(moves, players=None, **more):
    """`moves[state][action]` is the next state and the reward."""
    player = players and (lambda state: players.get(state, 0))
    return sw.Game(
        lambda s: list(moves.get(s, ())), lambda s, a, rng: moves[s][a], player=player, **more
    )


def bandit(means, noise=1.0, **more):
    return sw.Game(
        lambda done: [] if done else range(len(means)),
        lambda _, arm, rng: (True, means[arm] + noise * rng.normal()),
        **more,
    )


def values(decision):
    return {option.action: option.value for option in decision.options}


TRAP = {
    "root": {"greedy": ("g", 0), "modest": ("m", 0)},
    "g": {"a": ("end", 10), "b": ("end", 10), "c": ("end", -5)},
    "m": {"a": ("end", 1), "b": ("end", 2)},
}


@METHODS
@pytest.mark.parametrize(
    ("players", "minimize", "expected"),
    [
        ({"g": 1, "m": 1}, False, {"modest": 1, "greedy": -5}),
        ({"m": 1}, False, {"greedy": 10, "modest": 1}),  # Player 0 moves twice.
        ({"root": 1}, False, {"modest": -2, "greedy": -10}),
        ({"g": 1, "m": 1}, True, {"modest": 2, "greedy": 10}),
        (None, True, {"greedy": -5, "modest": 1}),
    ],
)
def test_values_are_the_mover_s_under_best_play(method, players, minimize, expected):
    game = table_game(TRAP, players, minimize=minimize)
    decision = sw.TreeSearch(game, method=method).decide("root", simulations=400)
    assert decision.action == next(iter(expected))
    assert values(decision) == pytest.approx(expected, abs=0.4)


@METHODS
@pytest.mark.parametrize("seen", [False, True])
@pytest.mark.parametrize("continuous", [False, True])
def test_a_choice_may_depend_on_chance_only_once_it_is_seen(method, seen, continuous):
    """Calling a coin is worth 0 if it is yet to be tossed, and 1 if it lies in view."""

    def toss(rng):
        return rng.uniform(-1, 1) if continuous else rng.choice([-1.0, 1.0])

    def step(state, action, rng):
        if state == "root":
            return ("end", 0.3) if action == "safe" else ({"coin": toss(rng)}, 0)
        return "end", action * np.sign(state["coin"] if seen else toss(rng))

    def actions(state):
        return ["safe", "call"] if state == "root" else [] if state == "end" else [-1, 1]

    search = sw.TreeSearch(sw.Game(actions, step), method=method)
    assert search.decide("root", simulations=1500).action == ("call" if seen else "safe")


def test_outcomes_count_by_their_chance():
    def step(state, action, rng):
        return (
            (("rare" if rng.random() < 0.1 else "usual"), 0)
            if state == "root"
            else ("end", 10.0 * (state == "rare"))
        )

    game = sw.Game(lambda state: [] if state == "end" else ["go"], step)
    (option,) = sw.TreeSearch(game).decide("root", simulations=2000).options
    # Counting the two outcomes alike would give 5.
    assert option.value == pytest.approx(1, abs=0.35)
    assert option.doubt == pytest.approx(3 / 2000**0.5, rel=0.25)


@METHODS
def test_the_scale_and_the_level_of_rewards_change_nothing(method):
    def visits(scale, level):
        game = bandit([level + scale * mean for mean in (0, 0.5, 1, 0.2)], scale)
        options = sw.TreeSearch(game, method=method).decide(False, simulations=200).options
        return [(option.action, option.visits) for option in options]

    assert visits(1, 0) == visits(1e-60, 0) == visits(1e90, 0) == visits(1, -1e4)


@METHODS
def test_a_ruinous_action_does_not_blunt_the_search(method):
    search = sw.TreeSearch(bandit([-1e9, 0, 0, 0, 1]), method=method)
    decisions = [search.decide(False, simulations=300, seed=seed) for seed in range(8)]
    # One search in about 50 is misled by early luck. A blind choice is right one time in four.
    assert sum(decision.action == 4 for decision in decisions) >= 6
    assert max(decision.options[-1].visits for decision in decisions) < 10


@METHODS
def test_a_rare_prize_is_found_behind_a_sure_thing(method):
    game = sw.Game(
        lambda done: [] if done else ["sure", "lottery"],
        lambda _, action, rng: (True, 1 if action == "sure" else 30 * (rng.random() < 0.1)),
    )
    search = sw.TreeSearch(game, method=method)
    # One search in about 100 draws only blanks. One that trusts its first draws mostly does.
    assert sum(search.decide(False, seed=seed).action == "lottery" for seed in range(6)) >= 4


@METHODS
def test_a_prior_guides_the_search_and_cannot_blind_it(method):
    means = [0.0] * 29 + [1.0]
    right = bandit(means, prior=lambda state, actions: {29: 5, 3: 1})
    search = sw.TreeSearch(right, method=method)
    assert sum(search.decide(False, simulations=15, seed=s).action == 29 for s in range(20)) >= 11
    wrong = bandit([0, 0.2, 1], 0.3, prior=lambda state, actions: np.array([1, 1, 0]))
    assert sw.TreeSearch(wrong, method=method).decide(False, simulations=1500).action == 2


def test_ocba_gives_the_shares_of_its_formula():
    node = StateNode(None, None, range(3))
    node.edges, node.spread, node.visits = [ActionEdge(1 / 3) for _ in range(3)], 1.0, 3
    for edge, mean in zip(node.edges, (0, -1, -2), strict=True):
        edge.value, edge.visits = mean, 1
    for _ in range(3000):
        edge = node.edges[mcts.select_by_ocba(node, 0)]
        edge.visits, edge.squares, node.visits = edge.visits + 1, edge.squares + 1, node.visits + 1
    best, near, far = (edge.visits for edge in node.edges)
    assert (best / far, near / far) == pytest.approx((17**0.5, 4), rel=0.02)


def test_doubts_cover_the_truth():
    search = sw.TreeSearch(bandit([0, 0.3, 0.6]))
    options = [o for s in range(60) for o in search.decide(False, simulations=90, seed=s).options]
    errors = [abs(o.value - 0.3 * o.action) / o.doubt for o in options if o.doubt]
    assert 0.85 < np.mean(np.array(errors) < 2) < 0.998


def walk(**more):
    return sw.Game(lambda state: ["on"], lambda state, action, rng: (state + 1, 1), **more)


@pytest.mark.parametrize(
    ("game", "settings", "expected"),
    [
        (walk(horizon=5), {}, 5),
        (walk(horizon=3, discount=0.5), {}, 1.75),
        (walk(discount=0.9), {}, 10),
        (walk(horizon=5, value=lambda state: 100), {"mix": 0.25}, 1 + 0.75 * 100 + 0.25 * 4),
        (walk(value=lambda state: 100), {"mix": 1, "rollout_steps": 2}, 103),
        (walk(value=lambda state: 100, minimize=True), {"mix": 0}, 101),
    ],
)
def test_a_leaf_s_value(game, settings, expected):
    decision = sw.TreeSearch(game, **settings).decide(0, simulations=1)
    assert decision.value == pytest.approx(expected, rel=2e-3)


def test_the_steps_that_are_left_can_be_given():
    assert sw.TreeSearch(walk(horizon=9)).decide(0, simulations=20, horizon=2).value == 2


def test_a_deadline_stops_even_a_rollout(monkeypatch):
    clock = SimpleNamespace(monotonic=itertools.count().__next__)
    monkeypatch.setattr(rollouts, "time", clock)
    monkeypatch.setattr("simwright.tools.tree.search.time", clock)
    cut = sw.TreeSearch(walk()).decide(0, deadline=50)
    assert (cut.action, cut.value, cut.simulations) == ("on", None, 0)
    search = sw.TreeSearch(walk(horizon=4))
    timed = search.decide(0, deadline=50)
    assert timed.value == 4
    assert 10 <= timed.simulations <= 13
    assert search.decide(0, deadline=50, simulations=3).simulations == 3


def test_a_seed_fixes_the_decision():
    search = sw.TreeSearch(bandit([0, 0.1, 0.2]))
    one, same, other = (search.decide(False, simulations=40, seed=s).options for s in (1, 1, 2))
    assert one == same != other


@dataclasses.dataclass
class Stock:
    level: list

    @functools.cached_property
    def total(self):
        return sum(self.level)


class Shelf:
    def __init__(self, level):
        self.level, self.lock = level, LOCK


LOCK = threading.Lock()


@pytest.mark.parametrize(
    "wrap",
    [lambda n: [n], lambda n: {"a": {n}}, lambda n: np.array([n]), lambda n: Stock([n]), Shelf,
     lambda n: (1, [n]), lambda n: SimpleNamespace(n=n), lambda n: bytearray([n])],
)  # fmt: skip
def test_states_are_compared_by_content(wrap):
    assert len({state_key(wrap(1)), state_key(wrap(1)), state_key(wrap(2))}) == 2


def test_filling_a_cache_is_no_change_of_state():
    before = state_key(stock := Stock([1, 2]))
    assert stock.total == 3
    assert state_key(stock) == before
    before = state_key(graph := nx.star_graph(3))
    assert graph.degree[0] == 3
    assert state_key(graph) == before != state_key(nx.path_graph(4))


def in_place(state, action, rng):
    state.append(action)
    return state, 0


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"step": lambda s, a, rng: None}, "step returned None for action"),
        ({"step": lambda s, a, rng: (s, 1, True)}, "Return a pair"),
        ({"step": lambda s, a, rng: (s, float("nan"))}, "the reward nan"),
        ({"step": lambda s, a, rng: (s, "3")}, "the reward '3'"),
        ({"step": lambda s, a, rng: (s, (1, -1))}, "one finite number"),
        ({"step": lambda s, a: (s, 0)}, r"a function of \(state, action, rng\)"),
        ({"step": in_place}, "changed the state"),
        ({"step": lambda s, a, rng: (s, rng.random()), "deterministic": True}, "uses rng.random"),
        ({"actions": lambda s: None}, "actions returned None"),
        ({"actions": lambda s: []}, "no legal action"),
        ({"actions": [1, 2]}, r"actions is \[1, 2\]"),
        ({"player": lambda s: -1}, "player returned -1"),
        ({"prior": lambda s, actions: [1]}, "each of the 2 actions"),
        ({"prior": lambda s, actions: [1, float("nan")]}, "prior returned"),
        ({"prior": lambda s, actions: [2, -1]}, "prior returned"),
        ({"value": lambda s: None}, "value returned None"),
        ({"rollout": lambda s, actions, rng: 7}, "rollout returned 7"),
        ({"horizon": None}, "had not ended"),
        ({"horizon": 0}, "horizon is 0"),
        ({"discount": 1.5}, "discount is 1.5"),
    ],
)
def test_a_function_that_misbehaves_is_named(parts, message):
    sound = {"actions": lambda s: [0, 1], "step": lambda s, a, rng: (s, 0), "horizon": 3}
    with pytest.raises(sw.InputError, match=message):
        sw.TreeSearch(sw.Game(**sound | parts)).decide([], simulations=5)


def test_an_error_in_step_says_where():
    game = sw.Game(lambda s: [0], lambda s, a, rng: (s, 1 / a))
    with pytest.raises(ZeroDivisionError, match="action 0 in state 'here'"):
        sw.TreeSearch(game).decide("here")


@pytest.mark.parametrize(
    ("settings", "asked", "message"),
    [
        ({"method": "uct"}, {}, "Did you mean 'ucb'"),
        ({"mix": 0.5}, {}, "no value function"),
        ({"method": "ocba", "exploration": 1}, {}, "UCB's constant"),
        ({}, {"simulations": 0}, "simulations is 0"),
        ({}, {"deadline": -1}, "deadline is -1"),
    ],
)
def test_bad_settings(settings, asked, message):
    with pytest.raises(sw.InputError, match=message):
        sw.TreeSearch(walk(horizon=2), **settings).decide(0, **asked)


def test_a_cut_of_rollouts_that_never_run_is_refused():
    with pytest.raises(sw.InputError, match="with mix = 0 there are none"):
        sw.TreeSearch(walk(value=lambda state: 1), mix=0, rollout_steps=3)

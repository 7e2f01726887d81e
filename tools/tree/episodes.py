"""Playing a game to its end, with a search or a simple policy in each seat."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from simwright.core.game import Game
from simwright.core.seeds import derive_seed
from simwright.tools.tree.rules import LONGEST_GAME, NEGLIGIBLE, Rules, endless
from simwright.tools.tree.search import TreeSearch

# From a state, its actions, the steps that are left and a seed, to an action.
Player = Callable[[Any, Sequence[Any], int | None, int], Any]


@dataclass(frozen=True)
class Episode:
    """`total` is the discounted sum of rewards, or of costs, of the player who moved first."""

    total: float
    steps: int


def searching(search: TreeSearch, simulations: int | None, deadline: float | None = None) -> Player:
    """The player who searches anew at each move."""
    return lambda state, _, left, seed: (
        search.decide(
            state, simulations=simulations, deadline=deadline, horizon=left, seed=seed
        ).action
    )


def by_chance(game: Game) -> Player:
    """The player who takes any legal action."""
    return lambda _state, actions, _left, seed: actions[seed % len(actions)]


def by_rollout(game: Game) -> Player:
    """The player who follows the rollout policy."""
    return lambda state, actions, _, seed: actions[Rules(game, seed).quick(state, actions)]


def by_prior(game: Game) -> Player:
    """The player who takes the action with the highest prior, and any one of a tie."""
    rules = Rules(game, 0)

    def choose(state: Any, actions: Sequence[Any], _: int | None, seed: int) -> Any:
        top = max(weights := rules.prior(state, actions))
        best = [action for action, weight in zip(actions, weights, strict=True) if weight == top]
        return best[seed % len(best)]

    return choose


def play(
    game: Game, first: Player, second: Player, seed: int, opening: int | None = None
) -> Episode:
    """One episode from the game's start. `opening` is the index of a first action that is given.

    Its chance has a stream of its own, which no player sees or disturbs.
    """
    rules = Rules(game, derive_seed(seed, "episode"))
    state, side = game.start, rules.side(game.start)
    total, weight, steps = 0.0, 1.0, 0
    while steps < (game.horizon or math.inf) and (actions := rules.actions(state)):
        if weight < NEGLIGIBLE and not game.horizon:
            break
        if steps == LONGEST_GAME and not game.horizon and game.discount == 1:
            raise endless(state)
        if opening is not None and not steps:
            action = actions[opening]
        elif len(actions) == 1:
            action = actions[0]
        else:
            player = first if rules.side(state) == side else second
            left = game.horizon and game.horizon - steps
            action = player(state, actions, left, derive_seed(seed, "move", steps))
        state, reward = rules.step(state, action)
        total, weight, steps = total + weight * reward, weight * game.discount, steps + 1
    return Episode(rules.sign * side * total + 0.0, steps)

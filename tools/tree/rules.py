"""A game's functions with every reply checked, and the sources of chance for one search."""

import random
import reprlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np

from simwright.core.errors import InputError
from simwright.core.game import Game
from simwright.core.seeds import derive_seed, generator

# The squares of sums of such rewards still fit in a float.
LARGEST = 1e100
LONGEST_GAME = 100_000
# With a discount, play stops once a reward counts for less than this.
NEGLIGIBLE = 1e-3
# This share of a prior is spread evenly, so that no action is ruled out by it.
DOUBT_OF_PRIOR = 0.05

_PAIRS = (tuple, list)
_BRIEF = reprlib.Repr()
_BRIEF.maxother = _BRIEF.maxstring = 120
brief = _BRIEF.repr


class _NoChance:
    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        raise InputError(
            f"step uses rng.{name}, but the game is said to be deterministic. "
            "Remove deterministic=True."
        )


class Rules:
    """Rewards and values come out as player 0's gains, whether the game counts gains or costs."""

    def __init__(self, game: Game, seed: int) -> None:
        self.game, self.sign = game, -1.0 if game.minimize else 1.0
        self.chance: Any = _NoChance() if game.deterministic else generator(seed, "chance")
        self.dice = random.Random(derive_seed(seed, "dice"))
        self._choices = generator(seed, "choices") if game.rollout else None

    def actions(self, state: Any) -> Sequence[Any]:
        """The legal actions, in an order that is the same in every process."""
        given = self.game.actions(state)
        if type(given) in (list, tuple, range):
            return given  # type: ignore[return-value]
        if isinstance(given, str | bytes) or not isinstance(given, Iterable):
            raise InputError(
                f"actions returned {brief(given)} in state {brief(state)}. Return a list of the "
                "legal actions, and an empty one when the game is over."
            )
        if isinstance(given, np.ndarray) and given.ndim == 1:
            return list(given.tolist())
        return sorted(given, key=repr) if isinstance(given, set | frozenset) else list(given)

    def step(self, state: Any, action: Any) -> tuple[Any, float]:
        """The next state and the reward."""
        try:
            given = self.game.step(state, action, self.chance)
        except Exception as error:
            error.add_note(f"step was given action {brief(action)} in state {brief(state)}.")
            raise
        if not isinstance(given, _PAIRS) or len(given) != 2:
            raise InputError(
                f"step returned {brief(given)} for action {brief(action)} in state "
                f"{brief(state)}. Return a pair: (next_state, reward). To end the game, have "
                "actions return an empty list."
            )
        after, reward = given
        if type(reward) is not float or not -LARGEST <= reward <= LARGEST:
            if (number := _number(reward)) is None:
                whose = " It is player 0's." * bool(self.game.player)
                raise InputError(
                    f"step returned the reward {brief(reward)} for action {brief(action)} in state "
                    f"{brief(state)}. Return (next_state, reward), where the reward is one finite "
                    f"number below {LARGEST:.0e}.{whose}"
                )
            reward = number
        return after, self.sign * reward

    def side(self, state: Any) -> float:
        """1 where player 0 moves, and -1 where player 1 does."""
        player = self.game.player(state) if self.game.player else 0
        if not np.isscalar(player) or player not in (0, 1):
            raise InputError(
                f"player returned {brief(player)} in state {brief(state)}. Return 0 or 1."
            )
        return -1.0 if player else 1.0

    def value(self, state: Any) -> float:
        """The value function's guess, or 0 if there is none."""
        given = self.game.value(state) if self.game.value else 0.0
        if (number := _number(given)) is None:
            raise InputError(
                f"value returned {brief(given)} in state {brief(state)}. Return one finite number."
            )
        return self.sign * number

    def prior(self, state: Any, actions: Sequence[Any]) -> list[float]:
        """A probability above 0 for each action."""
        even = 1 / len(actions)
        if not self.game.prior or even == 1:
            return [even] * len(actions)
        given = self.game.prior(state, actions)
        try:
            listed = [given.get(a, 0) for a in actions] if isinstance(given, Mapping) else given
            weights = [float(weight) for weight in listed]
        except (TypeError, ValueError):
            weights = []
        if len(weights) != len(actions) or min(weights) < 0 or not sum(weights) < 1e308:
            raise InputError(
                f"prior returned {brief(given)} in state {brief(state)}. Return a finite weight, 0 "
                f"or more, for each of the {len(actions)} actions: a list, or a dict by action."
            )
        if not (total := sum(weights)):
            _check_keys(given, actions)
            return [even] * len(actions)
        return [(1 - DOUBT_OF_PRIOR) * weight / total + DOUBT_OF_PRIOR * even for weight in weights]

    def quick(self, state: Any, actions: Sequence[Any]) -> int:
        """Which of the actions the rollout policy takes."""
        if not self.game.rollout:
            return int(self.dice.random() * len(actions))
        action = self.game.rollout(state, actions, self._choices)
        try:
            return actions.index(action)
        except ValueError:
            # Arrays have no plain equality.
            for index, legal in enumerate(actions):
                if isinstance(legal, np.ndarray) and np.array_equal(legal, action):
                    return index
        raise InputError(
            f"rollout returned {brief(action)} in state {brief(state)}. Return one of the actions "
            f"that it is given: {brief(actions)}."
        )


def endless(state: Any) -> InputError:
    """The error for a game that does not end."""
    return InputError(
        f"The game had not ended after {LONGEST_GAME:,} steps, in state {brief(state)}. Give it a "
        "horizon or a discount, or have actions return an empty list at its end."
    )


def changed_state(state: Any) -> InputError:
    """The error for a function that writes to its state."""
    return InputError(
        f"One of the game's functions changed the state that it was given, now {brief(state)}. The "
        "search comes back to each state, so step must return a new one. Use copy.deepcopy(state)."
    )


def _check_keys(prior: Any, actions: Sequence[Any]) -> None:
    """A table that has been through JSON has text for keys, and would match no action."""
    for action in actions if isinstance(prior, Mapping) else ():
        if action not in prior and str(action) in prior:
            raise InputError(
                f"prior has the key {brief(str(action))}, which is text, but the action is "
                f"{brief(action)}. Use the actions themselves as keys."
            )


def _number(given: Any) -> float | None:
    if isinstance(given, str | bytes) or getattr(given, "ndim", 0) != 0:
        return None
    try:
        number = float(given)
    except (TypeError, ValueError, OverflowError):
        return None
    return number if -LARGEST <= number <= LARGEST else None

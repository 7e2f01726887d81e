"""A rollout, which plays the rollout policy from a state, and the deadline that may cut it off."""

import math
import time
from collections.abc import Sequence
from typing import Any

from simwright.tools.tree.game import MAX_STEPS, NEGLIGIBLE_WEIGHT, CheckedGame, endless_game_error


class OutOfTime(Exception):
    """The deadline passed. The simulation that was under way has not changed any value."""


def check_deadline(until: float | None) -> None:
    """Raise `OutOfTime` if the monotonic clock has reached `until`."""
    if until is not None and time.monotonic() >= until:
        raise OutOfTime


def roll_out(
    model: CheckedGame,
    state: Any,
    actions: Sequence[Any],
    steps_left: float,
    most_steps: int | None,
    until: float | None,
) -> float:
    """Return player 0's discounted gain. After `most_steps`, the value function gives the rest."""
    discount, cutoff = model.game.discount, math.inf if most_steps is None else most_steps
    total, weight, steps = 0.0, 1.0, 0
    while actions:
        if steps >= cutoff or weight < NEGLIGIBLE_WEIGHT:
            return total + weight * model.value(state)
        if steps == MAX_STEPS and steps_left == math.inf and discount == 1:
            raise endless_game_error(state)
        if until is not None:
            check_deadline(until)
        state, reward = model.step(state, actions[model.rollout_index(state, actions)])
        total, weight, steps = total + weight * reward, weight * discount, steps + 1
        actions = model.actions(state) if steps < steps_left else ()
    return total

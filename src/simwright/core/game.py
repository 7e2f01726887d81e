"""A problem of decisions in sequence, for one player or two, stated by a few plain functions."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from simwright.core.checks import check_count, check_function, is_real
from simwright.core.errors import InputError

_CALLS = {
    "actions": ("state",),
    "step": ("state", "action", "rng"),
    "player": ("state",),
    "prior": ("state", "actions"),
    "value": ("state",),
    "rollout": ("state", "actions", "rng"),
}


@dataclass(frozen=True)
class Game:
    """States and actions may be of any type. No function may change the state that it is given.

    - `actions(state)` lists the legal actions, and none once the game is over.
    - `step(state, action, rng)` returns `(next_state, reward)`. `rng` is a NumPy generator.
    - `player(state)` says who moves, 0 or 1. Leave it out if there is one player.
    - `prior(state, actions)` gives each action a weight, higher where it looks better to the mover.
    - `value(state)` guesses the sum of the rewards still to come.
    - `rollout(state, actions, rng)` picks an action quickly, in place of a random one.

    Rewards and values are always player 0's, and player 1 gets their negative. With `minimize`
    they are costs. Nothing counts after `horizon` steps, and each step counts `discount` times the
    one before. A `deterministic` step is called only once for a state and an action in the tree.
    """

    actions: Callable[[Any], Iterable[Any]]
    step: Callable[[Any, Any, Any], tuple[Any, float]]
    _: KW_ONLY
    start: Any = None
    player: Callable[[Any], int] | None = None
    prior: Callable[[Any, Sequence[Any]], Any] | None = None
    value: Callable[[Any], float] | None = None
    rollout: Callable[[Any, Sequence[Any], Any], Any] | None = None
    horizon: int | None = None
    discount: float = 1.0
    minimize: bool = False
    deterministic: bool = False

    def __post_init__(self) -> None:
        for name, arguments in _CALLS.items():
            if getattr(self, name) is not None or name in ("actions", "step"):
                check_function(name, getattr(self, name), arguments)
        if self.horizon is not None:
            check_count("horizon", self.horizon)
        if not is_real(self.discount) or not 0 < self.discount <= 1:
            raise InputError(f"discount is {self.discount!r}. Give a number above 0, up to 1.")
        for name in ("minimize", "deterministic"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} is {getattr(self, name)!r}. Use True or False.")

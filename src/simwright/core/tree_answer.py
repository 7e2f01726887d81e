"""What the answer of a tree search holds beside the first action and its estimate."""

from pydantic import BaseModel, ConfigDict


class ActionValue(BaseModel):
    """What the search made of one first action. `doubt` is a standard error from sampling alone."""

    model_config = ConfigDict(frozen=True)

    action: str
    value: float | None
    doubt: float | None
    visits: int
    prior: float


class Tally(BaseModel):
    """How the episodes of a game for two ended for the planner."""

    model_config = ConfigDict(frozen=True)

    wins: int
    draws: int
    losses: int


class TreeAnswer(BaseModel):
    """The `tree` part of an answer. `options` are best first, and took `simulations` in all.

    The `rival` is the opponent in a game for two, and the baseline in a game for one. There is a
    `tally` if the game is for two, and every episode's total is 1, 0 or -1.
    """

    model_config = ConfigDict(frozen=True)

    options: list[ActionValue]
    simulations: int
    depth: int
    players: int
    rival: str
    tally: Tally | None = None
    method: str = ""

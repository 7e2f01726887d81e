"""The settings of a search over texts, and the size of its confirmation."""

from pydantic import Field

from simwright.core.method import MethodSettings

MAX_PROPOSALS = 300
# With this many pairs, a gain of one standard deviation is confirmed about nine times in ten.
CONFIRMING_PAIRS = 25


class TextSettings(MethodSettings):
    """The settings of the race among texts."""

    proposals: int | None = Field(default=None, ge=0, le=MAX_PROPOSALS)
    """The most revisions to ask for. By default it is one for every three replications of the
    search, up to 100. It is 0 if the study lists `candidates` and has no model or proposer."""
    examples: int = Field(default=3, ge=0, le=20)
    """How many cases of the current text the proposer is shown."""
    rounds: int | None = Field(default=None, ge=1, le=1000)
    """In a world: the length of the fresh run that scores a text once. By default it is 1 if the
    world is one-shot, and otherwise 4."""


def confirmation_size(total: int, cost: int = 1) -> int:
    """Return how much of a `total` budget confirms the winner. The start gets as much again.

    `cost` is what one trial takes of the budget.
    """
    return min(total // 4, max(CONFIRMING_PAIRS * cost, total // 10))

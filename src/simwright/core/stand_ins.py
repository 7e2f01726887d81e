"""What a search can ask of the stand-ins for a world's model agents."""

from collections.abc import Callable, Sequence
from typing import Protocol

from simwright.core.contract import CallContext, Json, Request, Result
from simwright.core.scene import Round, State, Values
from simwright.core.variables import Design

# The share of the search's rounds that the real agents play in each planned cycle.
SHARES = (0.10, 0.07, 0.06, 0.05)
# The kinds of record that hold the outcome of each cycle, and each search's `StandInUse`.
CYCLE, USE = "stand-in cycle", "stand-in use"
# The key of a real run's moves among its result's arrays. The others are the names of outputs.
MOVES = "moves of each round"


class StandIns(Protocol):
    """Learned imitations of the agents that models play. No method here calls a model."""

    @property
    def agents(self) -> int:
        """The number of agents in a round."""

    def learn(self, results: Sequence[Result]) -> None:
        """Take in the moves of real runs. Runs that were taken in before are ignored."""

    def obstacle(self) -> str:
        """Return why the real moves so far cannot be imitated, or nothing if they can."""

    def summary(self) -> Json:
        """Return the held-out `errors`, whether each model `is_linear`, and a round's `calls`."""

    def play_round(self, design: Values, state: State, context: CallContext) -> Round:
        """Play one round."""

    def play(self, requests: Sequence[Request], seed: int) -> list[Result]:
        """Play requests outside the budget and the journal."""

    def repeat(self, real: Result, times: int) -> list[Result]:
        """Play a real run again, from its state and with the world's own random numbers."""

    def unfamiliar_share(self, design: Design, state: State | None) -> float:
        """Return the share of moves at this design that are made in situations unlike any real."""

    def once(self, key: str, compute: Callable[[], Json]) -> Json:
        """Return the journalled record under `key`, and compute it first if there is none."""

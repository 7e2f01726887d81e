"""When to call the simulator again: every k steps, or by the rule that needs no training."""

from dataclasses import dataclass
from typing import Protocol

from simwright.core.arrays import Floats


@dataclass(frozen=True, eq=False)
class Call:
    """What one call found. `size` is its region's half-width, as a multiple of the course's.

    `value` and `error` estimate the objective at its `centre`. `signal` is the variance between
    its points' objectives over that of their noise.
    """

    centre: Floats
    size: float
    value: float
    error: float
    signal: float


@dataclass(frozen=True, eq=False)
class View:
    """What a rule sees before a step. All of it comes from the calls that were paid for.

    `since` counts the steps since the last call, and `distance` is from that call's centre, with 1
    at the region's edge. `value` and `sigma` are the mean and spread of the members' objectives.
    `disagreement` is 0 if their gradients are equal, and 1 if they cancel. `heading` is the cosine
    between the way downhill and the last step.
    """

    design: Floats
    steps: int
    since: int
    distance: float
    value: float
    sigma: float
    disagreement: float
    heading: float
    calls: tuple[Call, ...]


@dataclass(frozen=True)
class Decision:
    """A call to make. `size` scales the course's radius, and `pace` its rate from then on."""

    size: float = 1.0
    pace: float = 1.0


class Rule(Protocol):
    """Decides before each step, except the first, which always follows a call."""

    def opening(self) -> Decision:
        """The first call."""

    def __call__(self, view: View) -> Decision | None:
        """The call to make now, if any."""


@dataclass(frozen=True)
class Every:
    """A call every `steps` steps. L-GSO is `Every(1)`."""

    steps: int = 1

    def opening(self) -> Decision:
        """The course's own region."""
        return Decision()

    def __call__(self, view: View) -> Decision | None:
        """A call, if one is due."""
        return Decision() if view.since >= self.steps else None


@dataclass(frozen=True)
class Untrained:
    """A call when the design leaves the sampled region, or the members' gradients disagree.

    The region and the steps grow while the design keeps leaving and improving. They shrink when
    it comes to rest or gets worse, but only while the region's points differ by more than noise.
    """

    reach: float = 1.0
    disagreement: float = 0.5
    least_steps: int = 3
    most_steps: int = 30

    def opening(self) -> Decision:
        """The course's own region."""
        return Decision()

    def __call__(self, view: View) -> Decision | None:
        """A call, if the surrogate can no longer be trusted."""
        left = view.distance > self.reach
        doubted = view.disagreement > self.disagreement and view.since >= self.least_steps
        if not (left or doubted or view.since >= self.most_steps):
            return None
        last = view.calls[-1]
        size = last.size
        if not left and last.signal > 10:
            size *= 0.6
        elif left or last.signal < 2:
            size = min(size * 1.5, 1.0)
        return Decision(size, size)

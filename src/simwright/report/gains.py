"""A gain over something else, in words."""

from simwright.core.estimate import Estimate
from simwright.report.summary import interval


def sense(gain: Estimate) -> str:
    """What its interval shows."""
    if gain.low == gain.high == 0:
        return "the same"
    return "better" if gain.low > 0 else "worse" if gain.high < 0 else "not clearly different"


def gain_interval(gain: Estimate, size: float) -> str:
    """With digits enough to tell each end from zero. `size` is that of the things compared."""
    return interval(gain, size, beside=0.0)

"""95% intervals over seeds, and `auto`'s standing against the peers on a problem."""

import math
import statistics
from dataclasses import dataclass

from scipy import stats


@dataclass(frozen=True)
class Interval:
    """A mean, and half the width of its 95% interval, which is infinite for a single value."""

    mean: float
    half: float

    @property
    def low(self):
        return self.mean - self.half

    @property
    def high(self):
        return self.mean + self.half

    def text(self, places, sign=""):
        half = f" ± {self.half:,.{places}f}" if math.isfinite(self.half) else ""
        return f"{self.mean:{sign},.{places}f}{half}"


@dataclass(frozen=True)
class Standing:
    """`lead` is how much better `auto` is than the best peer. `beaten_by` clearly lead `auto`."""

    lead: Interval
    beaten_by: tuple

    @property
    def verdict(self):
        return "behind" if self.beaten_by else "ahead" if self.lead.low > 0 else "tie"


def interval(values):
    """Student's interval for the mean."""
    if len(values) < 2:
        return Interval(values[0], math.inf)
    error = statistics.stdev(values) / math.sqrt(len(values))
    return Interval(statistics.fmean(values), stats.t.ppf(0.975, len(values) - 1) * error)


def difference(first, second):
    """Welch's interval for the first mean less the second. Equal seeds do not pair two methods."""
    gap, samples = statistics.fmean(first) - statistics.fmean(second), (first, second)
    if min(map(len, samples)) < 2:
        return Interval(gap, math.inf)
    parts = [statistics.variance(sample) / len(sample) for sample in samples]
    if not sum(parts):
        return Interval(gap, 0.0)
    spread = sum(part**2 / (len(sample) - 1) for part, sample in zip(parts, samples, strict=True))
    return Interval(gap, stats.t.ppf(0.975, sum(parts) ** 2 / spread) * math.sqrt(sum(parts)))


def best_peer(peers, sign):
    """The name with the best mean score. `sign` is 1 where less is better, and else -1."""
    return min(peers, key=lambda name: sign * statistics.fmean(peers[name]))


def standing(ours, peers, sign):
    """Every peer is tested for a loss, so that a best peer with few seeds cannot hide one."""
    leads = {
        name: difference([sign * v for v in theirs], [sign * v for v in ours])
        for name, theirs in peers.items()
    }
    beaten_by = tuple(name for name, lead in leads.items() if lead.high < 0)
    return Standing(leads[best_peer(peers, sign)], beaten_by)

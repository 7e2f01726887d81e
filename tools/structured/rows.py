"""What a model is fitted to: one row for each request, with the seeds that it ran on."""

from dataclasses import dataclass, replace

import numpy as np

from simwright.core.arrays import Flags, Floats, Indices


@dataclass(frozen=True)
class Rows:
    """Points [n, d], and the mean `values` [n, k] of `counts` replications of each.

    A row ran on the `counts` streams from its own in `streams`, or on seeds that no other row
    shares if that is negative.
    """

    points: Floats
    values: Floats
    streams: Indices
    counts: Indices

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, which: Indices | Flags) -> "Rows":
        return Rows(self.points[which], self.values[which], self.streams[which], self.counts[which])

    def of(self, values: Floats) -> "Rows":
        """The rows where `values` [n] are known, with those in place of their own."""
        return replace(self, values=values[:, None])[~np.isnan(values)]

    def overlap(self, streams: Indices, counts: Indices) -> Floats:
        """How much of a seed's effect other rows [m] share with these: [m, n]."""
        first = np.maximum(streams[:, None], self.streams)
        last = np.minimum((streams + counts)[:, None], self.streams + self.counts)
        named = (streams[:, None] >= 0) & (self.streams >= 0)
        return np.asarray(np.maximum(last - first, 0) * named / np.outer(counts, self.counts))

    def sharing(self) -> Floats:
        """The `overlap` [n, n] of the rows with one another."""
        shared = self.overlap(self.streams, self.counts)
        np.fill_diagonal(shared, 1 / self.counts)
        return shared

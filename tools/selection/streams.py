"""Which shared random stream each alternative runs on next.

A replication often fails because its random draw was a bad one, and it may then fail for every
alternative. That would waste a replication of each, and at the start of a run it would look like a
broken simulator. So sharing gives way wherever a seed has only ever failed.
"""

from collections import Counter

# Streams from this number up are for retries and confirmations, and are not shared by a rule.
MAX_SHARED_STREAMS = 2**24
# A stream is skipped once it has failed this often and has never worked.
FAILURES_TO_SKIP = 3
# If nothing has worked by then, as in a first batch, these replications get seeds of their own.
# The driver stops a run whose first eight all fail.
_EARLY_OWN_SEEDS = range(4, 8)


class SharedStreams:
    """Hands out the streams 0, 1, 2 and so on to each of `size` alternatives."""

    def __init__(self, size: int) -> None:
        self._next, self._asked = [0] * size, 0
        self._failures, self._worked = Counter[int | None](), set[int | None]()

    def take(self, index: int) -> int | None:
        """Return an alternative's next stream, or None for a seed of its own."""
        self._asked += 1
        if not self._worked and (self._failures or self._asked - 1 in _EARLY_OWN_SEEDS):
            return None
        stream = self._next[index]
        while stream not in self._worked and self._failures[stream] >= FAILURES_TO_SKIP:
            stream += 1
        self._next[index] = stream + 1
        return stream

    def record(self, index: int, stream: int | None, *, ok: bool) -> int | None:
        """Note a result, perhaps an earlier segment's, and return its stream if that is shared."""
        if stream is not None and stream >= MAX_SHARED_STREAMS:
            stream = None
        if ok:
            self._worked.add(stream)
        else:
            self._failures[stream] += 1
        if stream is not None:
            self._next[index] = max(self._next[index], stream + 1)
        return stream

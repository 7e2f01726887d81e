"""Records held in memory, for tests that need no journal file."""

import json


class MemoryRecords:
    """Values pass through JSON, as they do in the journal."""

    def __init__(self):
        self._kinds = {}

    def get(self, kind, key):
        text = self._kinds.get(kind, {}).get(key)
        return None if text is None else json.loads(text)

    def put(self, kind, key, value):
        self._kinds.setdefault(kind, {})[key] = json.dumps(value, allow_nan=False)

    def all(self, kind):
        return dict(self.each(kind))

    def each(self, kind):
        for key, text in self._kinds.get(kind, {}).copy().items():
            yield key, json.loads(text)

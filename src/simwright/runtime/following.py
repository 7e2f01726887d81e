"""Follows a journal that another process is writing, and parses only what is new at each look."""

from collections.abc import Iterator

from simwright.core.contract import Json
from simwright.core.usage import BILLED_FIELDS, LOST_REQUEST, MODEL_CALL, Usage, total_usage
from simwright.runtime.journal import Evaluation, Journal


class JournalFollower:
    """Keeps the replications and the model usage of one journal between looks at it.

    Rows are not only appended: workers finish out of order, a pending trial gets its result, and an
    outage's failures are removed. So each page of positions is read again if its totals changed.
    """

    def __init__(self) -> None:
        self._pages: dict[range, tuple[tuple[float, ...], dict[int, Evaluation]]] = {}
        self._billed: dict[str, dict[str, Json]] = {MODEL_CALL: {}, LOST_REQUEST: {}}
        self._last_record_id = 0

    def evaluations(self, journal: Journal) -> dict[int, Evaluation]:
        """Return what `journal.evaluations()` would. An unchanged row is the same object."""
        known, pages = self._pages, {}
        for page, summary in journal.page_summaries().items():
            is_known = page in known and known[page][0] == summary
            pages[page] = known[page] if is_known else (summary, journal.evaluations_at(page))
        self._pages = pages
        evaluations: dict[int, Evaluation] = {}
        for _, rows in pages.values():
            evaluations.update(rows)
        return evaluations

    def usage(self, journal: Journal) -> Usage:
        """Return what `model_usage(journal)` would, without reading old prompts again."""
        for kind, known in self._billed.items():
            known.update(_billed(journal, kind, self._last_record_id))
            # SQLite gives the id of a record that was removed to a later one.
            if len(known) != journal.count(kind):
                known.clear()
                known.update(_billed(journal, kind, 0))
        self._last_record_id = journal.last_record_id()
        return total_usage(self._billed[MODEL_CALL].values(), self._billed[LOST_REQUEST].values())


def _billed(journal: Journal, kind: str, after: int) -> Iterator[tuple[str, Json]]:
    for key, record in journal.each(kind, after):
        yield key, {name: record.get(name) for name in BILLED_FIELDS}

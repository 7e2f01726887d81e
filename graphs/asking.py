"""A study whose results the user supplies: the same graph, stopped wherever it needs them."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from simwright.core.answer import Answer
from simwright.core.errors import InputError, SimulatorError
from simwright.graphs.run import Run
from simwright.graphs.studies import publish
from simwright.runtime.folder import new_journal, own_journal
from simwright.runtime.journal import Evaluation, Journal
from simwright.runtime.progress import Progress
from simwright.runtime.record import RunRecord, begin_run
from simwright.runtime.resuming import next_leg, reopen
from simwright.runtime.setup import Setup
from simwright.runtime.told import ToldDriver, Waiting, settle


class ToldStudy:
    """Holds the folder only during a call, so that other processes may take turns with it."""

    def __init__(self, folder: Path | None, progress: Progress, setup: Setup | None = None) -> None:
        self.folder, self._progress = folder, progress
        self._memory = Journal() if folder is None else None
        # The run as this process last left it, kept so that each ask need not replay it all.
        self._live: tuple[Run, ToldDriver] | None = None
        if setup and self._memory:
            begin_run(self._memory, setup, None, told=True)
        elif setup:
            with new_journal(folder, lambda draft: begin_run(draft, setup, folder, told=True)):
                pass

    @contextmanager
    def opened(self) -> Iterator[RunRecord]:
        """The run as the journal has it now."""
        with self._journal() as journal:
            record = RunRecord(journal)
            if not record.study["told"]:
                raise InputError(
                    f"{self.folder} calls its own simulator. Run `simwright resume {self.folder}`."
                )
            yield record

    def ask(self, count: int, overrides: Mapping[str, object] | None = None) -> list[Evaluation]:
        """Up to `count` new replications. Fewer if the run must first hear of pending ones."""
        with self.opened() as record:
            return self._advance(record, count, overrides or {})

    def tell(self, outcomes: Mapping[int, dict[str, float] | str]) -> int:
        """Keep results by replication number, and say how many were new."""
        with self.opened() as record:
            return settle(record, outcomes)

    def answer(self) -> Answer:
        """The answer, which is paused until every replication has been told."""
        with self.opened() as record:
            if all(row.status != "pending" for row in record.evaluations.values()):
                self._advance(record, 0, {})
            return publish(RunRecord(record.journal), self.folder)

    @contextmanager
    def _journal(self) -> Iterator[Journal]:
        if self.folder is None:
            assert self._memory, "a study with no folder is in memory"
            yield self._memory
        else:
            with own_journal(self.folder) as journal:
                yield journal

    def _advance(
        self, record: RunRecord, count: int, overrides: Mapping[str, object]
    ) -> list[Evaluation]:
        from simwright.graphs.socrates import run_graph

        overrides = {key: value for key, value in overrides.items() if value is not None}
        if record.answer().status != "paused" and not overrides:
            return []
        live, self._live = self._live, None
        if live is None or overrides or live[1].rows.keys() != record.evaluations.keys():
            live = self._restore(record, overrides)
        else:
            live[0].rebind(record)
        run, driver = live
        driver.wanted, driver.given = count, []
        try:
            run_graph(run)
        except Waiting:
            self._live = live
        except SimulatorError as error:
            run.keep("answer", "", {"status": "failed", "message": str(error)})
        return driver.given

    def _restore(
        self, record: RunRecord, overrides: Mapping[str, object]
    ) -> tuple[Run, ToldDriver]:
        setup, study, told = reopen(record, self.folder or Path(), overrides)
        for line in told:
            self._progress.say(line)
        leg = next_leg(record, setup)
        with record.journal.together():
            record.journal.put("study", "", study)
            if leg:
                record.journal.put("leg", str(leg.index), leg.model_dump())
        record = RunRecord(record.journal)
        driver = ToldDriver(record, self._progress)
        return Run(setup, record, driver, self._progress), driver

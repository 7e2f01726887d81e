"""Journals written row by row, and a browser that records whatever a page tries to do."""

from dataclasses import dataclass, field
from pathlib import Path

import pytest

import simwright as sw
from simwright.report.page import write_report
from simwright.runtime.folder import REPORT
from simwright.runtime.journal import Evaluation, Journal
from simwright.runtime.run import Run
from simwright.runtime.segments import begin_run
from simwright.runtime.setup import merged, prepare
from support.pages import sections_of


@dataclass
class Staged:
    """A run whose journal holds just what a test puts there."""

    journal: Journal
    folder: Path
    count: int = 0

    @property
    def record(self):
        return Run(self.journal)

    @property
    def path(self):
        return self.folder / REPORT

    def add(self, design, *outputs, phase="search", error=None, status="ok"):
        """A replication for each output. Its seed is its place among them."""
        method = "ga" if phase == "search" else ""
        for seed, own in enumerate(outputs or [{}]):
            values = own if isinstance(own, dict) else {"y": own}
            state = "failed" if error else status
            row = Evaluation(self.count, phase, method, design, seed, None, state, values, error, 2)
            self.journal.put_evaluation(row)
            self.count += 1

    def keep(self, kind, key, value):
        self.journal.put(kind, key, {"value": value})

    def finish(self, design, mean, half=0.5, segment=0, **more):
        ends = {"low": mean - half, "high": mean + half}
        estimate = {"mean": mean, **ends, "confidence": 0.95, "replications": 20}
        answer = {"status": "finished", "design": design, "feasible": True, "estimate": estimate}
        self.journal.put("answer", f"{segment}/", answer | more)

    def report(self):
        write_report(self.record, self.folder)
        return sections_of(self.path)


@pytest.fixture
def stage(tmp_path):
    with Journal() as journal:

        def begin(variables=None, *, told=False, **keys):
            goal = {} if "maximize" in keys else {"minimize": "y"}
            study = {"variables": variables or {"x": sw.Real(0, 1)}, "budget": 200, "method": "ga"}
            begin_run(journal, prepare(merged(study | goal, keys)), tmp_path, told=told)
            return Staged(journal, tmp_path)

        yield begin


@dataclass
class Visit:
    page: object
    requests: list = field(default_factory=list)
    complaints: list = field(default_factory=list)


@pytest.fixture
def visit(browser):
    context = browser.new_context(offline=True)

    def open_page(path, width=1100):
        page = context.new_page()
        seen = Visit(page)
        page.set_viewport_size({"width": width, "height": 800})
        page.on("request", lambda request: seen.requests.append(request.url))
        page.on("console", lambda message: seen.complaints.append(message.text))
        page.on("pageerror", lambda error: seen.complaints.append(str(error)))
        page.goto(path.as_uri())
        return seen

    yield open_page
    context.close()

"""Runs and studies that were stored in format 1 open whole. Never regenerate these fixtures."""

import json
import shutil
from pathlib import Path

import pytest

import simwright as sw
from simwright.runtime.folder import read_journal
from simwright.runtime.runners.arrays import SAMPLES, unpacked
from support.commands import exported, simwright


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).parent / "fixtures" / "format-1", tmp_path / "stored")
    monkeypatch.chdir(tmp_path / "stored")


def test_the_study_file_is_accepted():
    assert simwright("check", "study.toml").code == 0


def test_a_finished_run_gives_its_answer_its_rows_and_its_whole_report():
    before = json.loads(Path("finished/result.json").read_text())
    assert before.items() <= simwright("resume", "finished", "--json").json.items()
    assert len(exported("finished")) == 80
    page = Path("finished/report.html").read_text()
    for heading in ("Use this design", "What drives what", "Replica fit", "Schedules tried"):
        assert heading in page


def test_a_paused_run_finishes_and_keeps_what_it_had():
    before = exported("paused")
    answer = sw.resume("paused")
    assert (answer.status, answer.evaluations, len(before)) == ("finished", 80, 30)
    assert exported("paused")[:30] == before


def test_an_ask_and_tell_study_goes_on():
    study = sw.Study.open("told")
    assert [trial.replication for trial in study.pending()] == [1, 3]
    while trials := study.pending() or study.ask(4):
        for trial in trials:
            study.tell(trial, trial.design["heat"] + trial.seed % 3)
    assert study.result().evaluations == 12


def test_a_paused_descent_is_reported_and_finishes_with_what_it_had():
    before = exported(run := "descent/paused")
    assert simwright("report", run).code == 0
    assert "has made <b>2 calls</b>" in Path(run, "report.html").read_text()
    answer = sw.resume(run)
    assert answer.design == pytest.approx({"a": 2, "b": 7}, abs=1)
    assert (exported(run)[:12], len(before)) == (before, 12)


def test_a_descent_s_samples_are_read_back():
    with read_journal(Path("descent/paused")) as journal:
        arrays, row = unpacked(journal.get(SAMPLES, "0")), journal.evaluations()[0]
    assert arrays["outputs"] == pytest.approx(arrays["inputs"] - [-3, 3])
    assert (arrays["losses"].shape, arrays["losses"].mean()) == ((20,), row.outputs["miss"])

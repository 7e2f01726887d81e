"""Runs and studies that were stored in format 1 open whole. Never regenerate these fixtures."""

import json
import shutil
from pathlib import Path

import pytest

import simwright as sw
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

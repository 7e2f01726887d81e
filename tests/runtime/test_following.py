"""Another process can follow a run, see where it is, and pause it, without changing its answer."""

import threading
import time
from dataclasses import replace
from pathlib import Path

import simwright as sw
from simwright.core.usage import LOST_REQUEST, MODEL_CALL, model_usage
from simwright.runtime.activity import ACTIVITY, Activity, ActivityRecorder, read_activity
from simwright.runtime.folder import (
    JOURNAL,
    PAUSE_FLAG,
    new_journal,
    peek_at_journal,
)
from simwright.runtime.following import JournalFollower
from simwright.runtime.journal import Evaluation, Journal
from support.commands import without_report
from support.waiting import numbers_in


def row(position, status="ok"):
    return Evaluation(position, "search", "ga", {"x": position}, position, None, status, {"y": 1})


def test_a_follower_sees_every_kind_of_change_and_keeps_the_other_rows():
    follower = JournalFollower()
    with Journal() as journal:
        for position in {*range(1200)} - {3}:
            journal.put_evaluation(row(position, {7: "pending", 9: "failed"}.get(position, "ok")))
        first = follower.evaluations(journal)
        for change in (
            lambda: journal.put_evaluation(row(3)),
            lambda: journal.put_evaluation(row(7)),
            lambda: journal.put_evaluation(replace(row(9, "failed"), seconds=2, error="Again")),
            lambda: journal.remove_failures([9], 0, []),
            lambda: journal.put_evaluation(row(2100)),
        ):
            change()
            followed = follower.evaluations(journal)
            assert [*followed.items()] == [*journal.evaluations().items()]
        assert followed[600] is first[600]


def test_a_follower_adds_up_model_calls_as_they_come_and_go():
    follower, tokens = JournalFollower(), {"input_tokens": 10, "output_tokens": 2}
    with Journal() as journal:
        for number, cost in enumerate([0.5, 0.25, 1.0]):
            call = {"role": "planner", "model": "small", "cost": cost, **tokens}
            journal.put(MODEL_CALL, str(number), call)
            journal.put(LOST_REQUEST, str(number), {"cost": 0.125, **tokens})
            assert follower.usage(journal) == model_usage(journal)
        journal.remove_failures([], 2, [])
        assert follower.usage(journal).cost == 0.625


def test_a_run_that_ends_during_a_look_still_leaves_one_file(tmp_path):
    with new_journal(tmp_path, lambda journal: None) as journal:
        journal.put_evaluation(row(0))
        reader = peek_at_journal(tmp_path)
        journal.put_evaluation(row(1))
        assert reader.tally().spent == 1
        threading.Timer(0.1, reader.__exit__).start()
    assert [path.name for path in tmp_path.glob(f"{JOURNAL}*")] == [JOURNAL]


def test_a_run_from_python_shows_its_node_pauses_on_request_and_gives_the_same_answer(
    tmp_path, monkeypatch
):
    monkeypatch.setattr("simwright.runtime.activity._PAUSE_POLL_SECONDS", -1)
    folder, nodes = tmp_path / "run", []

    def simulate(design, seed):
        return {"y": (design["x"] - 0.3) ** 2 + seed % 7 / 100}

    def watch(event):
        if event["type"] == "replication":
            nodes.append(read_activity(folder).node)
            if event["done"] == 10:
                (folder / PAUSE_FLAG).touch()

    study = {"variables": {"x": sw.Real(0, 1)}, "minimize": "y", "budget": 40, "planning": "off"}
    with without_report():
        paused = sw.optimize(simulate, **study, out=folder, progress=watch)
        assert (paused.status, paused.evaluations) == ("paused", 10)
        # A request that a killed run left behind does not pause the next one.
        (folder / PAUSE_FLAG).touch()
        resumed = sw.resume(folder, simulate, progress=watch)
    unwatched = sw.optimize(simulate, **study)
    assert (resumed.design, resumed.estimate) == (unwatched.design, unwatched.estimate)
    assert [*dict.fromkeys(nodes)] == ["search", "race", "confirm"]


def test_the_pace_leaves_out_the_time_that_a_resume_takes_to_catch_up(tmp_path, monkeypatch):
    recorder = ActivityRecorder(tmp_path)
    for seconds, done in [(0, 50), (600, 51), (604, 52), (612, 54)]:
        with monkeypatch.context() as patch:
            patch.setattr("time.monotonic", lambda now=seconds: now)
            recorder.spent(done, 100)
    assert read_activity(tmp_path).pace == 4


def test_an_activity_of_a_newer_format_is_ignored(tmp_path):
    (tmp_path / ACTIVITY).write_text('{"format": 2, "node": "search"}')
    assert read_activity(tmp_path) == Activity()


def test_a_pause_lets_the_other_workers_finish(tmp_path, monkeypatch):
    monkeypatch.setattr("simwright.runtime.activity._PAUSE_POLL_SECONDS", -1)
    monkeypatch.chdir(tmp_path)

    def simulate(design, seed):
        with Path("calls.log").open("a") as log:
            log.write(f"{seed}\n")
        time.sleep(0.05 + design["x"] / 5)
        return {"y": design["x"]}

    def pause(event):
        if event.get("done") == 3:
            Path("run", PAUSE_FLAG).touch()

    study = {"minimize": "y", "budget": 40, "method": "random", "workers": 2, "out": "run"}
    with without_report():
        answer = sw.optimize(simulate, {"x": sw.Real(0, 1)}, **study, progress=pause)
    assert answer.status == "paused"
    assert answer.evaluations == len(numbers_in(Path("calls.log"))) <= 5

"""However a run stops, resuming it gives the run that would have been."""

import json
import shutil
import signal
import sqlite3
from contextlib import closing, contextmanager
from pathlib import Path

import pytest

from support.commands import Command, add_keys, calls, edit, exported, simwright
from support.waiting import wait_until

RUN = ("run", "study.toml", "--json", "--out")


def unbroken(*options):
    answer = simwright(*RUN, "whole", *options).json
    assert answer["status"] == "finished"
    Path("calls.log").unlink()
    return answer, exported("whole")


@contextmanager
def held_at(row, *arguments):
    """The command, once it is in the middle of that replication."""
    Path("hold").touch()
    Path(f"hold-{row['seed']}").touch()
    with Command(*arguments) as command:
        wait_until(lambda: int(row["seed"]) in calls())
        yield command
    Path("hold").unlink(missing_ok=True)
    Path(f"hold-{row['seed']}").unlink()


def killed_halfway():
    answer, rows = unbroken()
    with held_at(rows[20], *RUN, "out") as command:
        command.end(signal.SIGKILL)
    return answer, rows


@pytest.mark.parametrize(
    ("method", "workers", "batch", "at"),
    [("ga", 1, 1, 10), ("cma-es:10,pso", 1, 4, 17), ("ga", 3, 5, 11), ("random", 1, 1, 37)],
)
def test_a_killed_run_pays_again_only_for_what_was_in_flight(method, workers, batch, at):
    add_keys(f"batch = {batch}")
    answer, rows = unbroken("--method", method)
    with held_at(rows[at], *RUN, "out", "--method", method, "--workers", workers) as command:
        assert command.end(signal.SIGKILL).code == -signal.SIGKILL
    assert len(exported("out")) < 40
    assert simwright("resume", "out", "--json", "--workers", 1).json == answer
    assert exported("out") == rows
    assert 40 < len(calls()) <= 40 + workers


def test_a_planned_run_killed_while_planning_and_searching():
    edit("study.toml", '"ga"', '"socrates"\nhistory = "past.csv"')
    past = [f"{i / 12},{1 + i % 4},{10 * (i / 12 - 0.3) ** 2 + 1 + i % 4}" for i in range(13)]
    Path("past.csv").write_text("\n".join(["x,n,cost", *past]))
    answer, rows = unbroken()
    with Command(*RUN, "out") as command:
        wait_until(lambda: "Rehearsing" in command.err)
        command.end(signal.SIGKILL)
    with held_at(rows[25], "resume", "out") as command:
        command.end(signal.SIGKILL)
    ended = simwright("resume", "out", "--json")
    assert ended.json == answer
    assert answer["planner"] == "rules"
    assert "Learning replicas" not in ended.err
    assert exported("out") == rows


@pytest.mark.parametrize(("number", "workers"), [(signal.SIGINT, 1), (signal.SIGTERM, 2)])
def test_a_signal_pauses_and_says_how_to_go_on(number, workers):
    add_keys("batch = 2")
    answer, rows = unbroken()
    with held_at(rows[12], *RUN, "my run", "--workers", workers) as command:
        ended = command.end(number)
    assert (ended.code, ended.json["status"], ended.json["failures"]) == (1, "paused", 0)
    assert "`simwright resume 'my run'`" in ended.err
    assert "Traceback" not in ended.err
    assert json.loads(Path("my run/result.json").read_text()) == ended.json
    assert simwright("resume", "my run", "--json", "--workers", 1).json == answer


def test_a_signal_waits_for_an_import_that_would_swallow_it():
    Path("slow.py").write_text(
        "import os, signal, time\n"
        "try:\n    os.kill(os.getpid(), signal.SIGTERM)\n    time.sleep(0.1)\n"
        "except BaseException:\n    pass\n"
    )
    edit("model.py", "import os,", "import slow, time\ntime.sleep(20)\nimport os,")
    with Command(*RUN, "out") as command:
        ended = command.end()
    assert (ended.code, ended.err) == (1, "Interrupted. Nothing was spent.\n")
    assert not Path("out").exists()


def test_a_full_disk_leaves_a_journal_that_opens_and_resumes():
    answer, rows = unbroken()
    with Command(*RUN, "out", largest_file=70_000) as command:
        ended = command.end()
    assert (ended.code, ended.json["status"]) == (1, "paused")
    assert "Free some disk space, then run `simwright resume out`" in ended.err
    assert exported("out") == rows[: ended.json["evaluations"]] != []
    assert simwright("resume", "out", "--json").json == answer
    assert len(calls()) == 41


def test_a_disk_with_no_room_to_start_leaves_a_folder_that_can_be_used():
    with Command(*RUN, "out", largest_file=4000) as command:
        assert command.end().code == 2
    assert not calls()
    assert simwright(*RUN, "out").code == 0


def test_eight_workers_share_the_folder_with_readers_but_no_second_coordinator(with_report):
    add_keys("batch = 8")
    answer, rows = unbroken("--budget", 200)
    with held_at(rows[16], *RUN, "out", "--budget", 200, "--workers", 8) as command:
        second = simwright("resume", "out")
        assert second.code == 2
        assert "in use by another Simwright process" in second.err
        assert simwright("report", "out").code == 0
        assert "<html" in Path("out/report.html").read_text()
        Path("hold").unlink()
        counts = []

        def finished():
            counts.append(len(exported("out")))
            return Path("out/result.json").exists()

        wait_until(finished)
        assert command.end().json == answer
    assert counts == sorted(counts)
    assert exported("out") == rows
    assert len(calls()) == 200


def test_a_changed_study_is_named_and_only_its_time_out_is_taken_up():
    answer, _ = killed_halfway()
    edit("study.toml", "high = 1 ", "high = 2 ")
    edit("study.toml", "[simulator]", "[simulator]\ntimeout = 60")
    ended = simwright("resume", "out", "--json")
    assert "study.toml changed: variables.x." in ended.err
    assert "takes up its new simulator.timeout" in ended.err
    assert ended.json == answer


@pytest.mark.parametrize("name", ["model.py", "parts/rates.py"])
def test_a_changed_simulator_is_named_and_needs_consent(name):
    Path("parts").mkdir()
    Path("parts/rates.py").write_text("import os\n")
    edit("model.py", "import os,", "from parts.rates import os\nimport os,")
    killed_halfway()
    edit(name, "import os", "import os as _, os")
    ended = simwright("resume", "out")
    assert ended.code == 2
    assert f"{name} changed since the run began" in ended.err
    assert len(calls()) == 21
    notes = simwright("resume", "out", "--accept-changes", "--json").json["notes"]
    assert f"{name} changed after replication 20." in notes


def test_a_typo_stops_the_run_which_resumes_once_it_is_fixed():
    edit("model.py", "10 * load", "10 * laod")
    ended = simwright(*RUN, "out")
    assert (ended.code, ended.json["status"], len(calls())) == (1, "failed", 3)
    assert "NameError: name 'laod' is not defined" in ended.err
    assert 'model.py", line' in ended.err
    edit("model.py", "laod", "load")
    answer = simwright("resume", "out", "--json").json
    assert (answer["status"], answer["evaluations"], answer["failures"]) == ("finished", 40, 3)


def test_a_failed_run_does_not_pay_again_for_a_fix_that_it_cannot_take_up():
    edit("study.toml", '"cost"', '"cots"')
    assert "Did you mean 'cost'?" in simwright(*RUN, "out").err
    edit("study.toml", '"cots"', '"cost"')
    ended = simwright("resume", "out")
    assert (ended.code, len(calls())) == (2, 3)
    assert "changed: minimize" in ended.err


def test_a_finished_run_is_left_alone_or_extended_on_unused_seeds():
    add_keys("baseline = { x = 0.9, n = 3 }")
    answer, rows = unbroken("--budget", 60)
    assert simwright("resume", "whole", "--json").json == answer
    assert "Give --budget 72 or more" in simwright("resume", "whole", "--budget", 62).err
    assert not calls()
    longer = simwright("resume", "whole", "--budget", 120, "--json").json
    assert (longer["status"], longer["evaluations"], len(calls())) == ("finished", 120, 60)
    extended = exported("whole")
    assert extended[:60] == rows
    assert {row["phase"] for row in extended[-12:]} == {"confirm"}
    confirming = {row["seed"] for row in extended[-12:]}
    assert len(confirming) == longer["estimate"]["replications"] == 6
    assert not confirming & {row["seed"] for row in extended[:-12]}


def test_a_moved_project_resumes(project, monkeypatch):
    answer, _ = killed_halfway()
    monkeypatch.chdir(project.parent)
    project.rename("moved")
    assert simwright("resume", "moved/out", "--json").json == answer


def test_a_run_resumes_from_a_copy_of_its_folder_and_without_its_study_file():
    answer, _ = killed_halfway()
    shutil.copytree("out", "../elsewhere")
    Path("study.toml").unlink()
    assert simwright("resume", "../elsewhere", "--json").json == answer


def test_a_newer_or_damaged_journal_is_refused():
    unbroken()
    with closing(sqlite3.connect("whole/journal.sqlite")) as database:
        database.execute("PRAGMA user_version = 2")
    for command in ("resume", "export", "report"):
        ended = simwright(command, "whole")
        assert ended.code == 2
        assert "has format 2" in ended.err
    Path("whole/journal.sqlite").write_text("not a database " * 99)
    assert "cannot be opened as a journal" in simwright("resume", "whole").err

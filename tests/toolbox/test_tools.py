"""What each tool does for a user who means well."""

import json
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from pydantic import ValidationError

import simwright as sw
from simwright.core import registry
from simwright.core.errors import InputError
from simwright.tools.search.methods import METHODS
from support.scripted_server import ScriptedServer
from support.toolbox import STUDY, User
from support.waiting import wait_until


def keys_of(user, name):
    return tomllib.loads((user.folder / name).read_text())


def test_a_draft_is_a_study_that_runs_without_the_tools(user):
    drafted = user(
        "draft_study",
        simulator="clinic.py",
        minimize="cost",
        maximize=None,
        variables=json.dumps({"nurses": [3, 8], "doctors": {"low": 1, "high": 5}}),
        constraints="wait <= 19.5",
        method="sobol",
        description='Say "no" to\n[simulator]',
    )
    assert drafted.data == {"study": "clinic-2.toml"}
    assert (user.folder / "clinic.toml").read_text() == STUDY
    assert not user.calls
    assert sw.run(user.folder / "clinic-2.toml").design == user("start_run").data["design"]


def test_a_study_that_fails_its_check_is_not_saved(user):
    with pytest.raises(InputError, match="Did you mean 'ga'"):
        user("draft_study", simulator="queue", method="gaa")
    with pytest.raises(InputError, match="no design within"):
        user("amend_study", constraints=["nurses <= 2"])
    with pytest.raises(ValidationError):
        user("amend_study", budget=True)
    assert [path.read_text() for path in user.folder.glob("*.toml")] == [STUDY]


def test_amending_keeps_the_comments_and_the_earlier_text(user):
    original = STUDY.replace("\n", "\r\n").encode("utf-16")
    (path := user.folder / "clinic.toml").write_bytes(original)
    outcome = user("amend_study", constraints=["wait <= 25"], variables={"nurses": {"high": 7}})
    text = path.read_text()
    assert all(comment in text for comment in ("# Our clinic.", "# a day's", "# on each shift"))
    assert keys_of(user, "clinic.toml")["constraints"] == ["wait <= 25"]
    assert (user.folder / outcome.text.split()[-1].rstrip(".")).read_bytes() == original


def test_a_built_in_problem_can_be_narrowed_by_one_bound(user):
    user("draft_study", simulator="queue", variables={"servers_1": {"high": 2}})
    assert keys_of(user, "queue.toml")["variables"]["servers_1"]["type"] == "integer"


def test_a_user_s_own_world_can_be_narrowed_by_one_bound_once_it_is_approved(user):
    town = (Path(__file__).parents[1] / "fixtures/format-1/world/town.py").read_text()
    (user.folder / "town.py").write_text(f'open("town.log", "w").close()\n{town}')
    (user.folder / "town.toml").write_text('budget = 80\n[simulator]\nworld = "town.py:world"\n')
    change = {"study": "town.toml", "variables": {"toll": {"high": 3}}}
    assert user.tools["amend_study"].plan(change).simulator == "town.py"
    assert not (user.folder / "town.log").exists()
    user("amend_study", **change)
    toll = keys_of(user, "town.toml")["variables"]["toll"]
    assert toll == {"type": "real", "low": 0, "high": 3}


def test_a_plan_states_the_cost_and_changes_nothing(user):
    assert "Budget 80" in user.tools["start_run"].plan({}).text
    assert user.tools["amend_study"].plan({"method": "ga"}) is None
    assert "40 replications" in user.tools["compare_designs"].plan({"design": {"nurses": 5}}).text
    made = {path.name for path in user.folder.iterdir()}
    assert made == {"clinic.py", "clinic.toml", "imported.log"}


def test_a_method_that_is_registered_later_can_be_listed_and_run(user, monkeypatch):
    monkeypatch.setitem(registry._registered, "method", {"mine": METHODS["random"]})
    listed = user("list_methods").data
    assert "mine" in listed["search"]
    assert "otl" in listed["world"]
    assert "ocba" in listed["selection"]
    assert "population" in user("list_methods", name="ga").text
    user("amend_study", method="mine:9,ga", settings={"ga": {"population": 6}})
    assert user("start_run").data["schedule"].startswith("mine:9,ga:")


def test_problems_worlds_and_tables_are_described(user):
    assert "clinic.toml (current)" in user("list_problems").text
    assert "servers_1 from" in user("list_problems", name="queue").text
    assert "contestant" in user("list_worlds", name="contest").text
    (user.folder / "past.csv").write_text("nurses;wait;note\n3;20,5;ok\n8;;\x1b[2J\n")
    table = user("read_table", file="past.csv")
    assert table.data["columns"] == ["nurses", "wait", "note"]
    assert "numbers from 3 to 8, whole" in table.text
    assert "20.5; 1 missing" in table.text
    assert "\x1b" not in table.text


def test_a_comparison_is_paired_fresh_and_paid_for_once(user):
    user("amend_study", constraints=["nurses <= 5"])
    answer = user("start_run")
    assert "No gain over today's design has been measured" in user("explain_result").text
    compare = user.tools["compare_designs"]
    assert "breaks 'nurses <= 5'" in compare.plan({}).text
    outcome = compare.run({}, "one")
    assert compare.run({}, "one") == outcome
    seeds = user.calls[80:]
    assert len(seeds) == 40
    assert seeds[::2] == seeds[1::2]
    gain = outcome.data["gain"]
    assert gain["low"] < 180 - 140 < gain["high"] < gain["low"] + 1.5
    assert user("run_status").data["estimate"] == answer.data["estimate"]
    explained = user("explain_result").text
    for fact in (
        "right at the constraint nurses <= 5",
        "nurses from 6 to 5",
        "doctors: from",
        "Gain",
    ):
        assert fact in explained
    user("evaluate_design", design={"doctors": 5}, replications=5)
    user("extend_run", more=20)
    assert len(user.rows()) == 100
    assert not {*user.calls[120:125]} & {*seeds}
    assert not {row.seed for row in user.rows()} & {*user.calls[80:125]}
    with pytest.raises(InputError, match="breaks 'nurses <= 5'"):
        user("evaluate_design", design={"nurses": 8})


def test_a_run_in_another_thread_can_be_paused(user):
    (user.folder / "hold").touch()
    with ThreadPoolExecutor() as pool:
        run = pool.submit(user, "start_run")
        try:
            wait_until(lambda: len(user.calls) > 10)
            assert user("run_status").data["status"] == "running"
            paused = pool.submit(user, "pause_run")
            wait_until((user.folder / "runs/clinic-1/.pause").exists)
            time.sleep(0.15)  # The run looks for the flag only ten times a second.
        finally:
            (user.folder / "hold").unlink()
        assert run.result().data["status"] == paused.result().data["status"] == "paused"


def test_a_skeleton_is_found_edited_and_rehearsed_on(user):
    for tool, arguments in (("discover_skeleton", {}), ("rehearse_schedule", {"schedule": "ga"})):
        with pytest.raises(InputError, match="rows"):
            user(tool, **arguments)
    user("start_run", stop_after=40)
    assert "found by rules" in user("discover_skeleton").text
    assert keys_of(user, "clinic.toml")["causes"]["wait"] == ["nurses", "doctors"]
    user("edit_skeleton", add=["wait -> cost"], remove=["doctors -> wait"])
    assert keys_of(user, "clinic.toml")["causes"]["wait"] == ["nurses"]
    with pytest.raises(InputError, match="causes nothing"):
        user("edit_skeleton", add=["cost -> wait"])
    rehearsed = user("rehearse_schedule", schedule="sobol:1,ga:1", against="pso", replications=8)
    assert [*rehearsed.data["scores"]] == ["sobol:1,ga:7", "pso:8"]
    scores = rehearsed.data["scores"]
    assert rehearsed.data["leader"] in (None, max(scores, key=scores.get))
    same = user("rehearse_schedule", schedule="pso:8", against="pso", replications=8)
    assert "It is a tie" in same.text
    assert len(user.calls) == 40


def test_the_user_s_model_is_asked_for_a_skeleton_and_written_only_on_request(folder):
    with ScriptedServer(lambda body: "I cannot say.") as server:
        user = User(folder, simulators=["clinic.toml"], model=server.settings(repairs=0))
        assert "found by rules" in user("discover_skeleton").text
        assert server.requests
    assert "model" not in keys_of(user, "clinic.toml")
    user("amend_study", more={"use_model": True})
    assert keys_of(user, "clinic.toml")["model"]["base_url"] == user.workspace.model.base_url

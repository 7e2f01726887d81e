"""Every kind of run opens, the server keeps to its folder and its token, and bad input is named."""

import html
import os
import re
import shutil
import signal
import socket
import sqlite3
import sys
from contextlib import closing
from pathlib import Path
from queue import Queue
from urllib.parse import urlsplit
from urllib.request import ProxyHandler, build_opener

import psutil
import pytest

import simwright as sw
from simwright.dashboard import what_if
from simwright.dashboard.status import Summary
from simwright.report.analysis import Analysis
from simwright.report.summary import interval_numbers
from simwright.runtime.activity import ActivityRecorder
from simwright.runtime.folder import JOURNAL, PAUSE_FLAG, locked_journal
from simwright.runtime.run import Run
from support.commands import Command, edit, simwright, without_report
from support.dashboards import STORED, copy_stored, dashboard_of
from support.waiting import wait_until

KINDS = ("agents", "calibration", "contexts", "descent", "experiment", "search", "selection")
KINDS += ("told", "tree", "world")
FINISHED = "search/finished"


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """The first release's runs, with code that leaves a trace if it is ever imported."""
    folder = tmp_path_factory.mktemp("stored")
    copy_stored(folder, *KINDS)
    for path in folder.rglob("*.py"):
        path.write_text(f"open({str(folder / 'imported')!r}, 'w')\n{path.read_text()}")
    with dashboard_of(folder) as client:
        yield client
    assert not (folder / "imported").exists()


@pytest.fixture
def search(tmp_path):
    copy_stored(tmp_path, "search")
    with dashboard_of(tmp_path / "search") as client:
        yield client


def execute(folder, statement):
    with closing(sqlite3.connect(folder / JOURNAL)) as database, database:
        database.execute(statement)


@pytest.mark.parametrize("kind", KINDS)
def test_every_page_of_a_stored_run_opens_without_its_code(stored, kind):
    for name in ("finished", "waiting" if kind == "told" else "killed"):
        run = f"{kind}/{name}"
        overview = stored.get("overview", run=run)
        assert {"killed": "Paused"}.get(name, name.capitalize()) in overview.text
        pages = {*re.findall(r'(?:href|data-live)="\./([^"]*)"', overview.body)}
        # The report has tests of its own, so one for each kind will do.
        pages = {html.unescape(p) for p in pages if name == "finished" or "report" not in p}
        pages |= {page.replace("effects", "figures") for page in pages}
        for page in pages:
            reply = stored.get(page)
            assert reply.status == 200, page
            assert 'id="trouble"' not in reply.body, (page, reply.text)


@pytest.mark.parametrize(
    ("run", "fields", "expected"),
    [
        ("search/killed", {"do": "resume"}, "It will run the Python file model.py"),
        (FINISHED, {"do": "extend", "count": 30}, "Spends up to 30 more replications"),
        (FINISHED, {"do": "extend", "count": 1}, "To search and confirm again, add at least"),
        (FINISHED, {"do": "extend", "count": "-5"}, "Give a whole number from 1"),
        (FINISHED, {"do": "extend", "count": "9" * 40}, "Give a whole number from 1"),
        # The baseline is simulated as often as the pick.
        (FINISHED, {"do": "confirm", "count": 50}, "Spends up to 100 more replications"),
        (FINISHED, {"do": "confirm", "count": 2}, "already confirmed"),
        (FINISHED, {"do": "pause"}, "since the run is finished"),
        ("agents/killed", {"do": "resume"}, "send prompts to http://127.0.0.1"),
        ("world/finished", {"do": "confirm", "count": 90}, "more rounds"),
    ],
)
def test_an_action_shows_its_cost_or_why_it_cannot_be_taken(stored, run, fields, expected):
    assert expected in stored.get("action", run=run, **fields).text


def test_an_experiment_shows_every_contender_s_reply_to_a_case(stored):
    reply = stored.get("replies", run="experiment/finished", case=2, replication=2)
    assert "Case 2 of" in reply.text
    assert re.findall(r"<h4><span>(.*?)</span>", reply.body) == ["plain", "polite"]
    assert reply.text.count("As the model wrote it") == 2


def test_rule_based_agents_are_labelled_beside_their_results(stored):
    assert "world/finished World · Maximise revenue · Rule-based agents" in stored.get().text
    assert "Agents played by rules, scripted" in stored.get("overview", run="agents/finished").text


def test_a_play_is_not_shown_as_advice(tmp_path):
    with without_report():
        assert simwright("play", "contest", "--rounds", 4, "--out", tmp_path / "play").code == 0
    with dashboard_of(tmp_path) as client:
        text = client.get("overview", run="play").text
    assert "The design that is played" in text
    assert "Maximise" not in text


def test_the_download_is_the_export(stored):
    exported = simwright("export", stored.server.folder / FINISHED).out
    assert stored.get("export", run=FINISHED).body == exported


@pytest.mark.parametrize(
    ("page", "fields", "expected"),
    [
        ("table", {"column": "seed", "test": "is above", "value": "few"}, "needs a number"),
        ("table", {"column": "nothing", "test": "is", "value": "1"}, "no column 'nothing'"),
        ("table", {"column": "status", "test": "is", "value": "lost"}, "0 replications"),
        ("table", {"page": "9" * 11}, " of "),
        ("prediction", {"v0": "nan"}, "Give a number"),
        ("prediction", {"v0": "1e9"}, "design: "),
        ("figures", {"output": "nothing"}, "not an output of this run"),
        ("view", {"view": "transcript"}, "no such page"),
        ("action", {"do": "delete"}, "no action 'delete'"),
        ("compare", {}, "Choose from 2"),
    ],
)
def test_bad_fields_are_explained(stored, page, fields, expected):
    assert expected in stored.get(page, run=FINISHED, **fields).text


def test_nothing_is_shown_without_the_token(stored):
    token = urlsplit(stored.url()).path.strip("/")
    for path in ("/", "/list", "/dashboard.js", f"/{token[:-1]}/", f"/{token}x/", "/%C3%A9/"):
        reply = stored.send("GET", path)
        assert reply.status == 403
        assert token not in reply.body + str(reply.headers)


@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "example.invalid"},
        {"Host": "127.0.0.1.example.invalid"},
        {"Origin": "http://example.invalid"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
    ],
)
def test_a_foreign_host_or_origin_is_refused_even_with_the_token(stored, headers):
    assert stored.send("GET", stored.path(stored.url()), headers).status == 403


def test_the_browser_s_command_line_gets_an_address_that_works_once(search):
    opened = Queue()
    search.server.open_browser(opened.put)
    path = search.path(opened.get(timeout=90))
    assert path != search.path(search.url())
    assert search.send("GET", path).headers["Location"] == search.path(search.url())
    assert search.send("GET", path).status == 403


def test_an_action_needs_a_post_with_consent_to_the_present_code(search):
    folder, children = search.server.folder, psutil.Process().children()
    consent = search.get("action", run="killed", do="resume").consent
    assert "Spends up to" in search.get(consent).text
    assert search.send("POST", f"/{consent}").status == 403
    assert search.post(consent, Origin="http://example.invalid").status == 403
    assert search.post("action?run=killed&do=resume").status == 409
    edit(folder / "model.py", "def ", "CHANGED = 1\ndef ")
    refused = search.post(consent)
    assert (refused.status, "has changed since" in refused.text) == (409, True)
    assert psutil.Process().children() == children


def test_a_run_that_another_process_holds_can_only_be_paused(search):
    folder = search.server.folder / "killed"
    with locked_journal(folder):
        ActivityRecorder(folder).enter("search")
        assert "since the run is running" in search.get("action", run="killed", do="resume").text
        assert "finished running" in search.get("compare", run=["finished", "killed"]).text
        assert search.post(search.get("action", run="killed", do="pause").consent).status == 303
        assert (folder / PAUSE_FLAG).exists()


def test_nothing_outside_the_folder_is_read(search, tmp_path):
    folder, outside = search.server.folder, tmp_path / "outside"
    shutil.copytree(STORED / "tree/finished", outside)
    (folder / "linked").symlink_to(outside)
    (folder / "inner").mkdir()
    (folder / "inner" / JOURNAL).symlink_to(outside / JOURNAL)
    for name in ("../outside", str(outside), "linked", "finished/../../outside", "\0"):
        assert search.get("overview", run=name).status == 404
    assert "is a link" in search.get("table", run="inner").text
    assert "Tree" not in search.get().text
    assert "not a run that" in search.get("compare", run=["finished", "inner"]).text


def test_one_run_s_folder_is_shown_but_its_study_is_out_of_reach(search):
    with dashboard_of(search.server.folder / "killed") as client:
        assert "killed Search" in client.get().text
        assert "outside the dashboard's folder" in client.get("action", run=".", do="resume").text


def test_damaged_and_newer_runs_are_listed_as_such_beside_the_others(search):
    folder, odd_name = search.server.folder, "<i>a&b #1%"
    for name in ("cut", "empty", "future", "new-key", "no-segment", "bad-row", odd_name):
        shutil.copytree(folder / "finished", folder / name)
    os.truncate(folder / "cut" / JOURNAL, 5000)
    os.truncate(folder / "empty" / JOURNAL, 0)
    execute(folder / "future", "PRAGMA user_version = 99")
    new_key = "json_set(value, '$.spec.warp', 1)"
    execute(folder / "new-key", f"UPDATE records SET value = {new_key} WHERE kind = 'study'")
    execute(folder / "no-segment", "DELETE FROM records WHERE kind = 'leg'")
    execute(folder / "bad-row", "UPDATE evaluations SET design = '{' WHERE position = 2")
    listed = search.get()
    for name in ("cut", "empty", "no-segment"):
        assert f"{name} Damaged" in listed.text
    for name in ("future", "new-key"):
        assert f"{name} Newer format" in listed.text
    assert "<i>" not in listed.body
    assert "is damaged" in search.get("overview", run="bad-row").text
    assert "Use this design" in search.get("overview", run=odd_name).text


def test_the_time_left_is_the_sooner_of_the_budget_and_the_time_limit(monkeypatch):
    summary = Summary("paused", done=30, budget=100, elapsed=50)
    assert (summary.seconds_left(None), summary.seconds_left(2.0)) == (None, 140)
    monkeypatch.setattr(Summary, "time_limit", 80)
    assert (summary.seconds_left(2.0), summary.seconds_left(0.25)) == (30, 17.5)


def test_every_objective_is_shown_with_its_own_verdict_on_the_baseline(tmp_path):
    def both(design, seed):
        return {"cost": design["x"] + seed % 7 / 100, "wait": 1 - design["x"] + seed % 5 / 100}

    study = {"minimize": ["cost", "wait"], "baseline": {"x": 1}, "method": "sobol", "budget": 40}
    with without_report():
        answer = sw.optimize(both, {"x": sw.Real(0, 1)}, **study, out=tmp_path / "run")
    point = next(point for point in answer.front if point.design == answer.design)
    wait, low, high = interval_numbers(point.estimates["wait"])
    assert answer.outputs["wait"] == point.estimates["wait"]
    assert f"; wait {wait} (95% interval {low} to {high})" in str(sw.compare([answer]))
    with dashboard_of(tmp_path) as client:
        overview = client.get("overview", run="run").text
        assert f"Expected wait {wait} 95% interval {low} to {high}" in overview
        assert "in cost: better Against the baseline in wait: worse" in overview
        assert f"{wait} {low} to {high}" in client.get().text


def test_a_design_that_lost_to_the_baseline_is_not_advised(search):
    loss = "'$.gain.mean', -2, '$.gain.low', -3, '$.gain.high', -1"
    folder = search.server.folder / "finished"
    execute(folder, f"UPDATE records SET value = json_set(value, {loss}) WHERE kind = 'answer'")
    execute(folder, "DELETE FROM records WHERE kind = 'note'")
    assert "Today's design did better" in search.get("overview", run="finished").text


@pytest.mark.parametrize("budget", ["", "budget = 5000"])
def test_a_run_that_its_time_limit_ended_is_extended_by_what_is_quoted(tmp_path, budget):
    (tmp_path / "model.py").write_text("def simulate(design, seed):\n    return seed % 7 / 10\n")
    study = tmp_path / "study.toml"
    study.write_text(
        f'minimize = "y"\nmethod = "random"\ntime_limit = 0.01\n{budget}\n'
        'simulator.python = "model.py:simulate"\n'
        'variables.x = { type = "real", low = 0, high = 1 }\n'
    )
    with without_report():
        spent = sw.run(study, out=tmp_path / "run").evaluations
    with dashboard_of(tmp_path) as client:
        page = client.get("action", run="run", do="extend", count=60).text
    if budget:
        assert "Spends up to 60 more replications" in page
        assert f"budget in the study file becomes {spent + 60}." in page
    else:
        assert "Seconds to add Runs for up to 60.0 s more" in page


def test_each_type_of_variable_has_controls_that_give_its_value(tmp_path):
    variables = {
        "lot": sw.Integer(10, 200, step=10),
        "pay": sw.Choice(["hour", "piece"]),
        "bonus": sw.Real(1, 100, log=True, when="pay == 'piece'"),
        "mix": sw.Shares(["a", "b"]),
        "order": sw.Permutation(["a", "b", "c"]),
        "depots": sw.Subset(["north", "east"], 1, 2),
    }
    study = {"minimize": "y", "budget": 20, "method": "random", "deterministic": True}
    with without_report():
        sw.optimize(lambda d, seed: {"y": d["lot"]}, variables, **study, out=tmp_path / "run")
    with Run.open(tmp_path / "run") as run:
        analysis = Analysis(run)
        first, second, last = analysis.design["order"]
        fields = {"v0": "50", "v1": "1", "v2": "7.5", "v3.0": "0.1", "v3.1": "0.3", "v5.1": "on"}
        fields[f"v4.{'abc'.index(last)}"] = "1"
        design = what_if.read_design(analysis, fields)
        assert design == {
            "lot": 50,
            "pay": "piece",
            "bonus": 7.5,
            "mix": pytest.approx({"a": 0.25, "b": 0.75}),
            "order": [last, first, second],
            "depots": ["east"],
        }
        assert "bonus" not in what_if.read_design(analysis, fields | {"v1": "0"})
        assert what_if.outcomes(analysis, design)[0].predicted.mean == pytest.approx(50, abs=10)


def test_the_command_prints_its_address_binds_loopback_and_stops_cleanly(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with Command("dashboard", "--no-browser", "--port", "0") as command:
        wait_until(lambda: "Ctrl-C" in command.err)
        address = next(Path().glob("*.out")).read_text().strip()
        assert re.fullmatch(r"http://127\.0\.0\.1:\d+/[\w-]{32}/", address)
        with build_opener(ProxyHandler({})).open(address) as response:
            assert b"No runs yet" in response.read()
        ended = command.end(signal.SIGINT)
    assert (ended.code, "Traceback" in ended.err) == (0, False)


def test_the_command_names_a_missing_folder_a_busy_port_and_a_missing_extra(tmp_path, monkeypatch):
    assert "is not a folder" in simwright("dashboard", tmp_path / "none", "--no-browser").err
    with socket.create_server(("127.0.0.1", 0)) as busy:
        ended = simwright("dashboard", tmp_path, "--no-browser", "--port", busy.getsockname()[1])
    assert (ended.code, "--port 0" in ended.err) == (2, True)
    monkeypatch.setitem(sys.modules, "uvicorn", None)
    assert 'pip install ".[dashboard]"' in simwright("dashboard", "--no-browser").err

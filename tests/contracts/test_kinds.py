"""The contract of every kind of study: check, run, kill, resume, extend, export and report.

`grid` is a toy kind from `support/grid_kind`, which shared code knows nothing about.
"""

import html
import json
import re
from pathlib import Path

import pytest
from langgraph.checkpoint.memory import InMemorySaver

import simwright as sw
from simwright.cli.main import app
from simwright.core.registry import methods_by_kind, no_such_method
from simwright.runtime.kind import KINDS
from simwright.runtime.run import Run
from support.commands import exported, run_until_killed, simwright, without_report
from support.toolbox import User

MODEL = """
import os, random
import simwright as sw

def mishap():
    if not os.path.exists("run/journal.sqlite"):  # A simulator's first try comes before the run.
        return
    if os.path.exists("break"):
        raise ValueError("the belt broke")
    if os.path.exists("stop"):
        raise KeyboardInterrupt

def simulate(design, seed):
    mishap()
    y = design.get("slope", 2) * design["x"] + random.Random(seed).gauss(0, 0.05)
    return {"cost": (y - design.get("day", 1)) ** 2, "y": y}

def announce(design, seed):
    mishap()
    return len(design["notice"]) + random.Random(f"{seed}{design}").gauss(0, 1)

def throw(design, inputs, rng):
    mishap()
    return inputs + design["x"] - 0.5

def step(state, action, rng):
    mishap()
    return state, action + rng.random()

def score(scene):
    mishap()
    return (scene.actions["buyer"]["y"] - 0.5) ** 2

throws = sw.Sampled(
    inputs=lambda rng, n: rng.normal(0, 0.1, n), simulate=throw, loss=abs, samples=20
)
game = sw.Game(lambda state: [0, 1], step, horizon=2, minimize=True, start=0)
buyer = sw.AgentRole(
    brief="You buy.",
    actions={"y": sw.Real(-1, 2)},
    rule=lambda view, rng: {"y": view.design["x"] + rng.normal(0, 0.01)},
)
world = sw.World(
    roles={"buyer": buyer},
    variables={"x": sw.Real(0, 1)},
    score=score,
    objective="cost",
)
reader = sw.AgentRole(
    actions={"y": sw.Real(-1, 9)},
    rule=lambda view, rng: {"y": len(view.design["notice"]) / 4 + rng.normal(0, 0.01)},
)
town = sw.World(
    roles={"buyer": reader},
    variables={"notice": sw.Text(40, start="Buy now. Or not.")},
    score=score,
    objective="cost",
    one_shot=True,
)
"""
GOAL = 'minimize = "cost"\nbaseline = { x = 0.1 }\n'
PLAIN = 'simulator.python = "model.py:simulate"\n'
SPACE = 'variables.x = { type = "real", low = 0, high = 1 }\n'
ROWS = "alternatives = [{ x = 0.1 }, { x = 0.5 }]\n"
STUDIES = {
    "search": GOAL + PLAIN + SPACE + 'method = "ga"',
    "selection": GOAL + PLAIN + ROWS,
    "front": GOAL + PLAIN + SPACE + 'maximize = "y"\nmethod = "sobol"',
    "front-selection": GOAL + PLAIN + ROWS + 'maximize = "y"',
    "contexts": GOAL + PLAIN + ROWS + "contexts = [{ day = 0 }, { day = 1 }]",
    "calibration": GOAL
    + PLAIN
    + SPACE
    + 'field_data = "field.csv"\nparameters.slope = { type = "real", low = 0, high = 4 }',
    "descent": GOAL + SPACE + 'simulator.python = "model.py:throws"',
    "tree": 'tree = { game = "model.py:game", simulations = 10 }',
    "world": GOAL + 'simulator.world = "model.py:world"',
    "text": 'minimize = "cost"\nsimulator.python = "model.py:announce"\n'
    + 'variables.notice = { type = "text", start = "Buy now. Or not." }',
    "text-world": 'simulator.world = "model.py:town"',
    "grid": GOAL + PLAIN + SPACE + "grid = 5",
}
UNITS = {"tree": "episodes", "world": "rounds", "text-world": "rounds"}


@pytest.fixture(params=STUDIES)
def kind(request):
    """The name of a kind, whose study this leaves in the working directory."""
    Path("model.py").write_text(MODEL)
    Path("field.csv").write_text("x,y\n0.1,0.23\n0.2,0.36\n0.3,0.62\n0.4,0.77\n")
    Path("study.toml").write_text(f"budget = 60\n{STUDIES[request.param]}")
    return request.param


@pytest.fixture
def unit(kind):
    """What the budget counts."""
    return UNITS.get(kind, "replications")


def top_of_report():
    page = Path("run/report.html").read_text()
    top = page[page.index('<section id="answer"') : page.index("</section>")]
    return " ".join(html.unescape(re.sub("<[^>]*>", "", top)).split())


def test_the_suite_covers_every_kind():
    # No study file is of the kind that the optimiser tools drive. See tests/optimizers.
    # Nor is one a play. See tests/world/test_play.py.
    assert STUDIES.keys() == KINDS.keys() - {"optimizers", "play"}


def test_a_plan_gives_the_goal_the_budget_and_the_method(unit):
    plan = simwright("check", "study.toml").out
    assert re.search(rf"^Minimise cost.*\nBudget 60 {unit}: \d.*\nMethod: \w", plan, re.MULTILINE)
    assert plan.endswith("The study is ready. Run it with `simwright run study.toml`.\n")


def test_an_answer_reads_alike_in_the_terminal_in_json_in_python_and_on_the_page(unit):
    ended = simwright("run", "study.toml", "--out", "run")
    result = json.loads(Path("run/result.json").read_text())
    assert simwright("resume", "run", "--json").json == result
    assert (result["status"], result["feasible"], result["objective"]) == ("finished", True, "cost")
    assert all(result[key] for key in ("design", "estimate", "baseline", "gain"))

    assert ended.out == f"{sw.summarize(sw.resume('run'))}\nReport: run/report.html\n"
    spent = f"Spent {result['evaluations']}"
    for line in (
        r"Expected cost.*: .+, from \d+ fresh .*",
        r"Gain over .+, so the \w+ is (better|not clearly different)\..*",
        rf"{spent} {unit}\.\nMethod: .+",
    ):
        assert re.search(f"^{line}$", ended.out, re.MULTILINE)

    top = top_of_report()
    assert re.search(
        r"Against (today|the rival|the starting text) (better|not clearly different) It ", top
    )
    assert re.search(rf"The method is \w.* {spent} of 60 {unit}, and none failed\.", top)
    assert "(s)" not in ended.out + ended.err + top


def test_a_killed_run_resumes_to_the_same_answer_and_can_then_be_extended(kind, unit):
    with without_report():
        whole = simwright("run", "study.toml", "--out", "whole", "--json").json
        run_until_killed(["run", "study.toml", "--out", "run"], replications=20, kinds=dict(KINDS))
        with Run.open(Path("run")) as run:
            assert (run.kind.name, run.status, len(run.evaluations)) == (kind, "paused", 20)
        assert simwright("resume", "run", "--json").json == whole
        rows = exported("run")
        assert rows == exported("whole")
        assert [int(row[unit[:-1].replace("episode", "replication")]) for row in rows] == [
            *range(1, whole["evaluations"] + 1)
        ]

        extended = simwright("resume", "run", "--budget", 120, "--json").json
    assert extended["status"] == "finished"
    assert whole["evaluations"] < extended["evaluations"] <= 120
    assert exported("run")[: len(rows)] == rows

    # A stored run is read without any of the user's files.
    for name in ("model.py", "study.toml", "field.csv"):
        Path(name).unlink()
    assert simwright("report", "run").code == 0
    assert f"Spent {extended['evaluations']} of 120 {unit}" in top_of_report()
    assert ("The grid has 5 points." in Path("run/report.html").read_text()) == (kind == "grid")


def test_a_paused_run_is_amended_through_the_study_tools(kind):
    with without_report():
        user = User(Path.cwd(), simulators=["study.toml"])
        user("open_study", study="study.toml")
        user("start_run", stop_after=10)
        assert user("amend_study", budget=80).data["left"] == 70
        user("resume_run")
    with Run.open(Path("runs/study-1")) as run:
        assert (run.status, [segment.budget for segment in run.segments]) == ("finished", [60, 80])


@pytest.mark.parametrize(
    ("mishap", "status", "said", "heading"),
    [
        ("stop", "paused", "The run is paused.", "The run has not finished"),
        ("break", "failed", "The run failed.", "The run failed"),
    ],
)
def test_a_run_with_no_answer_says_so_and_how_to_go_on(unit, mishap, status, said, heading):
    Path(mishap).touch()
    ended = simwright("run", "study.toml", "--out", "run")
    result, top = json.loads(Path("run/result.json").read_text()), top_of_report()
    assert (ended.code, result["status"], result["design"]) == (1, status, None)
    assert ended.out.startswith(said)
    assert top.startswith(heading)
    assert "simwright resume" in top
    assert re.search(rf"The method is \w.* Spent \d+ of 60 {unit}", top)
    assert ("the belt broke" in ended.err) == ("the belt broke" in top) == (status == "failed")


def test_an_unknown_method_is_refused_with_those_that_would_work(unit):
    ended = simwright("run", "study.toml", "--method", "zzz")
    assert ended.code == 2
    assert "study.toml: method: there is no method 'zzz'. Use one of: auto, " in ended.err


def test_a_method_of_another_kind_is_not_taken_for_a_slip():
    Path("study.toml").write_text(f"budget = 60\n{STUDIES['search']}")
    Path("model.py").write_text(MODEL)
    refusal = simwright("run", "study.toml", "--method", "kn").err
    assert "'kn' is for a study with alternatives. Use one of: auto, " in refusal
    marks = {"search": "[variables]", "world": "world", "selection": "alternatives"}
    marks |= {"calibration": "[parameters]", "tree": "[tree]", "contexts": "contexts"}
    for family, methods in methods_by_kind().items():
        for name in methods.keys() - {"auto", "bo"}:
            assert marks[family] in no_such_method(name, [])


def test_the_list_of_commands_cuts_no_sentence_short():
    listed = " ".join(simwright("--help").out.split())
    for command in app.registered_commands:
        assert command.callback.__doc__.partition("\n\n")[0] in listed


def test_its_graph_gives_the_same_answer_after_stopping_at_a_checkpoint(kind, monkeypatch):
    monkeypatch.setattr("simwright.report.page.write_report", lambda run, folder: None)
    graph = sw.study_graph("study.toml", checkpointer=InMemorySaver(), budget=40)
    thread, events = {"configurable": {"thread_id": "1"}}, []
    last = next(edge.source for edge in graph.get_graph().edges if edge.target == "publish")
    events += graph.invoke({}, thread, stream_mode="custom", interrupt_before=[last])
    assert graph.get_state(thread).next == (last,)
    state = graph.invoke(None, thread)
    assert state["answer"] == json.loads(Path(state["run_folder"], "result.json").read_text())
    assert state["answer"] == json.loads(sw.run("study.toml", budget=40).model_dump_json())
    assert events[0]["type"] == "note"

"""A study file with contexts, `simwright decide`, and the report."""

import shutil
from pathlib import Path

import pytest
from filelock import FileLock

import simwright as sw
from simwright.kinds.contexts import policy_file
from support.commands import exported, simwright, without_report

MODEL = """
import random

def simulate(design, seed):
    assert type(design["demand"]) is int and "probability" not in design
    return 4 * (design["level"] - design["demand"]) ** 2 + random.Random(seed).gauss(0, 1)
"""
STUDY = """
minimize = "cost"
budget = 80
batch = 2
alternatives = "levels.csv"
contexts = "days.csv"

[simulator]
python = "model.py:simulate"
"""


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    folder = tmp_path_factory.mktemp("contexts")
    (folder / "model.py").write_text(MODEL)
    (folder / "study.toml").write_text(STUDY)
    (folder / "levels.csv").write_text("level,value\n0,<i>low</i>\n1,=mid\n3,high\n")
    (folder / "days.csv").write_text("sky;demand;Probability\ndry;0;50%\nwet;1;30%\nwet;3;20%\n")
    ended = simwright("run", folder / "study.toml", "--out", folder / "run")
    assert ended.code == 0, ended.err
    assert "The best single design is level" in ended.out
    return folder


@pytest.fixture(autouse=True)
def _inside(project, monkeypatch):
    monkeypatch.chdir(project)


def test_workers_change_nothing():
    with without_report():
        assert simwright("run", "study.toml", "--out", "two", "--workers", "2").code == 0
    assert exported("two") == exported("run")
    assert Path("two/policy.json").read_text() == Path("run/policy.json").read_text()


def test_decide_answers_at_once_or_with_the_run_s_simulator():
    assert "level  3" in simwright("decide", "run", "sky=wet", "demand=3").out
    ended = simwright("decide", "run", "sky=Dry", "demand=3", "--budget", "12", "--json")
    assert (ended.json["design"]["level"], ended.json["replications"]) == (3, 12)
    assert ended.json["outside"]
    assert ended.json["failures"] == 0
    assert ended.err.startswith("Warning: The context lies outside")


def test_a_policy_alone_runs_no_code_until_a_study_is_named():
    shutil.copy("run/policy.json", "alone.json")
    assert "model.py" not in Path("alone.json").read_text()
    arguments = ("decide", "alone.json", "sky=wet", "demand=1", "--budget", "2", "--json")
    assert "--study FILE" in simwright(*arguments).err
    assert simwright(*arguments, "--study", "study.toml").json["replications"] == 2


def test_a_table_of_contexts_gives_a_table_of_decisions():
    Path("week.csv").write_text("day,Sky,demand\nMon,dry,0\nTue,wet,1\nWed,fog,9\nTotal,,10\n")
    ended = simwright("decide", "run", "--contexts", "week.csv")
    told = [(row["day"], row["level"], row["value"], row["outside"]) for row in ended.rows]
    assert told[:2] == [("Mon", "0", "<i>low</i>", "false"), ("Tue", "1", "'=mid", "false")]
    assert [row[3] for row in told[2:]] == ["true"]
    assert abs(float(ended.rows[0]["decision.value"])) < 2


def test_the_encoding_of_a_table_of_contexts_can_be_stated():
    Path("week.csv").write_bytes("day,sky,demand\nPerşembe,dry,0\n".encode("cp1254"))
    ended = simwright("decide", "run", "--contexts", "week.csv", "--encoding", "cp1254")
    assert ended.rows[0]["day"] == "Perşembe"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "sky=wet"], "no value for demand"),
        (["run", "sky=wet", "demnd=1"], "'demnd'. Did you mean 'demand'"),
        (["run", "sky=wet", "demand=lots"], "Error: demand is 'lots'"),
        (["run", "sky=wet", "demand"], "not a key=value pair"),
        (["run", "sky=wet", "demand=1", "--deadline", "0"], "deadline is 0"),
        (["run", "--contexts", "levels.csv"], "demand"),
        ([".", "demand=1"], "has no policy.json"),
        (["run/result.json", "demand=1"], "not a Simwright policy"),
    ],
)
def test_bad_input_exits_with_2(arguments, message):
    ended = simwright("decide", *arguments)
    assert (ended.code, message in ended.err) == (2, True), ended.err


def test_the_report_lists_discrete_contexts_and_keeps_text_as_text():
    page = Path("run/report.html").read_text()
    for text in ("Use this policy", "Runner-up", "Replications by context", "&lt;i&gt;low"):
        assert text in page
    assert "<i>low" not in page


@pytest.mark.parametrize(("others", "maps"), [(0, 1), (1, 1), (2, 3)])
def test_the_report_maps_ranges(simulate, levels, tmp_path, others, maps):
    contexts = {f"idle{n}": sw.Real(0, 1) for n in range(others)} | {"demand": sw.Real(0, 3)}
    sw.learn_policy(simulate, levels, contexts, minimize="cost", budget=150, out=tmp_path / "run")
    page = (tmp_path / "run" / "report.html").read_text()
    assert page.count("data:image/png") == maps
    # Of three variables, the one that decides must be on the map, and not sliced through.
    assert ('alt="The best design by demand' in page) == (others != 1)


def test_decide_saves_what_it_simulates_by_sample(tmp_path):
    file = Path(shutil.copy("run/policy.json", tmp_path))
    arguments = "decide", file, "sky=wet", "demand=3", "--json"
    before = simwright(*arguments).json
    simulating = "--study", "study.toml", "--budget", "60", "--method", "sample", "--save"
    assert simwright(*arguments, *simulating).json["replications"] == 60
    assert simwright(*arguments).json["doubt"] < before["doubt"] / 1.5
    assert "are for simulating" in simwright(*arguments, "--save").err


def test_a_resume_keeps_saved_decisions_and_locks_out_other_saves(tmp_path, monkeypatch):
    run, held = Path(shutil.copytree("run", tmp_path / "run")), []
    simulating = "--study", "study.toml", "--budget", "20", "--save"
    assert simwright("decide", run / "policy.json", "sky=wet", "demand=3", *simulating).code == 0
    saved, write = policy_file.read_policy(run).saved, policy_file.write_atomically

    def write_if_locked(path, text):
        with pytest.raises(TimeoutError):
            FileLock(run / ".policy.json.lock").acquire(timeout=0)
        held.append(path)
        write(path, text)

    monkeypatch.setattr(policy_file, "write_atomically", write_if_locked)
    with without_report():
        assert simwright("resume", run).code == 0
    assert (len(held), len(saved), policy_file.read_policy(run).saved) == (1, 1, saved)

"""Whole studies from the command line, with each kind of simulator."""

import json
import shutil
from pathlib import Path

from simwright.core import registry
from simwright.runtime.folder import chosen_folder
from support.commands import add_keys, calls, edit, exported, simwright
from support.dask_cluster import dask_cluster
from support.waiting import alive, numbers_in

EXAMPLES = Path(__file__).parents[2] / "examples"
RUN = ("run", "study.toml", "--json", "--out")

CLINIC = """
description = "A walk-in clinic. Patients see a nurse, then a doctor ..."
minimize = "cost"
budget = 200
constraints = ["nurses + doctors <= 12", "wait <= 28"]
history = "last_year.csv"
method = "auto"
planning = "quick"
seed = 1

[simulator]
python = "clinic.py:simulate"
timeout = 60
deterministic = false

[variables]
nurses = { type = "integer", low = 1, high = 8 }
doctors = { type = "integer", low = 1, high = 8 }
slot = { type = "real", low = 5, high = 30 }
triage = { type = "choice", values = ["fifo", "priority"] }
rooms = { type = "shares", parts = ["adult", "child"] }

[causes]
wait = ["nurses", "doctors", "slot", "triage", "rooms"]
cost = ["nurses", "doctors", "wait"]
"""
CLINIC_MODEL = """
import random

def simulate(design, seed):
    wait = 30 / design["nurses"] + 40 / design["doctors"] + design["rooms"]["adult"]
    wait += random.Random(seed).random()
    return {"cost": 3 * design["nurses"] + 5 * design["doctors"] + wait, "wait": wait}
"""
PLUG_IN = """
import simwright as sw

class Settings(sw.MethodSettings):
    batch: int = 1

class Ladder:
    def __init__(self, problem, settings, seed):
        self.repeats, self.steps = settings.batch, iter(range(11))

    def ask(self, limit):
        step = next(self.steps, None)
        return [] if step is None else [sw.Request({"x": step / 10, "n": 1}, self.repeats, 0)]

    def tell(self, results):
        pass

    def recommend(self):
        return sw.Recommendation({"x": 0.3, "n": 1})

sw.register("method", "ladder", sw.Method(Ladder, settings=Settings))
"""


def test_a_study_with_every_table_gives_the_stated_json(with_report, short_rehearsals):
    Path("study.toml").write_text(CLINIC)
    Path("clinic.py").write_text(CLINIC_MODEL)
    Path("last_year.csv").write_text(
        "nurses,doctors,slot,triage,rooms.adult,rooms.child,cost,wait\n4,4,9,fifo,.5,.5,50,18\n"
    )
    ended = simwright(*RUN, "out", "--budget", 40)
    answer = ended.json
    assert ended.code == 0
    assert answer == json.loads(Path("out/result.json").read_text())
    stated = {"status": "finished", "evaluations": 40, "failures": 0, "planner": "rules"}
    assert answer.items() >= (stated | {"feasible": True, "model_calls": 0}).items()
    assert list(answer["estimate"]) == ["mean", "low", "high", "confidence", "replications"]
    assert list(answer["design"]) == ["nurses", "doctors", "slot", "triage", "rooms"]
    assert all(int(row["nurses"]) + int(row["doctors"]) <= 12 for row in exported("out"))
    assert "<html" in Path("out/report.html").read_text()


def test_init_writes_a_study_that_checks_and_runs():
    assert simwright("init", "new").code == 0
    assert "The study is ready" in simwright("check", "new/study.toml").out
    ended = simwright("run", "new/study.toml", "--method", "ga")
    assert "Use this design:\n  loaves" in ended.out
    assert Path("runs/study-1/result.json").exists()


def test_runs_that_start_together_get_a_folder_each():
    with chosen_folder(None, "study") as first, chosen_folder(None, "study") as second:
        assert (first, second) == (Path("runs/study-1"), Path("runs/study-2"))
    assert not Path("runs").exists()


def test_what_a_simulator_prints_stays_out_of_the_json():
    edit("model.py", "    load =", "    print('chatter')\n    load =")
    ended = simwright(*RUN, "out")
    assert ended.json["planner"] is None
    assert ended.err.count("chatter") == 40


def test_results_depend_on_the_batch_and_not_on_where_it_runs():
    add_keys("batch = 4")
    edit("model.py", "    load =", "    time.sleep(seed % 5 / 500)\n    load =")
    answer = simwright(*RUN, "one").json
    assert simwright(*RUN, "three", "--workers", 3).json == answer
    with dask_cluster(workers=1, threads=2) as cluster:
        assert simwright(*RUN, "dask", "--scheduler", cluster.address).json == answer
        edit("study.toml", "batch = 4", "workers = 2")
        busy = simwright(*RUN, "busy", "--scheduler", cluster.address).json
    assert (busy["status"], busy["evaluations"], len(exported("busy"))) == ("finished", 40, 40)
    assert exported("one") == exported("three") == exported("dask")


def test_a_hung_simulator_loses_its_process_tree_and_the_run_goes_on():
    edit("study.toml", "[simulator]", "[simulator]\ntimeout = 2")
    hang = """    if len(open("calls.log").readlines()) == 5:
        os.system("echo $$ > child; exec sleep 600")\n    load ="""
    edit("model.py", "    load =", hang)
    answer = simwright(*RUN, "out").json
    assert (answer["status"], answer["evaluations"]) == ("finished", 40)
    assert exported("out")[4]["error"] == "timed out after 2 s"
    assert len(children := numbers_in(Path("child"))) == 1
    assert not alive(children)


def test_a_program_is_a_simulator_whose_script_is_watched():
    shutil.copytree(EXAMPLES / "program", "shop")
    ended = simwright("run", "shop/study.toml", "--json", "--out=out", "--method=ga", "--budget=30")
    assert (ended.code, ended.json["failures"]) == (0, 0)
    assert ended.json["gain"]["replications"] == 5
    edit("shop/workshop.awk", "\n", "\n\n")
    assert "workshop.awk changed" in simwright("resume", "out", "--budget", 60).err


def test_a_simopt_problem_runs_and_is_extended():
    Path("study.toml").write_text('budget = 12\n[simulator]\nsimopt = "CNTNEWS-1"\nhigh = 1')
    answer = simwright(*RUN, "out", "--method", "random").json
    assert (answer["status"], answer["failures"]) == ("finished", 0)
    assert simwright("resume", "out", "--budget", 24, "--json").json["evaluations"] == 24


def test_an_export_has_no_formulas_and_serves_as_history():
    edit("study.toml", "n = {", '"=plan" = { type = "choice", values = ["=1+1", "@a"] }\nn = {')
    edit(
        "model.py",
        "    load =",
        '    if seed % 7 == 0: raise type("-x", (Exception,), {})\n    load =',
    )
    edit("model.py", '"load": load', '"+load": load, "status": 3')
    answer = simwright(*RUN, "out").json
    ended = simwright("export", "out")
    cells = {cell for row in ended.rows for cell in (*row, *row.values())}
    assert cells >= {"'=plan", "'=1+1", "'@a", "'+load", "'-x"}
    assert not [cell for cell in cells if cell.startswith(("=", "+", "@", "-x"))]
    Path("past.csv").write_text(ended.out)
    add_keys('history = "past.csv"')
    assert f"History: {40 - answer['failures']} rows." in simwright("check", "study.toml").out


def test_a_simulator_file_registers_a_method_for_run_resume_and_ask():
    edit("model.py", "import os,", PLUG_IN + "import os,")
    edit("study.toml", '"ga"', '"ladder"')
    add_keys("settings.ladder.batch = 3")
    assert simwright(*RUN, "out").json["schedule"] == "ladder:31"
    assert [row["x"] for row in exported("out")[:6]] == ["0.0"] * 3 + ["0.1"] * 3
    assert calls()[:3] == calls()[3:6]
    assert len(set(calls()[:3])) == 3

    registry._registered["method"].clear()
    assert simwright("resume", "out", "--budget", 50, "--json").json["evaluations"] == 50
    simwright("ask", "study.toml", "--out", "lab")
    registry._registered["method"].clear()
    assert [row["x"] for row in simwright("ask", "lab").rows] == ["0.1"] * 3

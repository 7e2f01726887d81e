"""What an assistant can learn of a simulator, and what it is told of a result."""

import sys

import pytest

from simwright.core.advice import reword_advice
from simwright.graphs.toolbox.tool import tool_for_resume
from support.toolbox import User

SOURCES = {
    "function": """
def load(d, hours): return d["rate"] * hours
def simulate(design, seed):
    out = {"cost": load(design, 8) * design.get("staff", 1)}  # in pounds
    out["wait"] = 2
    return out
""",
    "instance": """
class Shop:
    def __call__(self, design, seed):
        self.settings = dict(design)
        return self.day()
    def day(self):
        return dict(cost=self.settings["rate"], wait=self.settings["staff"])
shop = Shop()
""",
    "unpacked": """
import dataclasses, functools
@dataclasses.dataclass
class Day:
    cost: float
    wait: float
def play(rate, staff=2, seed=0): return Day(rate, staff)
def run(scale, design, seed): return dataclasses.asdict(play(**design, seed=seed))
model = functools.partial(run, 3)
""",
    "class": """
class Shop:
    def __init__(self, rate, staff=2, seed=0): ...
    def run(self): return {"cost": 1, "wait": 2}
""",
}


@pytest.mark.parametrize("form", SOURCES)
def test_the_variables_and_outputs_are_read_without_running_anything(tmp_path, form):
    (tmp_path / "shop.py").write_text(f'"""A shop."""\nraise SystemExit\n{SOURCES[form]}')
    found = User(tmp_path)("describe_simulator")
    assert (found.data["variables"], found.data["outputs"]) == (["rate", "staff"], ["cost", "wait"])
    assert "> A shop." in found.text
    assert "does not spell out" not in found.text
    assert ("needs `def simulate(design, seed)" in found.text) == (form == "class")


def test_names_that_are_computed_are_found_by_one_call(tmp_path):
    body = "return {f'wait_{n}': design[f'staff_{n}'] for n in (1, 2)}"
    (tmp_path / "shop.py").write_text(f"def day(design, seed):\n    {body}")
    user = User(tmp_path)
    assert user("describe_simulator").text.count("does not spell out") == 2
    assert "staff_1" in user("try_simulator").data["error"]
    tried = user("try_simulator", design={"staff_1": 3, "staff_2": 4})
    assert tried.data["outputs"] == {"wait_1": 3, "wait_2": 4}
    assert [plan.simulator for plan in user.plans] == ["shop.py", None]


def test_a_program_is_described_and_text_for_it_needs_approval(tmp_path):
    (tmp_path / "shop.py").write_text("import json, sys\nprint(json.dumps({'cost': 7}))")
    command = [sys.executable, "shop.py", "--staff={staff}", "{seed}"]
    (tmp_path / "shop.toml").write_text(f"[simulator]\ncommand = {command}")
    user = User(tmp_path, simulators=["shop.toml"])
    found = user("describe_simulator").data
    assert (found["variables"], found["outputs"]) == (["staff"], ["cost"])
    assert user("try_simulator", design={"staff": 2}).data["outputs"] == {"cost": 7}
    assert user.tools["try_simulator"].plan({"design": {"staff": "x"}}).simulator == "shop.toml"


@pytest.mark.parametrize(("slope", "causes"), [(20, ["staff"]), (0, [])])
def test_only_a_variable_with_an_effect_is_named_as_a_cause(user, slope, causes):
    loss = f"{slope} * design['staff'] + random.Random(seed).gauss(0, 1)"
    (user.folder / "shop.py").write_text(
        f"import random\ndef simulate(design, seed): return {loss}"
    )
    variables = {"staff": [0.0, 1.0], "colour": [0.0, 1.0]}
    keys = {"variables": variables, "baseline": {"staff": 0.9, "colour": 0.5}, "method": "sobol"}
    user("draft_study", simulator="shop.py", minimize="cost", budget=60, **keys)
    user("start_run")
    explained = user("explain_result")
    assert explained.data["causes"] == {"cost": causes}
    assert "  colour: from" not in explained.text
    assert ("  staff: from" in explained.text) == bool(causes)
    assert ("tie with the baseline" in explained.text) == (not causes)
    assert "it is a tie" in user("compare_designs", design={"colour": 0.1}).text


def test_a_confirmation_alone_keeps_the_answer_and_does_not_inflate_later_advice(user):
    first = user("start_run").data
    again = user("extend_run", confirm=60).data
    assert (again["design"], again["estimate"]["replications"]) == (first["design"], 60)
    assert f"spends {len(user.calls) - 80}." in user.plans[-1].text
    needed = user("amend_study", constraints=["nurses <= 5"]).data["more_budget_needed"]
    assert needed < 60
    assert user("extend_run", more=needed).data["status"] == "finished"


@pytest.mark.parametrize(
    ("advice", "reworded"),
    [
        ("Run `simwright resume 'a --b'`.", "Use resume_run."),
        ("or run `simwright resume DIR --max-calls N`", "or use resume_run with max_calls = N"),
        ("run `simwright resume r --confirm 8`", "use extend_run with confirm = 8"),
    ],
)
def test_advice_names_the_tool_and_its_argument(advice, reworded):
    assert reword_advice(advice, tool_for_resume) == reworded

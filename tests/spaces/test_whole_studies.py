"""Studies with every type of variable and constraint, through the public names."""

import csv
import json
import random

import pytest

import simwright as sw
from simwright.graphs.toolbox.study_keys import updated_constraints
from simwright.runtime.export import evaluations_table
from simwright.runtime.run import Run
from support.commands import simwright
from support.toolbox import User

VARIABLES = {
    "lot": sw.Integer(10, 200, step=10),
    "crew": sw.Integer(1, 6),
    "mesh": sw.Choice(["coarse", "medium", "fine"], ordered=True),
    "pay": sw.Choice(["hourly", "piece"]),
    "bonus": sw.Real(0, 3, when="pay == 'piece'"),
    "order": sw.Permutation(["a", "b", "c", "d"]),
    "depots": sw.Subset(["north", "east", "west"], 1, 2),
}
TODAY = {"lot": 50, "crew": 2, "mesh": "fine", "pay": "hourly"}
TODAY |= {"order": ["d", "c", "b", "a"], "depots": ["west"]}


def a_is_not_first(design):
    return design["order"][0] != "a"


CONSTRAINTS = ["lot * crew <= 300", a_is_not_first]


def check(design):
    assert design["lot"] % 10 == 0
    assert design["lot"] * design["crew"] <= 300
    assert ("bonus" in design) == (design["pay"] == "piece")
    assert sorted(design["order"]) == list("abcd")
    assert a_is_not_first(design)
    assert isinstance(design["depots"], list)
    assert len(design["depots"]) in (1, 2)


def cost(design, seed):
    pay = (design["bonus"] - 2) ** 2 if "bonus" in design else 5
    places = design["order"].index("a") + 3 * ("east" not in design["depots"])
    return pay + places - design["lot"] * design["crew"] / 100 + random.Random(seed).gauss(0, 0.1)


def test_a_search_reports_exports_and_resumes(tmp_path):
    seen, out = [], tmp_path / "run"
    study = {"minimize": "cost", "constraints": CONSTRAINTS, "baseline": TODAY}
    answer = sw.optimize(
        cost,
        VARIABLES,
        budget=50,
        planning="off",
        out=out,
        progress=lambda event: event["type"] == "replication" and seen.append(event["design"]),
        **study,
    )
    assert len(seen) == 50
    assert answer.gain.low > 0
    report = (out / "report.html").read_text()
    assert "order.a" in report
    assert "in place of" in report
    assert json.loads((out / "result.json").read_text())["design"] == answer.design

    assert sw.load(out).good_ranges(tolerance=100)["order.a"].low == 2

    with pytest.raises(sw.InputError, match="began with 1 function"):
        sw.resume(out, cost, budget=70)
    with pytest.raises(sw.InputError, match="not the function that the run began with"):
        sw.resume(out, cost, budget=70, constraints=[lambda design: design["crew"] > 2])
    assert sw.resume(out, cost, budget=70, constraints=CONSTRAINTS).evaluations == 70

    with Run.open(out) as run, (tmp_path / "past.csv").open("w") as file:
        evaluations_table(run.problem, run.evaluations.values()).write(file)
        designs = [row.design for row in run.evaluations.values()]
    for design in designs:
        check(design)
    sw.Study(VARIABLES, budget=30, history=tmp_path / "past.csv", out=tmp_path / "next", **study)
    with Run.open(tmp_path / "next") as run:
        assert [result.request.design for result in run.history] == designs


@pytest.mark.parametrize("method", ["ga", "pso", "cma-es", "sobol", "bo-ei"])
def test_every_method_asks_only_for_valid_designs(method):
    study = sw.Study(VARIABLES, minimize="cost", budget=90, method=method, constraints=CONSTRAINTS)
    for count in (24, 3):
        for trial in study.ask(count):
            check(trial.design)
            study.tell(trial, cost(trial.design, trial.seed))


def test_a_stored_study_needs_its_function_and_checks_what_it_is_told(tmp_path):
    sw.Study(VARIABLES, minimize="cost", budget=40, constraints=CONSTRAINTS, out=tmp_path / "run")
    with pytest.raises(sw.InputError, match=r"constraints=\[...\]"):
        sw.Study.open(tmp_path / "run").ask()
    study = sw.Study.open(tmp_path / "run", constraints=[a_is_not_first])
    first, second = study.ask(2)
    study.tell(first, {"cost": 1.0, **first.design})
    second.design["order"].reverse()
    with pytest.raises(sw.InputError, match="but this trial asked for"):
        study.tell(second, 1.0)


def test_a_sheet_of_trials_is_read_back(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study.toml").write_text(
        """
        minimize = "cost"
        budget = 40
        constraints = ["not ('east' in depots and order.a == 1)"]
        [variables]
        pay = { type = "choice", values = ["hourly", "piece"] }
        bonus = { type = "real", low = 0, high = 3, step = 0.1, when = "pay == 'piece'" }
        order = { type = "permutation", items = ["a", "b", "c"] }
        depots = { type = "subset", items = ["north", "east", "west"], high = 2 }
        """
    )
    rows = simwright("ask", "study.toml", "-n", 8, "--out", "lab").rows
    assert {(row["pay"], row["bonus"] == "") for row in rows} == {
        ("hourly", True),
        ("piece", False),
    }

    def tell(rows):
        with (tmp_path / "trials.csv").open("w", newline="") as file:
            writer = csv.DictWriter(file, [*rows[0]])
            writer.writeheader()
            writer.writerows(row | {"cost": 1} for row in rows)
        return simwright("tell", "lab", "trials.csv")

    reversed_order = ", ".join(reversed(json.loads(rows[0]["order"])))
    assert "but this trial asked for" in tell([rows[0] | {"order": reversed_order}]).err
    tell(rows)
    assert not sw.Study.open("lab").pending()


def test_a_deterministic_search_ends_when_it_has_tried_every_order():
    variables = {"order": sw.Permutation([1, 2, 3])}
    answer = sw.optimize(
        lambda design, seed: int("".join(map(str, design["order"]))),
        variables,
        maximize="number",
        budget=20,
        deterministic=True,
        constraints=["order.3 != 1"],
    )
    assert (answer.design, answer.evaluations) == ({"order": [2, 3, 1]}, 4)


def test_a_selection_keeps_the_rows_that_meet_logic_and_functions():
    rows = [{"n": n, "kind": kind} for n in (1, 2, 3) for kind in ("a", "b")]
    constraints = ["kind == 'a' or n * n < 5", lambda design: design != {"n": 3, "kind": "a"}]
    answer = sw.select(
        lambda design, seed: design["n"] + (design["kind"] == "b") / 2,
        rows,
        maximize="y",
        budget=40,
        constraints=constraints,
    )
    assert answer.design == {"n": 2, "kind": "b"}


def test_the_optimiser_tools_take_orders_and_refuse_a_design_that_breaks_a_constraint():
    tools = sw.optimizer_tools(cost, VARIABLES, minimize="cost", budget=60, constraints=CONSTRAINTS)
    evaluate = next(tool for tool in tools if tool.name == "evaluate_design")
    assert "error" not in str(evaluate.invoke({"design": TODAY | {"bonus": None}}))
    assert "it breaks 'lot * crew" in str(evaluate.invoke({"design": TODAY | {"lot": 200}}))


def test_what_cannot_take_a_feature_says_so_before_anything_is_spent():
    def never(design, seed):
        raise AssertionError

    study = {"minimize": "cost", "budget": 60}
    with pytest.raises(sw.InputError, match=r"baseline: it breaks 'lot \* crew <= 50'"):
        sw.optimize(never, VARIABLES, baseline=TODAY, constraints=["lot * crew <= 50"], **study)
    with pytest.raises(sw.InputError, match="x has a step, and a gradient"):
        sw.optimize(never, {"x": sw.Real(0, 1, step=0.1)}, method="lgso", **study)
    with pytest.raises(sw.InputError, match=r"contexts\.x has a step, which a context cannot"):
        sw.Study(
            alternatives=[{"a": 1}, {"a": 2}], contexts={"x": sw.Real(0, 1, step=0.5)}, **study
        )
    world = {"simulator": {"world": "supply-chain"}, "constraints": ["tax * subsidy <= 1"]}
    with pytest.raises(sw.InputError, match="a world takes only linear constraints"):
        sw.Study(budget=60, **world)


def simulated(events):
    return [event["design"] for event in events if event["type"] == "replication"]


def test_a_formula_writer_steers_with_items_and_its_invalid_starts_are_repaired():
    def write_formulas(view):
        return {
            "formulas": {"cost": "level + k * order.a + 3 * ('east' not in depots) + bonus"},
            "parameters": {"level": [1, 9], "k": [0.2, 3]},
            "starts": [
                {"lot": 195, "crew": 6, "pay": "piece", "order": list("abcd"), "depots": []},
                TODAY | {"bonus": None},
            ],
        }

    events = []
    sw.optimize(
        cost,
        VARIABLES,
        minimize="cost",
        budget=20,
        constraints=CONSTRAINTS,
        roles={"formula_writer": write_formulas},
        progress=events.append,
    )
    for design in (designs := simulated(events)):
        check(design)
    middle, repaired, today = designs[:3]
    assert (repaired["pay"], today) == ("piece", TODAY)
    assert repaired != middle


def test_a_graphs_input_cannot_drop_a_function():
    study = {"minimize": "cost", "budget": 20, "method": "random", "constraints": CONSTRAINTS}
    graph = sw.study_graph(cost, VARIABLES, deterministic=True, **study)
    designs = simulated(graph.stream({"constraints": ["lot * crew <= 100"]}, stream_mode="custom"))
    assert len(designs) == 20
    assert all(a_is_not_first(d) and d["lot"] * d["crew"] <= 100 for d in designs)


STUDY = """
minimize = "cost"
budget = 12
method = "random"
constraints = ["not ('east' in depots and order.a == 1)"]
baseline = { pay = "hourly", order = ["c", "b", "a"], depots = ["north"] }
[variables]
pay = { type = "choice", values = ["hourly", "piece"] }
bonus = { type = "real", low = 0, high = 3, step = 0.5, when = "pay == 'piece'" }
order = { type = "permutation", items = ["a", "b", "c"] }
depots = { type = "subset", items = ["north", "east"] }
[simulator]
deterministic = true
"""


def test_a_template_takes_items_and_functions_are_added_to_a_study_file(tmp_path):
    (tmp_path / "in.txt").write_text("{{order:s}};{{order.a}};{{depots.east}};{{bonus or 9}}\n")
    script = 'cat "$0"/in.txt >> filled.txt; echo 1'
    (tmp_path / "study.toml").write_text(
        f"{STUDY}command = {json.dumps(['sh', '-c', script, '{scratch}'])}\ntemplates = 'in.txt'"
    )
    events = []
    sw.run(
        tmp_path / "study.toml",
        constraints=[lambda design: design["order"][0] != "b"],
        out=tmp_path / "run",
        progress=events.append,
    )
    designs = simulated(events)
    assert (tmp_path / "filled.txt").read_text().splitlines() == [
        f"{' '.join(d['order'])};{d['order'].index('a') + 1};{int('east' in d['depots'])};"
        f"{d.get('bonus', 9)}"
        for d in designs
    ]
    assert all(design["order"][0] != "b" for design in designs)
    with Run.open(tmp_path / "run") as run:
        assert run.spec.constraints[0].startswith("not ('east'")


def test_the_study_tools_refuse_invalid_and_pointless_trials(tmp_path):
    (tmp_path / "model.py").write_text("def simulate(design, seed):\n    raise AssertionError")
    (tmp_path / "study.toml").write_text(f'{STUDY}python = "model.py:simulate"')
    user = User(tmp_path)
    user("open_study", study="study.toml")
    invalid = {"pay": "hourly", "order": ["a", "b", "c"], "depots": ["east"]}
    for tool in ("try_simulator", "evaluate_design"):
        with pytest.raises(sw.InputError, match="it breaks"):
            user(tool, design=invalid)
    with pytest.raises(sw.InputError, match="bonus applies only when pay == 'piece'"):
        user("compare_designs", design={"bonus": 1})
    amended = user(
        "amend_study",
        variables={"share": {"low": 0, "high": 1, "step": 0.25}},
        baseline={"share": 0},
    )
    assert "share from 0 to 1, in steps of 0.25" in amended.text


@pytest.mark.parametrize(
    ("added", "removed", "after"),
    [
        (["lot*crew <= 200"], [], ["a or b", "lot*crew <= 200"]),
        ([], ["lot*crew<=300", "a  or b"], []),
        (
            ["min(a, b) <= 5, c in [1, 2]"],
            ["a or b"],
            ["lot * crew <= 300", "min(a, b) <= 5", "c in [1, 2]"],
        ),
        (
            ["a < 1 and b < 2 or c < 3"],
            ["a or b"],
            ["lot * crew <= 300", "a < 1 and b < 2 or c < 3"],
        ),
    ],
)
def test_an_amendment_splits_and_matches_nonlinear_constraints(added, removed, after):
    assert updated_constraints(["lot * crew <= 300", "a or b"], added, removed) == after


def test_the_tools_say_where_a_time_limit_goes_and_name_no_absent_variable(tmp_path):
    (tmp_path / "model.py").write_text("def simulate(design, seed):\n    return seed % 7")
    user = User(tmp_path, simulators=["model.py"])
    real = {"type": "real", "low": 0, "high": 1}
    variables = {"x": real, "y": real, "extra": real | {"when": "x > 0.9"}}
    study = {"minimize": "cost", "variables": variables, "baseline": {"x": 0.5, "y": 0.5}}
    with pytest.raises(ValueError, match="time_limit") as refusal:
        user("draft_study", time_limit=60, **study)
    assert "Give it inside more" in user.tools["draft_study"].error_text(refusal.value)
    user("draft_study", budget=30, **study)
    assert "those of today's design: y." in user("evaluate_design", design={"x": 0.2}).text

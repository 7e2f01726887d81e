"""The report of every state that a journal can be in."""

import subprocess
import sys

import numpy as np
import pytest

import simwright as sw
from simwright.core.advice import reword_advice
from simwright.graphs.toolbox.result_tools import _effects
from simwright.graphs.toolbox.tool import tool_for_resume
from simwright.report.analysis import Analysis
from simwright.report.presenter import summarise
from simwright.report.search_charts import progress
from simwright.runtime.run import Segment

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
A, B = {"x": 0.25}, {"x": 0.75}


def test_a_run_with_no_replication_says_how_to_resume(stage):
    run = stage()
    page = run.report()
    assert list(page) == ["answer", "progress", "spending", "study"]
    assert f"simwright resume {run.folder}" in page["answer"]
    assert "No replication has given a result yet" in page["progress"]


def test_pending_trials_are_waited_for_and_not_counted_as_spent(stage):
    run = stage(told=True)
    run.add(A, 1.0)
    run.add(B, {}, {}, status="pending")
    answer = run.report()["answer"]
    assert "2 replications asked for and not yet told" in answer
    assert "Spent 1 of 200" in answer
    assert "simwright resume" not in answer


def test_a_failed_run_shows_its_traceback_first(stage):
    run = stage()
    run.add(A, error="NameError: typo")
    run.journal.put("answer", "0/", {"status": "failed", "message": 'File "m.py", line 3\ntypo'})
    assert run.report()["answer"].startswith("The run failed")
    assert 'File "m.py", line 3' in run.report()["answer"]


def test_pick_differs_from_the_best_run(stage):
    run = stage()
    run.add(A, 1.0)
    run.add(B, *[1.1, 1.3] * 15)
    run.finish(B, 1.2)
    why = run.report()["pick"]
    assert "Replication 1 gave y 1. Its design ran only once" in why
    assert "Replications, in all phases 30 1 Average y 1.2 1 x 0.75 0.25" in why


@pytest.mark.parametrize(("goal", "sign"), [("minimize", 1), ("maximize", -1)])
def test_a_lucky_run_is_set_against_its_designs_average(stage, goal, sign):
    run = stage(**{goal: "y"})
    run.add(A, sign * 2, sign * 8, sign * 5)
    run.add(B, *[sign * 4] * 3)
    run.finish(B, sign * 4)
    why = run.report()["pick"]
    assert f"lucky one: its design averages {sign * 5:.1f} over 3 replications" in why


@pytest.mark.parametrize(
    ("service", "reason"),
    [(0.5, "broke service >= 0.9 on average"), (0.91, "closer to breaking service >= 0.9")],
)
def test_a_cheaper_design_is_explained_by_its_limit(stage, service, reason):
    run = stage(constraints=["service >= 0.9"])
    run.add(A, *[{"y": 1, "service": service}] * 2)
    run.add(B, *[{"y": 2, "service": 0.99}] * 2)
    run.finish(B, 2)
    assert reason in run.report()["pick"]


def test_a_best_row_of_history_out_of_bounds_is_named_as_such(stage):
    run = stage(history=[{"x": 1.3, "y": 0.0}])
    run.add(B, 2, 3)
    run.finish(B, 2.5)
    assert "A row of the history gave y 0. Its design lies outside" in run.report()["pick"]


def test_finalists_are_compared_on_the_seeds_that_they_share(stage):
    run = stage()
    moments = {"means": [5.0], "doubts": [0.5], "noises": [1.0]}
    run.keep("finalists", "0/", [{"design": design, **moments} for design in (A, B)])
    run.add(A, 4, 6, phase="race")
    run.add(B, 1, 3, 20, phase="race")
    run.finish(B, 8)
    why = run.report()["pick"]
    assert "best single result" not in why
    assert why.endswith("The pick 5.0 ± 1.0 3 8 x 0.25 5.0 ± 1.0 2 5 +3.0")


def test_a_deterministic_answer_has_no_interval(stage):
    run = stage(deterministic=True)
    run.add(A, 3.5)
    run.finish(A, 3.5, half=0)
    answer = run.report()["answer"]
    assert "3.5 The simulator is deterministic" in answer
    assert "95%" not in answer


def test_a_broken_limit_is_not_dressed_as_a_recommendation(stage):
    run = stage(constraints=["wait <= 20"])
    run.add(A, {"y": 1, "wait": 30})
    wait = {"mean": 30, "low": 28, "high": 32, "confidence": 0.95, "replications": 20}
    limit = {"constraint": "wait <= 20", "verdict": "broken", "quantity": "wait", "bound": 20}
    run.finish(A, 1, feasible=False, constraints=[limit | {"estimate": wait}])
    answer = run.report()["answer"]
    assert answer.startswith("The closest design No design was found that meets every limit")
    assert "broken wait must be at most 20 on average. It is 30.0 (95% interval 28.0" in answer


def test_planning_that_was_cut_short_shows_its_trials(stage):
    run = stage(method="auto")
    stages = [{"method": "pso", "evaluations": 40}]
    trial = {"stages": stages, "score": 0.25, "metrics": {}, "progress": [], "spread": 0}
    run.journal.put("trial", "0/0/0/pso", trial)
    schedules = run.report()["schedules"]
    assert "Planning has not finished" in schedules
    assert "pso 40 Single method 0.250" in schedules


def test_an_extended_run_does_not_show_the_earlier_answer(stage):
    run = stage()
    run.add(A, 1, 2)
    run.finish(A, 1.5)
    run.journal.put(
        "leg", "1", Segment(index=1, start=2, size=298, budget=300, graph_version=2).model_dump()
    )
    run.add(B, 0.5)
    page = run.report()
    assert page["answer"].startswith("The run has not finished")
    assert "Spent 3 of 300" in page["answer"]
    assert "Run extended" in page["progress"]


def test_failures_that_differ_in_their_numbers_share_a_cause(stage):
    run = stage()
    run.add(A, error="y is NaN")
    for size in (0.81, 0.93, 12):
        run.add(B, error=f"ValueError: x is {size}\nTraceback {size}")
    failures = run.report()["failures"]
    assert failures.index("3 times ValueError: x is 0.81") < failures.index("1 time y is NaN")
    assert failures.count("Traceback") == 1


@pytest.mark.parametrize(
    "values",
    [[0.0] * 9, [7.0], [1e12 + n for n in range(9)], [1e300, -1e300, 1] * 4, [1e-300, 1e300] * 5],
    ids=["constant", "single", "large", "vast", "every size"],
)
def test_any_finite_values_are_drawn(stage, values):
    run = stage()
    run.add(A, *values[::2])
    run.add(B, *values[1::2] or values)
    run.finish(A, values[0])
    page = run.report()
    assert not {"nan", "inf", "-inf"} & set(" ".join(page.values()).split())
    places, labels = zip(*progress(Analysis(run.record)).chart.y_ticks, strict=True)
    assert len(set(places)) == len(set(labels)) == len(places)
    assert all(0 < place < 100 for place in places)


def test_a_few_vast_costs_do_not_flatten_the_rest(stage):
    run = stage()
    run.add(A, *np.linspace(10, 20, 50), 2000, 3000)
    assert "2 results far from the rest, out to 3,000" in run.report()["progress"]
    places = {label: place for place, label in progress(Analysis(run.record)).chart.y_ticks}
    assert places["20"] - places["10"] > 75


def test_many_replications_make_a_small_file(stage):
    run = stage(budget=100_000)
    run.add(A, *np.random.default_rng(0).normal(size=100_000).tolist())
    page = run.report()
    assert "Search: ga 100,000 55.6 h" in page["spending"]
    assert "nearby results share a dot" in page["progress"]
    assert run.path.stat().st_size < 250_000


def test_a_thousand_variables_are_all_listed_and_the_strongest_drawn(stage):
    names = [f"v{index}" for index in range(1000)]
    run, design = stage(dict.fromkeys(names, sw.Real(0, 1))), dict.fromkeys(names, 0.5)
    run.add(design, 1, 2)
    run.add(design | {"v999": 0.1}, 11, 12)
    run.keep("skeletons", "0/2", [{"inputs": names, "objective": "y", "causes": {"y": names}}])
    run.finish(design, 1.5)
    page = run.report()
    assert page["answer"].count(" 0.5") == 1000
    assert "leaves out 976 nodes" in page["skeleton"]
    assert "v999 Picked" in page["effects"]
    assert "Not shown: 976 weaker variables" in page["effects"]
    assert run.path.stat().st_size < 400_000


def test_the_report_loads_nothing_heavy_and_leaves_matplotlib_as_it_was(tmp_path):
    study = sw.Study({"x": sw.Real(0, 1)}, minimize="y", budget=30, method="random", out=tmp_path)
    study.tell(study.ask()[0], 1.0)
    program = """
import pathlib, sys, matplotlib
from simwright.report.page import write_report
from simwright.runtime.folder import read_journal
from simwright.runtime.run import Run
folder, before = pathlib.Path(sys.argv[1]), matplotlib.rcParams.copy()
with read_journal(folder) as journal:
    write_report(Run(journal), folder)
assert dict.__eq__(before, matplotlib.rcParams)
print(*{"torch", "langgraph", "matplotlib.pyplot"} & set(sys.modules))
"""
    done = subprocess.run([sys.executable, "-c", program, tmp_path], capture_output=True, text=True)
    assert (done.returncode, done.stdout.strip()) == (0, ""), done.stderr
    assert "<img" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_design_in_a_narrow_range_keeps_its_digits(tmp_path):
    def simulate(design, seed):
        return (design["x"] - 1000000.3) ** 2

    keys = {"minimize": "f", "method": "random", "budget": 20, "deterministic": True}
    answer = sw.optimize(simulate, {"x": sw.Real(1e6, 1e6 + 1)}, out=tmp_path / "run", **keys)
    printed = sw.summarize(answer).splitlines()[1].split()[1]
    assert float(printed) == pytest.approx(answer.design["x"], abs=1e-4)
    page = (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    assert f">{printed}<" in page
    assert f"Picked {printed} " in page
    assert "fine_ranges" not in (tmp_path / "run" / "result.json").read_text(encoding="utf-8")


def test_a_two_sided_limit_names_each_side_and_has_one_column(tmp_path):
    def simulate(design, seed):
        return {"f": design["x"], "a": design["x"] + np.random.default_rng(seed).normal(0, 0.02)}

    keys = {"minimize": "f", "method": "random", "budget": 40, "constraints": ["0.6 <= a <= 0.9"]}
    answer = sw.optimize(simulate, {"x": sw.Real(0, 1)}, out=tmp_path / "run", **keys)
    assert [verdict.constraint for verdict in answer.constraints] == ["0.6 <= a", "a <= 0.9"]
    page = (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    assert page.count('class="number">Average a<') == 1


def finish_undecided(run, design=B, **more):
    estimate = {"mean": 5.9, "low": 5.5, "high": 6.3, "confidence": 0.95, "replications": 20}
    verdict = {"constraint": "wait <= 6", "verdict": "undecided", "quantity": "wait", "bound": 6}
    run.finish(design, 2, feasible=None, constraints=[verdict | {"estimate": estimate}], **more)


def test_advice_on_an_undecided_limit_names_the_folder_and_a_larger_confirm(stage):
    run = stage(constraints=["wait <= 6"])
    rate = {"mean": 0.2, "low": 0.1, "high": 0.4, "confidence": 0.95, "replications": 25}
    finish_undecided(run, failure_rate=rate)
    command, answer = f"simwright resume {run.folder} --confirm 100", run.record.answer(run.folder)
    assert command in run.report()["answer"]
    assert command in summarise(answer)
    assert "use extend_run with confirm = 100." in reword_advice(summarise(answer), tool_for_resume)
    assert "raise `confirm` to 100." in summarise(run.record.answer())
    assert answer == run.record.answer() == sw.Answer.model_validate_json(answer.model_dump_json())


def test_an_ask_and_tell_study_is_not_advised_to_resume(stage):
    run = stage(told=True, constraints=["wait <= 6"])
    finish_undecided(run)
    answer = run.report()["answer"]
    assert "try this design 80 more times" in answer
    assert "simwright resume" not in answer


@pytest.mark.parametrize("planning", ["off", "quick"])
def test_a_search_that_was_never_rehearsed_names_no_planner(stage, planning):
    run = stage(method="auto", planning=planning)
    run.add(B, 1, 3)
    run.finish(B, 2)
    answer = run.record.answer()
    assert answer.planner == "rules"
    assert summarise(answer).endswith("Method: ga for 2 replications.")
    assert f"The method is auto, with planning {planning}." in run.report()["answer"]
    run.keep("plan", "0/0", {})
    assert ("Planned by rules" in summarise(run.record.answer())) == (planning == "quick")


@pytest.mark.parametrize("tried", [True, False])
def test_the_race_counts_its_failures_and_gives_no_verdict(stage, tried):
    run = stage(constraints=["wait <= 6"])
    moments = {"means": [5.0, 0.0], "doubts": [0.5, 0.5], "noises": [1.0, 1.0]}
    rival = {"design": A, "tried": tried, **moments}
    run.keep("finalists", "0/", [{"design": B, "tried": True, **moments}, rival])
    run.add(B, {"y": 2, "wait": 6.5}, phase="race")
    run.add(B, {}, {}, phase="race", error="RuntimeError: overflow")
    finish_undecided(run)
    why = run.report()["pick"]
    assert "3 of which 2 failed 2 6.5 outside the limit in this race" in why
    assert "The verdicts at the top of the page come from the confirmation." in why
    assert ("x 0.25 untried" in why) == ("To win, it must" in why) == (not tried)


@pytest.mark.parametrize(
    ("constraints", "caveat"),
    [
        (["wait <= 6"], "likely to miss a limit"),
        ([], "likely to fail"),
        (["x + size <= 2"], "ruled out by a constraint"),
    ],
)
def test_only_a_constraint_on_variables_rules_a_value_out(stage, constraints, caveat):
    sizes = sw.Integer(1, 2) if "x + size <= 2" in constraints else sw.Choice([1, 2])
    run = stage({"x": sw.Real(0, 1), "size": sizes}, constraints=constraints)
    for x in (0.25, 0.75):
        run.add({"x": x, "size": 1}, *[{"y": 3 + noise, "wait": 5} for noise in (-0.1, 0, 0.1)])
        run.add({"x": x, "size": 2}, *[{"y": 2 + noise, "wait": 9} for noise in (0.1, -0.1)])
        if not constraints:
            run.add({"x": x, "size": 2}, *[{}] * 30, error="RuntimeError: overflow")
    run.finish(B | {"size": 1}, 3)
    assert isinstance(sizes, sw.Integer) or f"2 {caveat} 2" in run.report()["effects"]
    assert _effects(Analysis(run.record), "y", {"y": ["size"]})[1].endswith(
        f"at 2, which is {caveat}"
    )


@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_the_best_so_far_follows_only_feasible_designs(stage, noise):
    run = stage(constraints=["wait <= 0.5"], outputs=["wait"], deterministic=not noise)
    rng = np.random.default_rng(6)
    for x in np.linspace(0.9, 0.1, 81).tolist():
        run.add({"x": x}, {"y": x, "wait": rng.normal(1 - x, noise)})
    run.finish({"x": 0.55}, 0.55)
    rows = [run.record.evaluations[at] for at, _ in Analysis(run.record).modelled_progress()]
    assert 0.5 <= min(row.design["x"] for row in rows) < 0.6
    assert all(row.outputs["wait"] <= 0.5 for row in rows)


def test_a_deterministic_runs_progress_shows_the_results_themselves(stage):
    run = stage(maximize="y", deterministic=True)
    for position, gain in enumerate([1.0, 4.0, 2.0, 4.5, 3.0, 9.0, 8.0]):
        run.add({"x": position / 7}, gain)
    run.finish({"x": 5 / 7}, 9)
    assert Analysis(run.record).modelled_progress() == [(0, 1.0), (1, 4.0), (3, 4.5), (5, 9.0)]

from simwright import Integer, Problem, Real
from simwright.agents.roles.planning import (
    PlanningView,
    pick_baselines_by_rule,
    plan_schedule_by_rule,
)
from simwright.core.schedule import format_schedule, parse_schedule
from simwright.core.search_records import RehearsedSchedule
from simwright.tools.search.methods import METHODS
from support.samples import space_of

EARLY = [0.3, 0.5, 0.6, 0.7, 0.7, 0.7, 0.7, 0.7, 0.7, 0.7]
LATE = [0.0, 0.0, 0.0, 0.1, 0.1, 0.2, 0.4, 0.6, 0.7, 0.8]
FLAT = [0.0] * 10


def trial(text, progress):
    metrics = {"final": progress[-1], "anytime": sum(progress) / 10}
    return RehearsedSchedule(
        stages=parse_schedule(text, 100), score=0, metrics=metrics, progress=progress, spread=0
    )


def view(variable=Real(0, 1), **keys):  # noqa: B008
    baselines = [trial("pso", FLAT), trial("bo-ei", EARLY), trial("ga", LATE)]
    return PlanningView(
        Problem(space_of({"x": variable}), "y"),
        100,
        [],
        dict.fromkeys(METHODS, ""),
        print,
        baselines,
        **keys,
    )


def revised(current, earlier=0):
    return format_schedule(
        plan_schedule_by_rule(view(current=current, history=[current] * earlier), None).stages
    )


def test_cma_es_is_a_baseline_only_for_real_variables():
    assert "cma-es" in pick_baselines_by_rule(view(), None).methods
    assert "cma-es" not in pick_baselines_by_rule(view(Integer(0, 5)), None).methods


def test_the_first_schedule_opens_with_the_quick_method_and_closes_with_the_late_one():
    assert format_schedule(plan_schedule_by_rule(view(), None).stages) == "bo-ei:40,ga:60"


def test_each_kind_of_edit_reads_the_trajectory():
    current = trial("bo-ei:80,pso:20", EARLY)
    assert revised(current) == "bo-ei:40,pso:60"
    assert revised(current, 1) == "bo-ei:80,ga:20"
    assert revised(current, 2) == "bo-ei:40,ga:40,pso:20"
    assert revised(trial("bo-ei:50,ga:30,pso:20", EARLY), 3) == "bo-ei:80,pso:20"


def test_no_schedule_is_proposed_twice():
    current, history = trial("bo-ei:80,pso:20", EARLY), []
    for _ in range(7):
        stages = plan_schedule_by_rule(view(current=current, history=history), None).stages
        history.append(trial(format_schedule(stages), EARLY))
    assert len({format_schedule(entry.stages) for entry in [current, *history]}) == 8

"""Planning and adaptation, by rules and by a scripted model."""

import random

import pytest

import simwright as sw
from simwright.core.schedule import Stage, format_schedule
from simwright.graphs.search.effort import EFFORTS, PlanningEffort, PlanningLoop
from simwright.problems import warehouse
from support.commands import without_report
from support.journals import evaluations, records
from support.samples import problem_of, random_results
from support.scripted_server import ScriptedServer, prompt_of, schema_of

VARIABLES = {name: sw.Real(0, 1) for name in "abc"}
CAUSES = {"cost": ["a", "b", "c"]}


def bowl(design, seed):
    return random.Random(seed).gauss(10, 0.02) + 10 * sum((v - 0.3) ** 2 for v in design.values())


def history(rows=30):
    rng = random.Random(0)
    designs = [{name: rng.random() for name in VARIABLES} for _ in range(rows)]
    return [design | {"cost": bowl(design, i)} for i, design in enumerate(designs)]


def run(folder, simulate=bowl, **keys):
    keys = {"budget": 49, "history": history(), **keys}
    return sw.optimize(simulate, VARIABLES, minimize="cost", out=folder, **keys)


def schedule(record):
    return format_schedule([Stage(**stage) for stage in record["stages"]])


def proposal(*stages, reason="scripted"):
    return {"reason": reason, "stages": [{"method": m, "evaluations": n} for m, n in stages]}


def planner(*proposals, **others):
    """A scripted model that gives these proposals in turn, and then the last one again."""
    left = list(proposals)

    def script(body):
        if schema_of(body) == "Proposal":
            return left.pop(0) if len(left) > 1 else left[0]
        reply = ({"Baselines": {"methods": ["random"]}} | others)[schema_of(body)]
        return reply(body) if callable(reply) else reply

    return ScriptedServer(script)


def with_model(server, folder, **keys):
    model = {"name": "scripted", "base_url": server.url}
    return run(folder, **{"model": model, "causes": CAUSES, **keys})


@pytest.fixture(autouse=True)
def _only_planning(slow_simulator, monkeypatch):
    """No report is written, and the scripted models are not asked for formulas."""
    monkeypatch.setattr(
        "simwright.graphs.search.formula_steps.model_writes_formulas", lambda _: False
    )
    with without_report():
        yield


@pytest.fixture
def no_checks(monkeypatch):
    monkeypatch.setitem(
        EFFORTS,
        "quick",
        PlanningEffort(1, 12, 10, 3, PlanningLoop(1, 1, 3), 0, PlanningLoop(1, 1, 1)),
    )


@pytest.fixture
def poor_default(monkeypatch):
    """The method to beat is random search, which is also far quicker to rehearse."""
    monkeypatch.setattr("simwright.graphs.search.planning.default_method", lambda _: "random")


@pytest.mark.usefixtures("no_checks", "short_rehearsals")
def test_auto_finds_the_warehouse_s_structure_and_nearly_its_optimum(tmp_path):
    builtin = warehouse.warehouse()
    past = random_results(problem_of(builtin), builtin.simulate, 60)
    rows = [result.request.design | dict(result.values) for result in past]
    answer = sw.optimize(
        builtin.simulate, builtin.variables, minimize="cost", history=rows, budget=40, out=tmp_path
    )
    (skeleton,) = records(tmp_path, "skeletons")["0/0"]
    assert all(f"target_{i}" in skeleton["causes"][f"cost_{i}"] for i in range(1, 9))
    assert evaluations(tmp_path)[0].method == "replica optimum"
    assert warehouse.expected_cost(answer.design) < 24
    for name in builtin.variables:
        at_top = warehouse.expected_cost(answer.design | {name: 60})
        curve = answer.run.effects().query("variable == @name")
        assert curve["mean"].iloc[-1] == pytest.approx(at_top, abs=4)
    assert (answer.planner, answer.model_calls, answer.evaluations) == ("rules", 0, 40)


@pytest.mark.usefixtures("no_checks", "poor_default")
def test_revisions_are_kept_only_on_a_strict_gain(tmp_path):
    better = proposal(("bo-ucb", 3), ("bo-pi", 1), reason="A model should lead.")
    with planner(proposal(("random", 1)), better, proposal(("sobol", 5)), better) as server:
        answer = with_model(server, tmp_path)
    trials = [t for t in records(tmp_path, "trial").values() if t["origin"] != "baseline"]
    assert [(schedule(t), t["accepted"]) for t in trials] == [
        ("random:40", None),
        ("bo-ucb:30,bo-pi:10", True),
        ("sobol:40", False),
        ("bo-ucb:30,bo-pi:10", False),
    ]
    assert (trials[1]["reason"], trials[1]["author"]) == ("A model should lead.", "scripted")
    last = prompt_of(server.requests[-1])
    assert "Current schedule: bo-ucb:30,bo-pi:10" in last
    assert "sobol:40 scored" in last
    assert "- a: real from 0 to 1" in last
    assert f"{min(row['cost'] for row in history()):.4g}" in last
    assert (answer.planner, answer.model_calls, answer.fallbacks) == ("scripted", 5, 0)


@pytest.mark.usefixtures("no_checks", "poor_default")
def test_a_proposal_that_wins_in_rehearsal_is_what_runs(tmp_path):
    with planner(proposal(("bo-ucb", 30), ("ga", 10))) as server:
        with_model(server, tmp_path)
    assert schedule(records(tmp_path, "plan")["0/0"]) == "bo-ucb:30,ga:10"
    methods = [row.method for row in evaluations(tmp_path) if row.phase == "search"]
    assert list(dict.fromkeys(methods)) == ["bo-ucb", "ga"]


@pytest.mark.usefixtures("no_checks", "short_rehearsals")
def test_a_proposal_that_loses_to_a_baseline_is_not_used(tmp_path):
    with planner(proposal(("sobol", 20), ("random", 20))) as server:
        with_model(server, tmp_path)
    assert {row.method for row in evaluations(tmp_path) if row.phase == "search"} == {"structured"}


@pytest.mark.usefixtures("no_checks", "poor_default")
def test_an_epoch_that_does_not_generalise_is_undone(tmp_path, monkeypatch):
    monkeypatch.setattr("simwright.graphs.search.planning.GENERALISATION_GAP", -1)
    with planner(proposal(("random", 1)), proposal(("bo-ucb", 1))) as server:
        with_model(server, tmp_path)
    assert any(trial["accepted"] for trial in records(tmp_path, "trial").values())
    assert schedule(records(tmp_path, "plan")["0/0"]) == "random:40"


@pytest.mark.usefixtures("no_checks", "short_rehearsals")
def test_unusable_replies_go_back_with_the_reason_and_then_to_the_rules(tmp_path):
    with planner(proposal(("__import__('os')", 5)), Baselines="I would use magic.") as server:
        answer = with_model(server, tmp_path)
    assert "there is no method" in prompt_of(server.requests[-1])
    assert (answer.status, answer.fallbacks, answer.model_calls) == ("finished", 5, 15)
    assert {trial["author"] for trial in records(tmp_path, "trial").values()} == {"rules"}
    assert "No reply from the model was usable" in answer.notes[-1]


@pytest.mark.usefixtures("no_checks", "short_rehearsals")
def test_a_model_s_skeleton_shapes_the_replicas(tmp_path):
    def effects(body):
        return {
            "effects": ["cost"] if "directly caused by strain" in prompt_of(body) else ["strain"]
        }

    named = {"internals": [{"name": "strain", "description": "how hard the parts work"}]}
    with planner(proposal(("ga", 1)), InternalVariables=named, Effects=effects) as server:
        with_model(server, tmp_path, causes=None, description="Three dials strain a machine.")
    (skeleton,) = records(tmp_path, "skeletons")["0/0"]
    assert skeleton["causes"] == {"strain": ["a", "b", "c"], "cost": ["strain"]}
    assert set(records(tmp_path, "fit")["0/0"]["members"][0]["families"]) == {"strain", "cost"}


@pytest.mark.usefixtures("no_checks", "poor_default")
def test_metric_weights_are_learned_from_a_model_s_choices(tmp_path):
    def prefer_poor_final(body):
        a, b = (float(prompt_of(body).split(f"\n{side}: final ")[1][:4]) for side in "AB")
        return {"better": "A" if a < b else "B"}

    baselines = {"methods": ["bo-ei", "ga"]}
    with planner(proposal(("ga", 1)), Baselines=baselines, Preference=prefer_poor_final) as server:
        with_model(server, tmp_path, metric_weights="learned")
    assert [schema_of(body) for body in server.requests].count("Preference") == 3
    assert records(tmp_path, "plan")["0/0"]["weights"]["final"] < 0.3


def test_thorough_planning_runs_every_loop(tmp_path, monkeypatch):
    full = EFFORTS["thorough"]
    monkeypatch.setitem(EFFORTS, "thorough", PlanningEffort(1, 3, 2, 3, full.plan, 0, full.revise))
    run(tmp_path, planning="thorough", metric_weights="learned")
    revisions = [t for t in records(tmp_path, "trial").values() if t["origin"] == "revision"]
    assert [(t["run"], t["epoch"]) for t in revisions] == [
        (outer, epoch) for outer in (0, 1) for epoch in (0, 1) for _ in range(4)
    ]
    assert len({schedule(trial) for trial in revisions}) >= 4


@pytest.mark.usefixtures("short_rehearsals")
def test_the_run_adapts_when_the_history_misleads(tmp_path):
    answer = run(
        tmp_path,
        lambda d, seed: bowl(d, seed) + 3,
        budget=70,
        history=history(60),
        method="socrates",
    )
    first = next(iter(records(tmp_path, "check").values()))
    assert first["value"] > first["high"]
    assert records(tmp_path, "adaptation")["0/1"]["position"] == first["position"]
    assert (
        sum(s["evaluations"] for s in records(tmp_path, "plan")["0/1"]["stages"])
        == 56 - first["position"]
    )
    assert answer.evaluations == 70


def test_the_run_does_not_adapt_when_the_forecast_holds(tmp_path):
    run(tmp_path, budget=70, history=history(60), method="socrates")
    assert records(tmp_path, "check")
    assert not records(tmp_path, "adaptation")


@pytest.mark.usefixtures("short_rehearsals")
def test_a_run_stopped_at_every_few_steps_ends_like_an_unbroken_one(tmp_path):
    calls = []

    def simulate(design, seed):
        return bowl(design, seed) + 3

    def flaky(design, seed):
        calls.append(seed)
        if len(calls) % 17 == 0:
            raise sw.RunPaused("stop here")
        return simulate(design, seed)

    script = (proposal(("ga", 1), ("bo-ucb", 1)),)
    with planner(*script) as server:
        whole = with_model(server, tmp_path / "whole", simulate=simulate, budget=60)
    with planner(*script) as server:
        model = {"name": "scripted", "base_url": server.url, "max_calls": 2}
        answer = with_model(server, tmp_path / "broken", simulate=flaky, budget=60, model=model)
        assert (answer.status, answer.model_calls, answer.evaluations) == ("paused", 2, 0)
        while answer.status == "paused":
            answer = sw.resume(tmp_path / "broken", flaky, model={"max_calls": 100})
    assert answer == whole
    assert len(server.requests) == whole.model_calls
    assert len(calls) == 60 + 3
    rows = [[(r.design, r.seed) for r in evaluations(tmp_path / n)] for n in ("whole", "broken")]
    assert rows[0] == rows[1]


@pytest.mark.usefixtures("short_rehearsals")
def test_a_configured_model_is_asked_even_in_a_small_study(tmp_path):
    with ScriptedServer(lambda body: "No idea.") as server:
        answer = with_model(server, tmp_path / "model", budget=20, history=None, causes=None)
    assert (answer.status, answer.planner, answer.evaluations) == ("finished", "scripted", 20)
    assert "too small to rehearse" in run(tmp_path / "rules", budget=20, history=None).notes[0]


@pytest.mark.usefixtures("no_checks", "short_rehearsals")
def test_a_far_optimum_is_tried_as_a_step_on_the_searchs_seed(tmp_path, monkeypatch):
    corners = [dict.fromkeys(VARIABLES, 1.0), dict.fromkeys(VARIABLES, 0.0)] * 2
    monkeypatch.setattr("simwright.tools.rehearsal.ensembles.replica_optima", lambda *_: corners)
    monkeypatch.setattr("simwright.graphs.search.graph.exploration", lambda *_: 8)
    run(tmp_path)
    rows = evaluations(tmp_path)
    tried = [row for row in rows if row.method == "replica optimum"]
    assert [row.seed for row in tried] == [rows[7].seed] * 2
    assert all(0 < value < 1 for row in tried for value in row.design.values())

import json
import re
import shutil
from pathlib import Path

import pytest

import simwright as sw
from simwright.graphs.experiments.task import load_task
from simwright.runtime.experiments import cases
from simwright.runtime.experiments.loader import read_plan
from support.scripted_server import ScriptedServer, prompt_of, schema_of

EXAMPLES = Path(__file__).parents[2] / "examples" / "experiments"


@pytest.fixture
def run(tmp_path):
    def run(text, script, **changes):
        (tmp_path / "e.toml").write_text(text)
        with ScriptedServer(script) as server:
            model = {"name": "scripted", "base_url": server.url, "repairs": 0}
            result = sw.experiment(tmp_path / "e.toml", model=model, **changes)
        return {own.name: own for own in result.contenders}, server.requests

    return run


@pytest.mark.parametrize("name", ["discovery", "chat", "planning", "personas", "triage/experiment"])
def test_the_examples_can_be_run(name):
    plan = read_plan(EXAMPLES / f"{name}.toml", {})
    load_task(plan, (EXAMPLES / name).parent)
    if least := {"discovery": 6, "chat": 30}.get(name):
        assert len(plan.cases) >= least
        assert "model-labelled" in plan.notes[0]


def test_discovery_is_scored_on_the_models_own_edges(run, tmp_path):
    shutil.copy(cases.SYSTEMS / "cafe.toml", tmp_path)
    true = cases.read_system(tmp_path / "cafe.toml")[0].data["edges"]
    for name in ("right", "short", "mute"):
        (tmp_path / f"{name}.jinja").write_text(name + " {{ view.cause }}")

    def script(body):
        variant, cause = prompt_of(body).split()[:2]
        effects = [effect for source, effect in true if source == cause]
        return {"right": {"effects": effects}, "short": {"effects": ["lost_sales"]}}.get(
            variant, "?"
        )

    prompts = ["right.jinja", "short.jinja", "mute.jinja"]
    text = 'task = "discovery"\ncases = "cafe.toml"\nreplications = 2'
    found, _ = run(text, script, prompts=prompts, models=["model", "rule"])
    assert found["right"].outputs == {"f1": 1, "precision": 1, "recall": 1}
    assert found["short"].outputs == pytest.approx({"f1": 0.25, "precision": 0.5, "recall": 1 / 6})
    assert (found["mute"].score, found["mute"].valid_rate) == (0, 0)
    assert found["rule"].score > 0.5


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("[causes]", "[cuases]", "true graph is missing"),
        ("{ price = -1 }", "{ prise = -1 }", "Did you mean 'price'"),
        ("{ price = -1 }", "{ walkaways = 1 }", "is a cycle"),
        ("{ price = -1 }", '["price"]', "all or none"),
        ("{ price = -1 }", "{ lost_sales = 1 }", "objective causes nothing"),
    ],
)
def test_a_system_with_an_impossible_graph_is_refused(tmp_path, old, new, said):
    (tmp_path / "s.toml").write_text((cases.SYSTEMS / "cafe.toml").read_text().replace(old, new))
    with pytest.raises(sw.InputError, match=said):
        cases.read_system(tmp_path / "s.toml")


def test_a_variant_that_the_task_never_reads_is_refused(run, tmp_path):
    (tmp_path / "pick_baselines.jinja").write_text("Pick.")
    with pytest.raises(sw.InputError, match="does not use"):
        run('task = "discovery"\nprompts = ["shipped", "pick_baselines.jinja"]', [])


def test_planning_has_cases_of_its_own_and_enough_to_screen_on(tmp_path):
    text = 'task = "planning"\nrows = 15\nmodels = ["rule", "random"]'
    (tmp_path / "e.toml").write_text(text)
    plan = read_plan(tmp_path / "e.toml", {})
    assert len(plan.cases) >= 6
    assert "share a simulator" in plan.notes[0]
    for case in plan.cases:
        objective = case.data["study"]["minimize"]
        assert len({values[objective] for _, values in case.data["rows"]}) == 15


def test_planning_scores_the_planners_own_schedule(run, tmp_path, monkeypatch):
    monkeypatch.setattr("simwright.graphs.search.planning.default_method", lambda spec: "ga")
    rows = [f"{x / 20},{(x / 20 - 0.3) ** 2}" for x in range(20)]
    (tmp_path / "past.csv").write_text("\n".join(["x,cost", *rows]))
    (tmp_path / "s.toml").write_text(
        'minimize = "cost"\nbudget = 30\nhistory = "past.csv"\n'
        'variables.x = { type = "real", low = 0, high = 1 }'
    )
    (tmp_path / "mute.jinja").write_text("Mute.")

    def script(body):
        if schema_of(body) == "Baselines":
            return {"methods": ["pso"]}
        proposal = {"reason": "", "stages": [{"method": "pso", "evaluations": 5}]}
        return "?" if prompt_of(body).startswith("Mute") else proposal

    text = 'task = "planning"\ncases = "s.toml"\nreplications = 2'
    found, _ = run(text, script, prompts=["shipped", "mute.jinja"])
    assert 0 < found["shipped"].score <= 1
    assert (found["shipped"].calls, found["mute"].score, found["mute"].failures) == (10, 0, 2)


def test_a_world_crosses_models_with_personas(run, tmp_path):
    for name in ("bold", "odd"):
        (tmp_path / f"{name}.toml").write_text(
            f'role = "consumer"\ntext = "You are {name}."\nattributes.eco_awareness = "eco-aware"'
        )

    def script(body):
        return {"willingness_to_pay": 15, "quantity": 6} if "bold" in prompt_of(body) else "?"

    text = 'task = "world"\nworld = "supply-chain"\nrounds = 2\nmaximize = "quantity"'
    agents = dict.fromkeys(["manufacturer", "retailer", "ad_writer"], "rule")
    personas = {"bold": "bold.toml", "odd": "odd.toml"}
    found, requests = run(text, script, personas=personas, agents=agents, models=["model", "rule"])
    assert (found["bold"].score, found["bold"].calls) == (6, 6)
    assert (found["odd"].score, found["odd"].failures, found["odd"].valid_rate) == (0, 3, 0)
    assert found["rule, bold"].score == found["rule, odd"].score
    assert len(requests) == 9


def test_a_chat_call_needs_the_right_tool_and_arguments(run, tmp_path):
    calls = {
        "A": ("extend_run", {"more": 40, "stop_after": 5}),
        "B": ("extend_run", {"more": 4}),
        "C": ("extend_run", {"more": 40, "colour": "red"}),
        "D": ("pause_run", {}),
    }
    rows = [f'Ask {name},extend_run,"{{""more"": 40}}"' for name in calls]
    (tmp_path / "r.csv").write_text("\n".join(["request,tool,arguments", *rows, "Ask E,reply,"]))

    def script(body):
        call = calls.get(re.findall(r"Ask (\w)", json.dumps(body["messages"]))[0])
        return {"tool": call[0], "arguments": call[1]} if call else "You are welcome."

    text = 'task = "chat"\ncases = "r.csv"\nreplications = 1\nmodels = ["model", "random"]'
    found, _ = run(text, script)
    assert found["model"].outputs == {"correct": 0.4, "right_tool": 0.8}
    (tmp_path / "r.csv").write_text("request,tool\nGo,start_rum\nStop,pause_run")
    with pytest.raises(sw.InputError, match=r"row 2: .* Did you mean 'start_run'"):
        run(text, script)

"""The optimiser tools and their agent, through the public names."""

import asyncio
import json
import random
import runpy
from pathlib import Path

import pytest
from langchain.agents import create_agent
from langchain_core.callbacks import BaseCallbackHandler
from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessage
from langchain_core.outputs import ChatGeneration, ChatResult
from langchain_core.utils.function_calling import convert_to_openai_tool
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.graph import MessagesState, StateGraph
from langgraph.prebuilt import ToolNode
from pydantic import Field

import simwright as sw
from simwright.core import registry
from support.scripted_server import ScriptedServer, tools_rejected

VARIABLES = {"x": sw.Real(0, 1), "y": sw.Real(0, 1)}
GOOD, POOR = {"x": 0.3, "y": 0.6}, {"x": 0.9, "y": 0.1}


class Bowl:
    """A bowl with its lowest point at `GOOD`. It logs its calls, and can be killed or broken."""

    def __init__(self):
        self.calls, self.kill_at, self.crashes = [], None, lambda design: False

    def __call__(self, design, seed):
        if len(self.calls) == self.kill_at:
            self.kill_at = None
            raise KeyboardInterrupt
        self.calls.append((design, seed))
        if self.crashes(design):
            raise RuntimeError("it diverged")
        distance = (design["x"] - 0.3) ** 2 + (design["y"] - 0.6) ** 2
        return {"cost": distance + random.Random(seed).gauss(0, 0.01), "load": design["x"]}


class Scripted(BaseChatModel):
    """A scripted model. A reply is text or a list of calls, and the last one repeats."""

    replies: list
    seen: list = Field(default_factory=list)

    @property
    def _llm_type(self):
        return "scripted"

    def bind_tools(self, tools, **options):
        return self

    def _generate(self, messages, stop=None, run_manager=None, **options):
        number = len(self.seen)
        self.seen.append(messages)
        reply = self.replies[min(number, len(self.replies) - 1)]
        message = AIMessage(reply) if isinstance(reply, str) else calling(reply, f"call{number}")
        return ChatResult(generations=[ChatGeneration(message=message)])


def calling(calls, prefix="call"):
    listed = [{"name": n, "args": a, "id": f"{prefix}-{i}"} for i, (n, a) in enumerate(calls)]
    return AIMessage("", tool_calls=listed)


@pytest.fixture
def bowl():
    return Bowl()


def make(simulate, variables=VARIABLES, **keys):
    return sw.optimizer_tools(simulate, variables, **{"minimize": "cost", "budget": 40} | keys)


def call(tools, name, call_id=None, /, **arguments):
    tool = next(tool for tool in tools if tool.name == name)
    if call_id is None:
        return json.loads(tool.invoke(arguments))
    request = {"type": "tool_call", "id": call_id, "name": name, "args": arguments}
    return json.loads(tool.invoke(request).content)


def only(tools, *names):
    return [tool for tool in tools if tool.name in names]


def tool_graph(tools):
    graph = StateGraph(MessagesState).add_node("tools", ToolNode(tools))
    return graph.set_entry_point("tools").compile()


# The tools


def test_an_agent_can_cover_look_switch_and_confirm_on_fresh_seeds(bowl, tmp_path):
    tools = make(bowl, out=tmp_path / "run", constraints=["x + y <= 1.2", "load <= 0.8"], budget=50)
    budget = call(tools, "run_sobol", evaluations=12)["budget"]
    assert budget == {"total": 50, "spent": 12, "left": 23, "kept_for_confirm": 15}
    assert tools.answer().status == "paused"
    compared = call(tools, "compare_designs", designs=[POOR, GOOD], replications=3)["designs"]
    assert [seed for _, seed in bowl.calls[12::2]] == [seed for _, seed in bowl.calls[13::2]]
    assert compared[1]["gain_over_first"]["mean"] == pytest.approx(0.61)
    assert compared[1]["verdict"] == "better"
    assert compared[0]["constraints"]["load <= 0.8"]["verdict"] == "broken"
    leader = call(tools, "show_standings")["leaders"][0]
    assert leader["predicted_mean"] < 0.1
    assert leader["chance_feasible"] > 0.8
    call(tools, "run_bo_ei", evaluations=2)
    confirmed, answer = call(tools, "confirm"), tools.answer()
    seeds = [seed for _, seed in bowl.calls]
    assert len({*seeds[-5:]} - {*seeds[:-5]}) == 5
    assert all(design["x"] + design["y"] <= 1.2 for design, _ in bowl.calls)
    assert (answer.design, answer.evaluations) == (confirmed["design"], len(bowl.calls))
    assert (answer.schedule, answer.planner) == ("sobol:12,bo-ei:2", None)
    assert answer.estimate.mean < 0.1
    assert json.loads((tmp_path / "run/result.json").read_text())["design"] == answer.design
    assert "calls of the optimiser tools" in (tmp_path / "run/report.html").read_text()


def test_the_confirmation_is_final(bowl):
    tools = make(bowl, baseline=POOR)
    assert "nothing to confirm" in call(tools, "confirm")["error"]
    first = call(tools, "confirm", design=GOOD, replications=8)
    assert first["gain"]["mean"] == pytest.approx(0.61)
    assert "would bias" in call(tools, "confirm", design=POOR)["error"]
    assert "would bias" in call(tools, "run_random", evaluations=1)["error"]
    assert "would bias" in call(tools, "evaluate_design", design=GOOD)["error"]
    assert call(tools, "confirm") == first
    assert len(bowl.calls) == 16


@pytest.mark.parametrize("is_async", [False, True])
def test_parallel_calls_cannot_overspend(bowl, is_async):
    tools = make(bowl)
    calls = calling([("evaluate_design", {"design": GOOD, "replications": 10})] * 6)
    graph, state = tool_graph(tools), {"messages": [calls]}
    state = asyncio.run(graph.ainvoke(state)) if is_async else graph.invoke(state)
    assert sorted(m.status for m in state["messages"][1:]) == ["error"] * 3 + ["success"] * 3
    assert len({seed for _, seed in bowl.calls}) == len(bowl.calls) == 30
    assert call(tools, "confirm", design=GOOD)["estimate"]["replications"] == 5


@pytest.mark.parametrize(
    ("name", "arguments", "advice"),
    [
        ("run_sobol", {"evaluations": 32}, "at most 31"),
        ("run_sobol", {"evaluations": True}, "Give a number"),
        ("run_sobol", {"evaluation": 3}, "Did you mean 'evaluations'"),
        ("run_ga", {"evaluations": 3, "mutation": 2}, "less than or equal to 1"),
        ("run_ga", {"evaluations": 3, "population": 10**12}, "less than or equal to"),
        ("run_lgso", {"evaluations": 3, "fit": "outputs"}, 'Use fit = "loss"'),
        ("evaluate_design", {"design": {"x": 0.5}}, "no value for y"),
        ("evaluate_design", {"design": {"x": 2, "y": 0}}, "outside 0"),
        ("evaluate_design", {"design": {"x": 10**400, "y": 0}}, "design: "),
        ("evaluate_design", {"design": {"x": 1, "y": 1}}, "breaks 'x + y <= 1.5'"),
        ("compare_designs", {"designs": [GOOD, GOOD]}, "different designs"),
        ("compare_designs", {"designs": [GOOD, POOR], "replications": 16}, "at most 15"),
        ("confirm", {"design": GOOD, "replications": 2}, "from 5 to 40"),
        ("show_standings", {"self": 1}, "unknown argument 'self'"),
    ],
)
def test_a_wrong_argument_spends_nothing_and_says_what_would_work(bowl, name, arguments, advice):
    tools = make(bowl, constraints=["x + y <= 1.5"])
    assert advice in call(tools, name, **arguments)["error"]
    assert not bowl.calls


def test_langchain_s_agent_sees_an_error_and_goes_on(bowl):
    tools = make(bowl)
    script = [[("run_sobol", {"evaluations": n})] for n in ("many", 8)] + [
        [("confirm", {})],
        "Done.",
    ]
    state = create_agent(Scripted(replies=script), tools).invoke({"messages": "Go."})
    assert "valid integer" in state["messages"][2].content
    assert tools.answer().schedule == "sobol:8"
    assert tools.answer().status == "finished"


def test_a_registered_method_gets_a_strict_tool_and_all_results(bowl, monkeypatch):
    monkeypatch.setattr(registry, "_registered", {kind: {} for kind in registry._registered})
    told = []

    class Settings(sw.MethodSettings):
        x: float = Field(0.1, le=1, description="where to stand")
        weights: dict[str, float] = Field({})

    class Stand:
        def __init__(self, problem, settings, seed):
            self.design = {"x": settings.x, "y": settings.weights["y"], "mix": {"a": 1, "b": 0}}
            self.design["shape"] = problem.space.variables["shape"].values[0]
            self.tell = told.extend

        def ask(self, limit):
            return [sw.Request(self.design)]

        def recommend(self):
            return sw.Recommendation(self.design)

    sw.register("method", "stand", sw.Method(Stand, "stands still", Settings))
    variables = VARIABLES | {"mix": sw.Shares(["a", "b"]), "shape": sw.Choice([(1, 2), None, 3])}
    tools = make(bowl, variables, settings={"stand": {"x": 0.25}})
    assert not only(tools, "run_lgso")

    def check(schema):
        assert schema.keys() <= {
            *("type", "enum", "anyOf", "items", "description"),
            *("properties", "required", "additionalProperties"),
        }
        if schema.get("type") == "object":
            assert schema["required"] == list(schema["properties"])
            assert schema["additionalProperties"] is False
        inner = [*schema.get("properties", {}).values(), *schema.get("anyOf", [])]
        for part in inner + ([schema["items"]] if "items" in schema else []):
            check(part)

    for tool in tools:
        check(convert_to_openai_tool(tool, strict=True)["function"]["parameters"])
    (stand,) = only(tools, "run_stand")
    assert stand.args["x"]["description"] == "where to stand; at most 1; by default 0.25"
    leader = call(tools, "run_random", evaluations=4)["best"]["design"]
    result = call(tools, "run_stand", evaluations=2, x=None, weights='{"y": 0.5}')
    assert (len(told), result["recommended"]["x"], bowl.calls[-1][0]["shape"]) == (6, 0.25, (1, 2))
    assert call(tools, "evaluate_design", design=leader, replications=2)["design"] == leader


def test_a_descent_starts_from_the_leader(bowl):
    tools = make(bowl)
    call(tools, "evaluate_design", design=POOR, replications=2)
    result = call(tools, "run_differences", evaluations=15)
    assert bowl.calls[2][0] == pytest.approx(POOR)
    assert result["recommended"]["x"] < POOR["x"]


def test_a_deterministic_design_is_paid_for_once():
    calls, variables = [], {"n": sw.Integer(1, 4)}
    tools = make(
        lambda design, seed: calls.append(design["n"]) or abs(design["n"] - 3),
        variables,
        deterministic=True,
        baseline={"n": 1},
    )
    assert call(tools, "evaluate_design", design={"n": 2})["spent"] == 1
    assert call(tools, "compare_designs", designs=[{"n": 2}, {"n": 4}])["spent"] == 1
    answer = sw.optimizer_agent(tools).invoke({})["answer"]
    assert (answer["design"], answer["gain"]["mean"], sorted(calls)) == ({"n": 3}, 2, [1, 2, 3, 4])


# Repeats, kills and folders


@pytest.mark.parametrize("is_overtaken", [False, True])
@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("run_random", {"evaluations": 10}),
        ("compare_designs", {"designs": [GOOD, POOR], "replications": 5}),
    ],
)
def test_an_interrupted_call_pays_only_for_the_rest(bowl, name, arguments, is_overtaken):
    tools, bowl.kill_at = make(bowl), 3
    with pytest.raises(KeyboardInterrupt):
        call(tools, name, "a", **arguments)
    if is_overtaken:
        call(tools, "evaluate_design", design={"x": 0, "y": 0}, replications=2)
    result = call(tools, name, "a", **arguments)
    assert result["spent"] == 10
    assert call(tools, name, "a", **arguments) == result
    assert len(bowl.calls) == 10 + 2 * is_overtaken
    assert call(tools, name, "b", **arguments)["budget"]["spent"] == 20 + 2 * is_overtaken


def test_an_interrupted_confirmation_can_only_be_finished(bowl):
    tools, bowl.kill_at = make(bowl), 3
    with pytest.raises(KeyboardInterrupt):
        call(tools, "confirm", design=POOR)
    assert "has begun" in call(tools, "confirm", design=GOOD)["error"]
    assert "has begun" in call(tools, "run_random", evaluations=1)["error"]
    assert (call(tools, "confirm")["design"], len(bowl.calls)) == (POOR, 5)


def test_a_study_file_s_folder_is_reopened_resumed_and_extended(tmp_path):
    study, out, model = tmp_path / "study.toml", tmp_path / "run", tmp_path / "model.py"
    model.write_text("def simulate(d, seed):\n    return (d['x'] - 0.3) ** 2 + seed % 7 / 1000\n")
    study.write_text(
        'minimize = "cost"\nbudget = 24\nmethod = "ga"\n[simulator]\npython = "model.py:simulate"\n'
        '[variables]\nx = { type = "real", low = 0, high = 1 }\n'
    )
    first = call(sw.optimizer_tools(study, out=out, workers=2), "run_sobol", "a", evaluations=6)
    tools = sw.optimizer_tools(study, out=out)
    assert call(tools, "run_sobol", "a", evaluations=6) == first
    with pytest.raises(sw.InputError, match="differs in seed"):
        sw.optimizer_tools(study, out=out, seed=1)
    text = model.read_text()
    model.write_text(text.replace("0.3", "0.75"))
    assert "model.py changed" in call(tools, "run_sobol", evaluations=1)["error"]
    model.write_text(text)

    answer = sw.resume(out)
    assert (answer.status, answer.planner, answer.evaluations) == ("finished", "rules", 24)
    assert sw.optimizer_tools(study, out=out).answer().estimate == answer.estimate
    extended = sw.optimizer_tools(study, out=out, budget=40)
    assert call(extended, "run_random", evaluations=2)["budget"]["spent"] == 26
    assert call(extended, "confirm")["estimate"]["replications"] == 5
    assert sw.resume(out, confirm=9).estimate.replications == 9


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"method": "ga"}, "method can have no effect"),
        ({"alternatives": [GOOD, POOR]}, "this is a selection study"),
        ({"budget": 3}, "Give a budget of at least"),
    ],
)
def test_a_study_that_the_tools_cannot_drive_is_refused(bowl, keys, message):
    with pytest.raises(sw.InputError, match=message):
        make(bowl, **keys)


# Failures


def test_a_broken_simulator_stops_a_call_early(bowl):
    tools, bowl.crashes = make(bowl), lambda design: True
    assert "it diverged" in call(tools, "run_random", evaluations=30)["error"]
    assert len(bowl.calls) == 8
    with pytest.raises(sw.SimulatorError, match="it diverged"):
        sw.optimizer_agent(tools).invoke({})
    bowl.crashes = lambda design: False
    assert sw.optimizer_agent(tools).invoke({})["answer"]["status"] == "finished"


def test_an_outage_is_not_charged_and_the_agent_goes_on_afterwards(bowl):
    tools = make(bowl)
    call(tools, "run_sobol", evaluations=6)
    agent, bowl.crashes = sw.optimizer_agent(only(tools, "run_random")), lambda design: True
    answer = agent.invoke({})["answer"]
    assert (answer["status"], answer["evaluations"]) == ("paused", 6)
    bowl.crashes = lambda design: False
    answer = agent.invoke({})["answer"]
    assert (answer["status"], answer["evaluations"], answer["failures"]) == ("finished", 40, 0)


# The agent


def test_the_example_s_rules_cover_look_switch_and_confirm(capsys):
    runpy.run_path(str(Path(__file__).parents[2] / "examples/graphs/optimizer_agent.py"))["main"]()
    out = capsys.readouterr().out
    calls = [line.split("(")[0].strip() for line in out.splitlines() if "({" in line]
    assert calls == ["run_sobol", "show_standings", "run_structured", "confirm"]
    assert "Planned by rules, with no language model" in out


def test_a_model_drives_the_tools_and_a_kill_costs_nothing(bowl):
    class Log(BaseCallbackHandler):
        tools = []  # noqa: RUF012

        def on_tool_start(self, tool, *_, **__):
            self.tools.append(tool["name"])

    script = [[("run_sobl", {})], [("run_sobol", {"evaluations": 9})], [("confirm", {})]]
    model, bowl.kill_at = Scripted(replies=script), 4
    tools = make(bowl, description="A {{ bowl }}.")
    agent = sw.optimizer_agent(tools, model, checkpointer=InMemorySaver())
    config = {"configurable": {"thread_id": "1"}, "callbacks": [Log()]}
    with pytest.raises(KeyboardInterrupt):
        agent.invoke({"instructions": "Be quick."}, config)
    events = [event["type"] for event in agent.stream(None, config, stream_mode="custom")]
    answer = agent.get_state(config).values["answer"]
    assert (events.count("replication"), events.count("model_call")) == (14, 1)
    assert (answer["evaluations"], answer["model_calls"]) == (len(bowl.calls), len(model.seen))
    assert (answer["evaluations"], answer["model_calls"], answer["fallbacks"]) == (18, 3, 0)
    assert answer["planner"] not in (None, "rules")
    assert Log.tools == ["run_sobol", "run_sobol", "confirm"]
    text = "".join(message.text for message in model.seen[-1])
    assert all(part in text for part in ("A {{ bowl }}.", "Be quick.", "Did you mean 'run_sobol'"))
    assert agent.invoke({}, {"configurable": {"thread_id": "2"}})["answer"] == answer
    with pytest.raises(sw.InputError, match="instructions"):
        agent.invoke({"budget": 3}, config)


@pytest.mark.parametrize(
    ("reply", "caps", "reason"),
    [
        ("I give up.", {}, "it called no tool"),
        ([("run_random", {"evaluations": 999})], {}, "led to errors"),
        ([("confirm", {"design": POOR})], {}, "led to errors"),
        ([("evaluate_design", {"design": POOR, "replications": 2})] * 8, {}, "asked for failed"),
        ([("show_standings", {})], {}, "6 times"),
        ([("show_standings", {})], {"max_calls": 2}, "max_calls"),
    ],
)
def test_rules_finish_for_a_model_that_misbehaves(bowl, reply, caps, reason, monkeypatch):
    monkeypatch.setattr("simwright.graphs.optimizers.agent.MAX_MODEL_STEPS", 6)
    bowl.crashes = lambda design: design == POOR
    tools = only(make(bowl, budget=24), "run_random", "evaluate_design", "show_standings")
    model = {"chat_model": Scripted(replies=[reply])} | caps
    state = asyncio.run(sw.optimizer_agent(tools, model).ainvoke({}))
    answer = state["answer"]
    assert (answer["status"], answer["fallbacks"], answer["evaluations"]) == ("finished", 1, 24)
    assert any("Rules took over" in note and reason in note for note in answer["notes"])
    assert state["steps"][-1]["author"] == "rules"


def test_a_server_without_native_tools_is_asked_for_json(bowl):
    script = [tools_rejected(), {"tool": "run_sobol", "arguments": {"evaluations": 6}}]
    with ScriptedServer([*script, {"tool": "confirm", "arguments": {}}]) as server:
        answer = sw.optimizer_agent(make(bowl), server.settings()).invoke({})["answer"]
    assert (answer["status"], answer["schedule"], answer["fallbacks"]) == ("finished", "sobol:6", 0)


@pytest.mark.parametrize("has_folder", [False, True])
def test_a_wrong_key_pauses_the_agent_and_leaves_the_budget_to_the_mended_model(
    bowl, has_folder, tmp_path
):
    class Refused(Scripted):
        def _generate(self, *arguments, **options):
            raise PermissionError("Incorrect API key")

    tools = make(bowl, out=tmp_path / "run" if has_folder else None)
    answer = sw.optimizer_agent(tools, Refused(replies=[])).invoke({})["answer"]
    assert (answer["status"], answer["fallbacks"], bowl.calls) == ("paused", 0, [])
    assert answer["message"].endswith("then call the graph again.")
    model = Scripted(replies=[[("run_random", {"evaluations": 6})], [("confirm", {})]])
    with pytest.raises(sw.InputError, match="tools first"):
        sw.optimizer_agent(model, tools)
    answer = sw.optimizer_agent(tools, model).invoke({})["answer"]
    assert (answer["status"], answer["fallbacks"], answer["model_calls"]) == ("finished", 0, 2)

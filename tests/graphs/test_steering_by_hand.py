"""A person edits a run at an interrupt, or puts their own code in a role's place."""

import json
import random
from pathlib import Path
from typing import TypedDict

import pytest
from langchain_core.language_models import FakeListChatModel
from langchain_core.runnables import RunnableLambda
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.graph import START, StateGraph
from langgraph.types import Command, interrupt

import simwright as sw
from simwright.runtime.run import Run
from support.small_world import market

SPACE = {"staff": sw.Real(0, 1), "rooms": sw.Real(0, 1)}
STUDY = {"minimize": "cost", "budget": 24, "method": "random", "seed": 1}
THREAD = {"configurable": {"thread_id": "1"}}
CAUSES = {"wait": ["staff"], "cost": ["rooms", "wait"]}


def clinic(design, seed):
    wait = 1 - design["staff"] + random.Random(seed).gauss(0, 0.02)
    return {"wait": wait, "cost": (wait - 0.4) ** 2 + (design["rooms"] - 0.5) ** 2}


def history(count):
    rng = random.Random(0)
    designs = [{name: rng.random() for name in SPACE} for _ in range(count)]
    return [design | clinic(design, seed) for seed, design in enumerate(designs)]


def bakery(rule=lambda view, rng: {"price": 2 + view.design["tax"] + rng.normal(0, 0.1)}):
    baker = sw.AgentRole(brief="You bake.", count=2, actions={"price": sw.Real(0, 9)}, rule=rule)
    town = sw.AgentRole(
        brief="You buy.",
        hears={"baker": ["price"]},
        actions={"loaves": sw.Real(0, 9)},
        rule=lambda view, rng: {"loaves": 8 - min(m["price"] for m in view.messages.values())},
    )
    return sw.World(
        roles={"baker": baker, "town": town},
        variables={"tax": sw.Real(0, 5)},
        score=lambda scene: scene.design["tax"] * scene.actions["town"]["loaves"],
        objective="revenue",
        maximize=True,
    )


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    if "report" not in request.node.name:
        monkeypatch.setattr("simwright.report.page.write_report", lambda run, folder: None)


def paused(pause_at, **changes):
    graph = sw.study_graph(
        clinic, SPACE, **STUDY | changes, pause_at=pause_at, checkpointer=InMemorySaver()
    )
    return graph, graph.invoke({}, THREAD)


def question(state):
    (interrupt,) = state["__interrupt__"]
    return interrupt.value


def test_accepting_every_review_changes_nothing_even_where_nothing_is_planned():
    graph, state = paused(["finalists", "schedule", "skeleton"])
    for name in ("skeleton", "schedule", "finalists"):
        assert question(state)["review"] == name
        state = graph.invoke(Command(resume=True), THREAD)
    assert state["answer"] == json.loads(sw.optimize(clinic, SPACE, **STUDY).model_dump_json())


def test_an_edited_skeleton_survives_bad_edits_and_a_resume_and_is_in_the_report():
    graph, state = paused(["skeleton", "finalists"], method="auto", budget=40)
    assert "wait" in question(state)["outputs"]
    for reply, message in [({"causes": {"cost": ["staf"]}}, "Did you mean 'staff'"), (7, "Give")]:
        assert message in question(graph.invoke(Command(resume=reply), THREAD))["error"]
    causes = {"crowding": ["staff", "rooms"], "wait": ["crowding"], "cost": ["rooms", "wait"]}
    state = graph.invoke(Command(resume={"causes": causes}), THREAD)
    assert "error" not in question(state)
    answer = sw.resume(state["run_folder"], clinic)
    assert "A person edited the skeleton in this run." in answer.notes
    with Run.open(Path(state["run_folder"])) as run:
        (skeleton,) = run.records_of_revision("skeletons")[-1]["value"]
    assert (skeleton["causes"], skeleton["source"]) == (causes, "edited")
    assert "A person edited this one" in Path(state["run_folder"], "report.html").read_text()
    assert graph.invoke(Command(resume=True), THREAD)["answer"]["design"] == answer.design


def test_an_edited_schedule_is_run_and_cannot_be_decided_again():
    graph, state = paused("schedule")
    left, asked = question(state)["replications"], graph.get_state(THREAD).config
    assert (
        "Did you mean 'sobol'" in question(graph.invoke(Command(resume="sobel"), THREAD))["error"]
    )
    state = graph.invoke(Command(resume={"schedule": "sobol:4,ga"}), THREAD)
    assert state["answer"]["schedule"] == f"sobol:4,ga:{left - 4}"
    assert graph.invoke(None, asked)["__interrupt__"]
    with pytest.raises(sw.InputError, match="already gone on with another decision"):
        graph.invoke(Command(resume="pso"), THREAD)


def test_a_person_may_name_a_finalist_that_the_search_never_tried():
    graph, state = paused("finalists")
    outside = {"finalists": [{"staff": 2, "rooms": 0}]}
    assert "Finalist 1" in question(graph.invoke(Command(resume=outside), THREAD))["error"]
    mine = {"staff": 0.9, "rooms": 0.9}
    state = graph.invoke(Command(resume=mine), THREAD)
    assert state["answer"]["design"] == mine
    assert "A person edited the finalists in this run." in state["answer"]["notes"]


def test_the_interrupt_reaches_a_parent():
    class State(TypedDict, total=False):
        answer: dict

    study = sw.study_graph(clinic, SPACE, **STUDY, pause_at="schedule")
    parent = StateGraph(State).add_node("study", study).add_edge(START, "study")
    parent = parent.compile(checkpointer=InMemorySaver())
    assert question(parent.invoke({}, THREAD))["schedule"].startswith("random:")
    assert "error" in question(parent.invoke(Command(resume="nothing"), THREAD))
    assert parent.invoke(Command(resume="sobol"), THREAD)["answer"]["schedule"].startswith("sobol")


def test_wrong_stops_and_roles_are_refused_with_the_right_names():
    with pytest.raises(sw.InputError, match="Did you mean 'skeleton'"):
        sw.study_graph(clinic, SPACE, **STUDY, pause_at="skelton")
    with pytest.raises(sw.InputError, match="needs a checkpointer"):
        sw.study_graph(clinic, SPACE, **STUDY, pause_at="skeleton").invoke({})
    with pytest.raises(sw.InputError, match="Did you mean 'cause_finder'"):
        sw.study_graph(clinic, SPACE, **STUDY, roles={"cause finder": len})
    with pytest.raises(sw.InputError, match="function of one dict"):
        sw.study_graph(clinic, SPACE, **STUDY, roles={"planner": lambda: None})


def effects(request):
    return {"effects": [name for name, causes in CAUSES.items() if request["cause"] in causes]}


async def effects_later(request):
    return effects(request)


def effects_graph():
    class State(TypedDict, total=False):
        cause: str
        effects: list

    return StateGraph(State).add_node("find", effects).add_edge(START, "find").compile()


@pytest.mark.parametrize(
    "finder", [effects, effects_later, RunnableLambda(effects_later), effects_graph()]
)
def test_a_function_a_runnable_or_a_graph_finds_the_causes(finder):
    graph = sw.discovery_graph(SPACE, minimize="cost", roles={"cause_finder": finder})
    skeleton = graph.invoke({"history": history(12)})["skeleton"]
    assert skeleton["causes"] == CAUSES
    assert skeleton["source"].startswith("user:")


def test_discovery_shows_its_steps_and_asks_nothing_twice_after_a_bad_reply():
    def finder(request):
        asked.append(request["cause"])
        return ["wiat"] if len(asked) == 2 else effects(request)

    asked, roles = [], {"cause_finder": finder}
    graph = sw.discovery_graph(
        SPACE, minimize="cost", outputs=["wait"], roles=roles, checkpointer=InMemorySaver()
    )
    with pytest.raises(sw.InputError, match=r"returned \['wiat'\].*Did you mean 'wait'"):
        graph.invoke({}, THREAD)
    steps = [name for update in graph.stream(None, THREAD) for name in update]
    assert steps == ["expand", "insert", "expand", "insert", "finish", "write_formulas", "publish"]
    assert asked == ["staff", "rooms", "rooms", "wait"]


def test_a_models_calls_are_events_and_its_key_is_in_no_checkpoint():
    class Keyed(FakeListChatModel):
        api_key: str = "held-0nly-by-th3-0bject-4815162342"

    model, saver = Keyed(responses=['{"internals": [], "effects": ["cost"]}']), InMemorySaver()
    graph = sw.discovery_graph(SPACE, minimize="cost", model=model, checkpointer=saver)
    events = list(graph.stream({}, THREAD, stream_mode="custom"))
    calls = [event["role"] for event in events if event["type"] == "model_call"]
    assert calls[:3] == ["variable extractor", "cause finder", "cause finder"]
    assert model.api_key not in repr([events, saver.storage, saver.writes, saver.blobs])


def test_a_users_planner_and_judge_plan_the_schedule(short_rehearsals):
    def my_planner(request):
        asked.append(request["current"])
        return f"sobol:5,ga:{request['budget'] - 5}"

    def judge(request):
        judged.append(request["a"]["schedule"])
        return "a"

    asked, judged = [], []
    roles = {"planner": my_planner, "judge": judge, "baseline_picker": lambda request: ["ga"]}
    graph = sw.planning_graph(SPACE, minimize="cost", budget=24, roles=roles)
    with pytest.raises(sw.InputError, match="needs 10 usable rows"):
        graph.invoke({})
    plan = graph.invoke({"history": history(16)})["plan"]
    assert plan["planner"] == "user:my_planner"
    assert asked[0] is None
    assert asked[1]["schedule"].startswith("sobol:5,ga:")
    assert len(judged) == 1


def test_a_users_agent_is_labelled_journalled_and_needed_to_resume():
    def my_baker(request):
        asked.append(request["name"])
        return {"price": request["actions"]["price"]["high"] / 3 + request["design"]["tax"]}

    def stop(event):
        if event.get("done") == 10:
            raise KeyboardInterrupt

    asked, world, roles = [], bakery(rule=None), {"baker": my_baker}
    with pytest.raises(KeyboardInterrupt):
        sw.optimize(world, budget=40, roles=roles, out="run", progress=stop)
    with pytest.raises(sw.InputError, match="began with your own baker"):
        sw.resume("run", world)
    answer = sw.resume("run", world, roles=roles)
    assert answer.agents.by == {"rule": answer.evaluations, "user:my_baker": len(asked)}
    assert len(asked) == 2 * answer.evaluations
    assert sw.replay("run", world).design == answer.design


def test_a_round_has_a_node_for_each_agent_and_a_thread_plays_round_after_round():
    def raise_price(request):
        return request["last"]["action"]["price"] + 1

    roles = {"baker_2": raise_price}
    graph = sw.round_graph(bakery(), roles=roles, checkpointer=InMemorySaver())
    assert {"baker_1", "baker_2", "town"} <= graph.get_graph().nodes.keys()
    first = graph.invoke({"design": {"tax": 4}}, THREAD)
    graph.invoke({}, THREAD, interrupt_before=["town"])
    second = graph.invoke(None, THREAD)
    assert first["outputs"] == {"revenue": 4 * (8 - 1)}
    assert second["outputs"] == {"revenue": 4 * (8 - 2)}
    assert [move["by"] for move in second["moves"].values()] == ["rule", "user:raise_price", "rule"]
    alone = sw.round_graph(bakery(), roles=roles)
    assert alone.invoke({"design": {"tax": 4}, "world_state": first["world_state"]}) == second
    with pytest.raises(sw.InputError, match="Did you mean 'tax'"):
        alone.invoke({"design": {"taxx": 1}})


def test_people_play_agents_of_a_round_through_interrupts():
    roles = {"seller": lambda request: interrupt(request["name"])}
    graph = sw.round_graph(market(), roles=roles, checkpointer=InMemorySaver())
    prices = {"seller_1": 2, "seller_2": 4}
    questions = graph.invoke({}, THREAD)["__interrupt__"]
    replies = {question.id: {"price": prices[question.value]} for question in questions}
    moves = graph.invoke(Command(resume=replies), THREAD)["moves"]
    assert {name: moves[name]["action"]["price"] for name in prices} == prices
    with pytest.raises(sw.SimulatorError, match=r"use simwright\.round_graph"):
        sw.optimize(market(), roles=roles, budget=10, method="random")


def test_a_graph_that_the_command_line_cannot_resume_gives_its_own_advice():
    model = {"chat_model": FakeListChatModel(responses=["No."]), "max_calls": 1}
    discovery = sw.discovery_graph({"x": sw.Real(0, 1)}, minimize="y", outputs=["z"], model=model)
    for graph, given in [
        (sw.round_graph(market(), model=model), {}),
        (discovery, {"description": "A"}),
    ]:
        with pytest.raises(sw.RunPaused, match="build the graph with max_calls = N in its model"):
            graph.invoke(given)

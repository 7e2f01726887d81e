"""Agents' tools, and the user's own LangGraph agents. Every model here is scripted."""

import base64
import json
import operator
import signal
import threading
from functools import partial
from pathlib import Path
from typing import Annotated, Literal, TypedDict

import pytest
from langchain_core.language_models.fake_chat_models import FakeListChatModel
from langchain_core.tools import tool
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.graph import START, MessagesState, StateGraph
from langgraph.prebuilt import ToolNode, tools_condition

import simwright as sw
from simwright.prompts.loader import SHIPPED
from support.commands import without_report
from support.forking import start_forked
from support.scripted_server import ScriptedServer, tool_calls, tools_rejected
from support.shops import Shopkeeper, cost_of, logged, own_agent, play_or_resume, shops, use_tools


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with without_report():
        yield


def calls_in(played, move=0):
    return json.loads(played.transcript()["tools"][move])


def endpoint(server, **keys):
    return {"name": "scripted", "base_url": server.url, **keys}


def test_a_model_sees_each_result_and_error_and_the_transcript_has_them():
    @tool
    def forecast(days: int) -> str:
        """Tell the weather."""
        return "{{ 7 * 7 }} sunny"

    def stock(shelf: Literal["top", "low"], scene, view: sw.View) -> dict:
        """Count the loaves."""
        return {view.name: scene.environment["stock"]}

    asked = [("stock", {"shelf": "top"}), ("forecast", {"days": 2}), ("cost_of", {"item": "gold"})]
    asked += [("stock", {"shelf": "mid"}), ("stok", {}), ("stock", '{"shelf": ')]
    with ScriptedServer([tool_calls(*asked), {"price": 3}]) as server:
        played = sw.play(shops(tools=[stock, forecast, cost_of]), rounds=1, model=endpoint(server))
    offered = server.requests[0]["tools"][0]["function"]
    assert (offered["description"], [*offered["parameters"]["properties"]]) == (
        "Count the loaves.",
        ["shelf"],
    )
    seen = [json.loads(message["content"]) for message in server.requests[1]["messages"][2:]]
    assert seen[:3] == [
        {"result": {"shop": 7}},
        {"result": "{{ 7 * 7 }} sunny"},
        {"error": "KeyError: 'gold'"},
    ]
    for outcome, words in zip(seen[3:], ("'top' or 'low'", "mean 'stock'", "JSON"), strict=True):
        assert words in outcome["error"]
    assert calls_in(played)[0] == {"tool": "stock", "arguments": {"shelf": "top"}} | seen[0]
    assert (played.agents.tool_calls, played.agents.tool_errors, played.model_calls) == (6, 4, 2)
    assert played.outputs["price"].mean == 3
    assert "6 tool calls, of which 4 failed." in sw.summarize(played)


def test_a_server_without_tools_gets_them_as_text_and_the_run_replays():
    call = {"tool": "cost_of", "arguments": {"item": "flour"}}
    with ScriptedServer([tools_rejected(), call, {"price": 4}]) as server:
        played = sw.play(shops(), rounds=1, model=endpoint(server), out="run")
    assert 'gave {"result": 2.0}' in server.requests[-1]["messages"][0]["content"]
    assert sw.replay("run", shops()).outputs == played.outputs
    assert logged() == ["cost_of flour 0"]


def test_a_model_that_keeps_calling_is_asked_for_its_answer_at_the_cap():
    played = sw.play(shops(max_tool_calls=3), rounds=1, model=Shopkeeper(items=("flour",) * 99))
    assert (played.agents.tool_calls, played.model_calls, played.agents.fallen_back) == (3, 4, 0)
    assert int(played.outputs["price"].mean) == 6


def test_a_rule_s_tools_are_not_called_in_the_trial_round_or_in_a_replay():
    sw.play(shops(rule=use_tools), rounds=3, out="run")
    sw.replay("run", shops(rule=use_tools))
    assert len(logged()) == 6


def test_a_rule_cannot_swallow_a_pause():
    def careful(view, rng):
        try:
            return {"price": view.tools["cost_of"](item="flour")}
        except Exception:  # noqa: BLE001
            return {"price": 9}

    world = shops(rule=careful)
    assert sw.play(world, rounds=3, model={"max_calls": 2}, out="run").status == "paused"
    assert [*sw.resume("run", world, model={"max_calls": 3}).transcript()["action.price"]] == [
        2
    ] * 3


@pytest.mark.parametrize("cap", [3, 4])
@pytest.mark.parametrize("own", [False, True])
def test_calls_of_tools_and_models_share_the_cap_and_none_is_repeated_after_it(own, cap):
    roles = {"roles": {"shop": own_agent()}} if own else {}
    model = {} if own else {"chat_model": Shopkeeper()}
    model |= {"input_price": 1000, "output_price": 0}
    paused = sw.play(shops(), rounds=2, out="run", model=model | {"max_calls": cap}, **roles)
    assert (paused.status, len(logged())) == ("paused", cap)
    assert f"2 model calls and {cap - 2} tool call" in paused.message
    played = sw.resume("run", shops(), model=model | {"max_calls": 10}, **roles)
    assert (played.status, played.model_calls, played.agents.tool_calls) == ("finished", 6, 4)
    assert played.cost == pytest.approx(0.6)
    assert len(logged()) == len({*logged()}) == 10
    assert [call["result"] for call in calls_in(played)] in ([2.0, 0.5], ["2.0", "0.5"])


@pytest.mark.parametrize("player", ["model", "own"])
def test_a_kill_in_mid_tool_gives_the_same_result_and_repeats_no_call(player):
    whole = play_or_resume(player, "whole")
    paid = logged()
    Path("calls.log").unlink()
    Path("die").write_text("8")
    process = start_forked(play_or_resume, player, "run")
    process.join(120)
    assert process.exitcode == -signal.SIGKILL
    assert logged("begin")[-1].startswith("cost_of yeast")
    resumed = play_or_resume(player, "run")
    assert logged() == paid
    assert resumed == whole
    assert resumed.transcript().equals(whole.transcript())


def test_an_own_agent_sees_the_error_of_a_tool_that_ended_its_graph():
    agent = own_agent(Shopkeeper(items=("flour", "gold", "yeast")))
    played = sw.play(shops(), rounds=1, roles={"shop": agent}, out="run")
    move = played.transcript().iloc[0]
    assert (move["reason"], move["by"]) == ("1 errors", "user:keeper")
    assert 2.5 <= move["action.price"] < 3.5
    assert (played.agents.tool_calls, played.agents.tool_errors) == (3, 1)
    assert calls_in(played)[1]["error"] == "KeyError: 'gold'"
    assert sw.replay("run", shops()).outputs == played.outputs


def test_own_agents_may_have_async_tools_decide_at_once_and_get_an_edited_prompt():
    from langchain.agents import create_agent

    together = threading.Barrier(2, timeout=60)

    async def cost_of(item: str, order: int) -> float:
        """Look up what an item costs."""
        together.wait()
        return 1.5

    Path("words").mkdir()
    Path("words/agent.jinja").write_text(SHIPPED.texts["agent"] + "Be brief.")
    agent = create_agent(Shopkeeper(), tools=[cost_of])
    keys = {"roles": {"shop": agent}, "model": {"concurrency": 2}, "prompts": "words"}
    played = sw.play(shops(2), rounds=1, **keys)
    assert (played.agents.tool_calls, played.agents.tool_errors) == (4, 0)
    assert "overrides these prompts: agent" in played.notes[0]


def test_an_own_agent_that_keeps_calling_repeats_its_last_action():
    agent = own_agent(Shopkeeper(items=("flour",) * 99))
    played = sw.play(shops(max_tool_calls=2), rounds=1, roles={"shop": agent})
    assert (played.agents.tool_calls, played.agents.fallen_back) == (2, 1)
    assert "within its 2 tool calls" in played.transcript()["fallback"][0]


def test_an_own_agent_s_unusable_reply_is_repaired_and_it_remembers_nothing_itself():
    model, prompts = FakeListChatModel(responses=["Let me think.", '{"price": 4}']), []

    def talk(state):
        prompts.append(state["messages"])
        return {"messages": [model.invoke(state["messages"])]}

    graph = (
        StateGraph(MessagesState).add_node(talk).add_edge(START, "talk").compile(InMemorySaver())
    )
    personas = [{"name": "Kim", "text": "You never haggle."}]
    played = sw.play(shops(), rounds=2, roles={"shop": graph}, personas=personas)
    assert (played.outputs["price"].mean, played.model_calls, played.notes[1:]) == (4, 4, [])
    assert [*map(len, prompts)] == [1] * 4
    assert "You never haggle." in prompts[0][0].text
    assert "could not be used: it holds no JSON object." in prompts[1][0].text


def test_a_graph_inside_a_function_goes_on_from_its_last_step():
    class State(TypedDict):
        messages: Annotated[list, operator.add]

    def think(state):
        return {"messages": [Shopkeeper().invoke(state["messages"])]}

    graph = StateGraph(State).add_node(think).add_node("tools", ToolNode([cost_of]))
    graph.add_edge(START, "think").add_conditional_edges("think", tools_condition)
    agent = graph.add_edge("tools", "think").compile()

    def decide(request):
        from langchain_core.messages import HumanMessage

        return agent.invoke({"messages": [HumanMessage(str(request["sees"]))]})["messages"][-1]

    keys = {"roles": {"shop": decide}}
    assert sw.play(shops(), rounds=1, out="run", model={"max_calls": 3}, **keys).status == "paused"
    assert sw.resume("run", shops(), model={"max_calls": 5}, **keys).status == "finished"
    assert len(logged()) == 5


def test_a_key_in_a_tool_s_result_reaches_no_file(monkeypatch):
    from langchain.agents import create_agent

    monkeypatch.setenv("SHOP_API_KEY", key := "sk-Zq81hTw02LmXc77Rb5aV")

    def cost_of(item: str, order: int) -> str:
        """Look up what an item costs."""
        return f"2.0, fetched with {key}"

    sw.play(shops(tools=[cost_of]), rounds=1, model=Shopkeeper(), out="model")
    agent = create_agent(Shopkeeper(), tools=[cost_of])
    keys = {"roles": {"shop": agent}, "model": {"max_calls": 4}}
    paused = sw.play(shops(), rounds=1, out="own", **keys)
    assert not any(key.encode() in path.read_bytes() for path in Path().glob("*/*"))
    log = paused.run._stored.journal.get("agent checkpoints", "play/0/shop/attempt/0")["log"]
    assert not any(key.encode() in base64.b64decode(data) for *_, data in log)


def untyped(item): ...
def starred(*items: str): ...
def opaque(path: InMemorySaver): ...


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"tools": cost_of}, "tools must be a list"),
        ({"tools": ["os.system"]}, "Give typed Python functions"),
        ({"tools": [lambda: 1]}, "no name that a model can call"),
        ({"tools": [untyped]}, "no type for its parameter item"),
        ({"tools": [starred]}, "cannot give by name"),
        ({"tools": [opaque]}, "whose type cannot be used"),
        ({"tools": [cost_of, partial(cost_of, order=1)]}, "two tools are named cost_of"),
        ({"max_tool_calls": -1}, "max_tool_calls is -1"),
    ],
)
def test_a_tool_that_cannot_be_offered_is_refused(keys, message):
    with pytest.raises(sw.InputError, match=f"role 'shop': .*{message}"):
        shops(**keys)


def test_a_persona_cannot_add_a_tool():
    Path("kim.toml").write_text('tools = ["cost_of"]')
    with pytest.raises(sw.InputError, match=r"kim\.toml.*tools"):
        sw.play(shops(tools=[]), personas="kim.toml", model=Shopkeeper())

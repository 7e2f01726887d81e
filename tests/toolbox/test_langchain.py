"""`study_tools` in a user's own graph."""

import asyncio

import pytest
from langchain_core.messages import AIMessage
from langchain_core.utils.function_calling import convert_to_openai_tool
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.graph import START, MessagesState, StateGraph
from langgraph.prebuilt import ToolNode
from langgraph.types import Command, interrupt

import simwright as sw


def called(name, **arguments):
    return {"name": name, "args": arguments, "id": "call-1", "type": "tool_call"}


def by_name(folder, **keys):
    return {tool.name: tool for tool in sw.study_tools(folder, **keys)}


def test_a_graph_waits_for_a_yes_and_pays_once(user):
    tools = sw.study_tools(user.folder, approve=lambda approval: interrupt(approval.text))
    builder = StateGraph(MessagesState).add_node("tools", ToolNode(tools))
    graph = builder.add_edge(START, "tools").compile(checkpointer=InMemorySaver())
    asked = {"messages": [AIMessage("", tool_calls=[called("start_run")])]}
    config = {"configurable": {"thread_id": "1"}}
    assert "clinic.py" in graph.invoke(asked, config)["__interrupt__"][0].value
    assert not (user.folder / "imported.log").exists()
    reply = graph.invoke(Command(resume="Yes."), config)["messages"][-1]
    assert reply.artifact["status"] == "finished"
    again = asyncio.run(graph.ainvoke(asked, {"configurable": {"thread_id": "2"}}))
    assert again["messages"][-1].content == reply.content
    assert len(user.calls) == 80


@pytest.mark.parametrize("approve", [None, lambda approval: False, lambda approval: "no"])
def test_nothing_is_spent_without_a_yes(user, approve):
    tools = by_name(user.folder, approve=approve, simulators=["clinic.py"])
    reply = tools["start_run"].invoke(called("start_run"))
    assert reply.status == "error"
    assert "Budget 80" in reply.content
    assert "Amended" in tools["amend_study"].invoke({"method": "ga"})
    assert not user.calls


def waiting_graph(folder):
    tools = sw.study_tools(
        folder, approve=lambda approval: interrupt(approval.text), simulators=["clinic.py"]
    )
    builder = StateGraph(MessagesState).add_node("tools", ToolNode(tools))
    graph = builder.add_edge(START, "tools").compile(checkpointer=InMemorySaver())
    return graph.with_config(configurable={"thread_id": "1"})


@pytest.mark.parametrize("answer", ["yes, but with half the budget", {"ok": 1}])
def test_an_unclear_answer_spends_nothing_and_reaches_the_model(user, answer):
    graph = waiting_graph(user.folder)
    graph.invoke({"messages": [AIMessage("", tool_calls=[called("start_run")])]})
    state = graph.invoke(Command(resume=answer))
    assert repr(answer) in state["messages"][-1].content
    assert "__interrupt__" not in state
    assert not user.calls


def test_a_yes_to_one_call_pays_for_no_other_call_of_the_same_reply(user):
    design = {"nurses": 5, "doctors": 3}
    calls = [
        called("evaluate_design", design=design, replications=count) | {"id": str(count)}
        for count in (3, 5)
    ]
    graph = waiting_graph(user.folder)
    asked = graph.invoke({"messages": [AIMessage("", tool_calls=calls)]})["__interrupt__"][0].value
    replies = graph.invoke(Command(resume="yes"))["messages"][1:]
    assert f"spends {len(user.calls)} replications" in asked
    assert sorted(reply.status for reply in replies) == ["error", "success"]


def test_a_model_is_shown_every_field_and_told_of_its_slips(user):
    tools = by_name(user.folder)
    assert len(tools) == 21
    for tool in tools.values():
        function = convert_to_openai_tool(tool)["function"]
        assert function["description"]
        assert all(own["description"] for own in function["parameters"]["properties"].values())
    reply = tools["start_run"].invoke(called("start_run", studdy="clinic"))
    assert reply.status == "error"
    assert "Did you mean 'study'" in reply.content

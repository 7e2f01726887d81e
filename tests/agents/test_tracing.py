"""The environment alone traces the user's code and none of Simwright's. A config traces it all."""

import asyncio
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import langsmith
import pytest
from langchain_core.language_models import FakeListChatModel
from langchain_core.runnables import RunnableLambda
from langsmith.utils import get_env_var

import simwright as sw
from support.call_log import CallLog
from support.scripted_server import ScriptedServer
from support.small_world import market, scripted_agent

MOVE = json.dumps({"price": 3, "amount": 2, "reason": "scripted"})
SMALL = {"budget": 5, "confirm": 2, "method": "random"}


@pytest.fixture
def traces(monkeypatch):
    """Switches tracing on, to a local stand-in for LangSmith. Returns what that has received."""
    received = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            received.append(self.rfile.read(int(self.headers["Content-Length"])).decode())
            self.send_response(202)
            self.end_headers()

        do_PATCH = do_POST

        def log_message(self, *arguments):
            """Keep the tests' output clean."""

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}"
        client = langsmith.Client(address, api_key="made-up", auto_batch_tracing=False, info={})
        monkeypatch.setattr("langsmith.run_trees._CLIENT", client)
        monkeypatch.setenv("LANGSMITH_ENDPOINT", address)
        monkeypatch.setenv("LANGSMITH_TRACING", "true")
        get_env_var.cache_clear()
        yield received
        get_env_var.cache_clear()
        server.shutdown()


def names(traces):
    return {json.loads(body).get("name") for body in traces}


def play(**keys):
    return sw.optimize(market(), model=FakeListChatModel(responses=[MOVE]), **SMALL, **keys)


def test_the_environment_alone_traces_no_graph_and_no_model_call(traces):
    assert play().model_calls == 15
    assert not traces


def test_no_way_of_calling_a_graph_or_a_tool_stands_for_a_config(traces, tmp_path):
    async def call_async():
        assert [event async for event in graph.astream_events({})]
        await graph.abatch([{}])
        await tool.ainvoke({"evaluations": 1})

    study = (lambda design, seed: design["x"], {"x": sw.Real(0, 1)})
    graph = sw.study_graph(*study, minimize="y", **SMALL)
    tools = sw.optimizer_tools(*study, minimize="y", budget=20)
    tool = next(tool for tool in tools if tool.name == "run_random")
    graph.batch([{}, {}])
    tool.invoke({"evaluations": 1})
    asyncio.run(call_async())
    next(tool for tool in sw.study_tools(tmp_path) if tool.name == "list_methods").invoke({})
    chat = sw.chat_graph(workspace=tmp_path, model=FakeListChatModel(responses=["Hello."]))
    assert chat.invoke({"messages": [("user", "hi")]})["messages"][-1].text == "Hello."
    assert not traces
    graph.with_config(tags=["pilot"]).batch([{}])
    tool.invoke({"evaluations": 1}, {"tags": ["pilot"]})
    assert names(traces) >= {"study", "run_random"}


def test_the_environment_still_traces_the_users_simulator(traces):
    step = RunnableLambda(lambda design: design["x"], name="my_step")
    sw.optimize(
        lambda design, seed: step.invoke(design), {"x": sw.Real(0, 1)}, minimize="y", **SMALL
    )
    assert names(traces) == {"my_step"}


def test_the_environment_still_traces_the_users_world(traces):
    scored, world = [], market()
    step = RunnableLambda(lambda number: scored.append(number) or {"revenue": 1.0}, name="my_step")
    keys = {"roles": world.roles, "variables": world.variables, "environment": world.environment}
    world = sw.World(**keys, score=lambda scene: step.invoke(0), objective="revenue")
    sw.optimize(world, model=FakeListChatModel(responses=[MOVE]), **SMALL)
    assert names(traces) == {"my_step"}
    assert len({json.loads(body)["id"] for body in traces}) == len(scored) > SMALL["budget"]


@pytest.mark.parametrize(
    "start",
    [lambda: play(config={"tags": ["pilot"]}), lambda: RunnableLambda(lambda _: play()).invoke(0)],
    ids=["config", "parent"],
)
def test_a_config_or_a_parent_has_the_graphs_and_the_calls_traced(traces, start):
    start()
    assert names(traces) >= {"FakeListChatModel", "seller_1", "search"}


def test_callbacks_get_one_start_and_one_end_for_each_call_in_any_thread():
    log = CallLog()
    config = {"callbacks": [log], "tags": ["pilot"], "metadata": {"team": "ops"}}
    with ScriptedServer(scripted_agent) as server:
        agents = {"buyer": FakeListChatModel(responses=[MOVE])}
        model = {"name": "scripted", "base_url": server.url}
        answer = sw.optimize(market(), model=model, agents=agents, config=config, **SMALL)
    assert len(log.starts) == len(log.ends) == len(set(log.ends)) == answer.model_calls == 15
    assert all("pilot" in tags and metadata["team"] == "ops" for tags, metadata in log.starts)
    assert len({metadata["simwright_key"] for _, metadata in log.starts}) == 15

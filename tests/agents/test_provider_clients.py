"""LangChain's own models for OpenAI, Anthropic and Ollama, each against a server of its shape."""

import json
import random
from collections import Counter

import pytest
from langchain.chat_models import init_chat_model
from pydantic import BaseModel

import simwright as sw
from simwright.agents.models.client import ModelClient, UnusableReply
from simwright.agents.models.transport import Dialogue
from simwright.core.contract import CallContext
from simwright.core.errors import RunPaused
from simwright.core.model_settings import ModelSettings
from simwright.graphs.search.effort import EFFORTS, PlanningEffort, PlanningLoop
from support import scripted_server as script
from support.memory_records import MemoryRecords
from support.scripted_server import ScriptedServer
from support.small_world import market

pytestmark = pytest.mark.integration

KEY = "made-up-4-this-test-0123456789"
PLACE = CallContext("here", 0)
# Each role reads its own fields from this reply.
REPLY = {
    "price": 3,
    "amount": 2,
    "reason": "scripted",
    "methods": ["random"],
    "nodes": [{"name": "cost", "formula": "10 + 10 * (a - 0.3) ** 2"}],
    "stages": [{"method": "sobol", "evaluations": 1}],
}


class Bid(BaseModel):
    amount: int


@pytest.fixture(params=["openai", "anthropic", "ollama"])
def provider(request):
    return request.param


def model_at(server, provider, **options):
    address = server.url if provider == "openai" else server.url.removesuffix("/v1")
    headers = {"client_kwargs": {"headers": {"Authorization": f"Bearer {KEY}"}}}
    options |= headers if provider == "ollama" else {"api_key": KEY}
    return init_chat_model(f"{provider}:scripted", base_url=address, **options)


def client_of(model, **keys):
    return ModelClient(ModelSettings(chat_model=model, retry_wait=0, **keys), MemoryRecords())


def ask(client):
    return client.ask("Bid.", Bid, PLACE, role="bidder").amount


def test_each_plans_a_study(provider, slow_simulator, monkeypatch):
    loop = PlanningLoop(1, 1, 1)
    monkeypatch.setitem(EFFORTS, "quick", PlanningEffort(1, 4, 4, 2, loop, 0, loop))

    def bowl(design, seed):
        return random.Random(seed).gauss(10, 0.02) + 10 * (design["a"] - 0.3) ** 2

    history = [{"a": i / 30, "cost": bowl({"a": i / 30}, i)} for i in range(30)]
    with ScriptedServer(lambda body: REPLY) as server:
        answer = sw.optimize(
            bowl,
            {"a": sw.Real(0, 1)},
            minimize="cost",
            budget=24,
            confirm=4,
            history=history,
            causes={"cost": ["a"]},
            model=model_at(server, provider),
        )
    assert (answer.status, answer.planner, answer.fallbacks) == ("finished", "scripted", 0)
    assert answer.model_calls == len(server.requests) > 1


def test_each_plays_the_agents_of_a_world(provider):
    with ScriptedServer(lambda body: REPLY) as server:
        model = {"chat_model": model_at(server, provider), "input_price": 1e3, "output_price": 1e4}
        answer = sw.optimize(market(), model=model, budget=6, confirm=2, method="random")
    assert (answer.status, answer.model_calls, answer.fallbacks) == ("finished", 18, 0)
    assert answer.cost == pytest.approx(18 * (10 * 1e3 + 5 * 1e4) / 1e6)


def test_each_holds_a_chat_with_a_tool_call(provider, tmp_path):
    def assistant(body):
        if body["messages"][-1]["role"] == "tool":
            return "There are no runs yet."
        reply = script.tool_calls(("list_runs", {}))
        reply.body["choices"][0]["message"]["reasoning_content"] = "I should look."
        return reply

    with ScriptedServer(assistant) as server:
        graph = sw.chat_graph(workspace=tmp_path, model=model_at(server, provider))
        state = graph.invoke({"messages": [("user", "What have I run?")]})
    assert state["messages"][-1].text == "There are no runs yet."
    assert ["tools" in body for body in server.requests] == [True, True]
    if provider == "anthropic":
        thinking = {"type": "thinking", "thinking": "I should look.", "signature": "signed"}
        assert server.requests[1]["sent"]["messages"][1]["content"][0] == thinking


def test_a_wrong_key_pauses_at_once_and_is_not_shown(provider):
    with ScriptedServer(lambda body: script.unauthorised(f"{KEY} is wrong")) as server:
        with pytest.raises(RunPaused, match=r"\[key\] is wrong.*Check the API key"):
            ask(client_of(model_at(server, provider)))
        assert len(server.requests) == 1


def test_an_outage_pauses_and_the_clients_retries_do_not_multiply(provider):
    outage = script.error(503, "Overloaded", headers={"retry-after-ms": "1"})
    with ScriptedServer(lambda body: outage) as server:
        with pytest.raises(RunPaused, match="Wait for the endpoint"):
            ask(client_of(model_at(server, provider)))
        assert len(server.requests) == (5 if provider == "ollama" else 3)


def test_a_cut_reply_is_not_used_and_a_cap_limits_each_reply(provider):
    with ScriptedServer([script.cut_reply('{"amount": 1}'), {"amount": 12}]) as server:
        model = model_at(server, provider).with_retry().with_config(tags=["mine"])
        assert ask(client_of(model, max_tokens=9000, temperature=0.5)) == 12
    body = server.requests[0].get("sent", server.requests[0])
    sampling = body.get("options") or body
    limits = [sampling.get(name) for name in ("max_tokens", "max_completion_tokens", "num_predict")]
    assert Counter(limits) == {2000: 1, None: 2}
    assert sampling["temperature"] == 0.5


@pytest.mark.parametrize("provider", ["openai", "anthropic"])
def test_a_refusal_is_one_unusable_reply(provider):
    with (
        ScriptedServer([script.completion("", "content_filter")]) as server,
        pytest.raises(UnusableReply, match="refused"),
    ):
        ask(client_of(model_at(server, provider)))


def test_ollama_is_asked_for_a_context_that_holds_the_prompt():
    with ScriptedServer(lambda body: "Hello.") as server:
        for text in ("Hi.", "Many words. " * 2000):
            dialogue = Dialogue([{"role": "user", "content": text}])
            client_of(model_at(server, "ollama")).converse(dialogue, PLACE, role="chat")
    assert [body["sent"]["options"].get("num_ctx") for body in server.requests] == [None, 16384]


def test_a_model_that_the_config_chooses_is_called():
    with ScriptedServer([{"amount": 7}]) as server:
        assert ask(client_of(model_at(server, "openai", configurable_fields=["model"]))) == 7
    assert KEY not in json.dumps(server.requests)

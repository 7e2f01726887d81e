"""Where providers depart from OpenAI's protocol. Each server here answers as its provider does.

Gemini's count of thinking and OpenRouter's failures within a reply are in `test_billing.py`.
"""

import json
from dataclasses import dataclass

import pytest
from pydantic import BaseModel, Field, ValidationError

from simwright.agents.models.client import ModelClient, UnusableReply
from simwright.agents.models.tracing import tracing_scope
from simwright.agents.roles.chat import ChatMessage, ChatView, ModelChat, ToolResult
from simwright.core.contract import CallContext
from simwright.core.errors import RunPaused
from simwright.core.model_settings import ModelSettings
from simwright.core.usage import model_usage
from support.call_log import CallLog
from support.memory_records import MemoryRecords
from support.scripted_server import (
    Response,
    ScriptedServer,
    completion,
    cut_reply,
    error,
    schema_rejected,
    tool_calls,
)

BID = {"amount": 3}


class Bid(BaseModel):
    amount: int


class Nothing(BaseModel):
    pass


@dataclass
class Tool:
    description: str = "Shows the runs."
    name: str = "status"
    arguments: type = Nothing


def client_at(server, records=None, **settings):
    return ModelClient(server.settings(**settings), records or MemoryRecords())


def ask(client, place="here", prompt="Bid."):
    return client.ask(prompt, Bid, CallContext(place, 0), role="bidder").amount


def decide(client, place, *later, tool=None, on_text=None):
    view = ChatView("No runs.", [ChatMessage("user", "How is it going?"), *later])
    return ModelChat(client, {"status": tool or Tool()}, on_text)(view, CallContext(place, 0))


def with_message(response, **fields):
    response.body["choices"][0]["message"] |= fields
    return response


def limits(server, name="max_tokens"):
    return [body.get(name) for body in server.requests]


def test_a_reasoning_model_gets_a_higher_limit_after_one_empty_reply_and_keeps_it():
    def thinker(body):
        return BID if body["max_tokens"] > 5000 else completion(None, "length", usage=(10, 2000))

    records = MemoryRecords()
    with ScriptedServer(thinker) as server:
        assert [ask(client_at(server, records, repairs=0), place) for place in "ab"] == [3, 3]
    assert limits(server) == [2000, 16_000, 16_000]


def test_thinking_that_uses_up_the_highest_limit_pauses():
    with (
        ScriptedServer(lambda body: cut_reply(None)) as server,
        pytest.raises(RunPaused, match="Raise reply_tokens"),
    ):
        ask(client_at(server))
    assert limits(server) == [2000, 16_000, 32_000]


def test_a_higher_limit_must_fit_within_the_caps():
    with (
        ScriptedServer([cut_reply(None)]) as server,
        pytest.raises(RunPaused, match="max_tokens is 9000"),
    ):
        ask(client_at(server, max_tokens=9000))


@pytest.mark.parametrize("on_text", [None, [].append])
def test_deepseek_gets_its_reasoning_back_with_each_tool_call(on_text):
    def deepseek(body):
        replies = [message for message in body["messages"] if message["role"] == "assistant"]
        if any("reasoning_content" not in message for message in replies):
            return error(400, "The reasoning_content in the thinking mode must be passed back.")
        if not replies:
            return with_message(tool_calls(("status", {})), reasoning_content="I should look.")
        return "There are no runs."

    records = MemoryRecords()
    with ScriptedServer(deepseek, streams=False) as server:
        (call,) = decide(client_at(server, records), "first", on_text=on_text).calls
        turn = [ChatMessage("model", "", [ToolResult(call, "done", "No runs.")])]
        assert decide(client_at(server, records), "second", *turn).words == "There are no runs."
        assert server.requests[1]["messages"][2]["reasoning_content"] == "I should look."
        assert len(server.requests) == 2
        # A conversation that began with another model has no reasoning to send.
        plain = [ChatMessage("model", "Hello."), ChatMessage("user", "And now?")]
        assert decide(client_at(server, records), "third", *plain).words == "There are no runs."


def test_gemini_gets_its_thought_signature_back():
    signed, extra = tool_calls(("status", {})), {"google": {"thought_signature": "c2lnbmVk"}}
    signed.body["choices"][0]["message"]["tool_calls"][0]["extra_content"] = extra
    with ScriptedServer([signed, "Done."]) as server:
        client = client_at(server)
        (call,) = decide(client, "first", on_text=[].append).calls
        decide(client, "second", ChatMessage("model", "", [ToolResult(call, "done", "None.")]))
    assert server.requests[1]["messages"][2]["tool_calls"][0]["extra_content"] == extra


def mistral(body):
    if "max_completion_tokens" not in body:
        return BID
    where = ["body", "max_completion_tokens"]
    detail = {"type": "extra_forbidden", "loc": where, "msg": "Extra inputs are not permitted"}
    return Response({"object": "error", "message": {"detail": [detail]}}, 422)


def openai_reasoning(body):
    if "max_tokens" not in body:
        return BID
    return error(400, "Unsupported parameter: 'max_tokens'. Use 'max_completion_tokens' instead.")


@pytest.mark.parametrize(
    ("provider", "stated", "sent"),
    [
        (mistral, None, [2000, 2000]),
        (mistral, "max_completion_tokens", [None, 2000, 2000]),
        (openai_reasoning, None, [2000, None, None]),
    ],
)
def test_the_reply_limit_is_sent_under_a_name_that_the_server_knows(provider, stated, sent):
    records = MemoryRecords()
    with ScriptedServer(provider) as server:
        client = client_at(server, records, reply_tokens_parameter=stated)
        assert [ask(client, place) for place in "ab"] == [3, 3]
    assert limits(server) == sent
    assert limits(server, "max_completion_tokens") == [None if each else 2000 for each in sent]
    assert model_usage(records).calls == 2


def test_geminis_wait_is_read_from_the_body():
    details = [{"@type": "type.googleapis.com/google.rpc.RetryInfo", "retryDelay": "900s"}]
    body = [{"error": {"code": 429, "message": "Quota exceeded. " * 50, "details": details}}]
    with (
        ScriptedServer([Response(json.dumps(body), 429)]) as server,
        pytest.raises(RunPaused, match="a wait of 900 s"),
    ):
        ask(client_at(server))


def test_azures_older_endpoint_gets_its_version_and_its_key(monkeypatch):
    monkeypatch.setenv("MY_KEY", key := "made0up0for0this0test")
    with ScriptedServer([BID], path="/v1/chat/completions?api-version=2024-10-21") as server:
        address = f"{server.url}/?api-version=2024-10-21"
        assert ask(client_at(server, base_url=address, api_key_env="MY_KEY")) == 3
    assert server.headers[0]["api-key"] == key
    with pytest.raises(ValidationError, match="query"):
        ModelSettings(name="m", base_url=f"{address}&api-key=secret")


def ollama(body):
    tokens = len(json.dumps([body["messages"], body.get("tools")])) // 4
    reply = "I forget." if tokens > 4096 else {"tool": "status", "arguments": {}}
    return completion(reply, usage=(2050 if tokens > 4096 else tokens, 5))


def test_tools_that_overflow_ollamas_context_are_named_briefly_from_then_on():
    class Long(BaseModel):
        run: str = Field(description="Many words. " * 2000)

    with ScriptedServer(ollama) as server:
        client = client_at(server)
        decisions = [decide(client, place, tool=Tool(arguments=Long)) for place in "ab"]
    assert [decision.calls[0].name for decision in decisions] == ["status", "status"]
    assert ["tools" in body for body in server.requests] == [True, False, False]


def test_the_answer_to_a_prompt_that_ollama_cut_is_not_used():
    with ScriptedServer(ollama) as server, pytest.raises(UnusableReply, match="OLLAMA_CONTEXT"):
        ask(client_at(server), prompt="Many words. " * 2000)


@pytest.mark.parametrize(
    "refusal",
    [
        error(400, "The prompt triggered Azure OpenAI's content management policy."),
        error(400, "Your prompt may violate our usage policy.", "invalid_prompt"),
        error(400, "Content Exists Risk"),
        error(403, "This model requires moderation, and your input was flagged."),
        completion(None, "content_filter"),
        with_message(completion(None), refusal="I cannot help with that."),
    ],
)
def test_a_refusal_is_one_unusable_reply_and_the_run_goes_on(refusal):
    with ScriptedServer([refusal, BID]) as server:
        client = client_at(server)
        with pytest.raises(UnusableReply, match="refused"):
            ask(client)
        assert ask(client, "next") == 3


@pytest.mark.parametrize(
    ("message", "offered_again"),
    [
        ("registry.ollama.ai/library/gemma does not support tools", False),
        ("tools param requires --jinja flag", False),
        ('"auto" tool choice requires --enable-auto-tool-choice to be set', False),
        ("No endpoints found that support tool use.", False),
        ("Unrecognized request argument supplied: tools", False),
        ("Function calling is not enabled for this model", False),
        ("Failed to call a function. Please adjust your prompt. (tool_use_failed)", True),
        ("Invalid parameter: 'tool_call_id' of 'x' not found in 'tool_calls'", True),
        ("Unsupported value: 'temperature' does not support 0.2 when a tool is given", True),
    ],
)
def test_only_a_lack_of_tools_switches_them_off_for_the_conversation(message, offered_again):
    with ScriptedServer([error(400, message), {"tool": "status"}, {"tool": "status"}]) as server:
        client = client_at(server)
        assert all(decide(client, place).calls for place in "ab")
    assert ["tools" in body for body in server.requests] == [True, False, offered_again]


def test_callbacks_get_one_start_and_one_end_for_a_rejected_request_too():
    log, records = CallLog(), MemoryRecords()
    with ScriptedServer([schema_rejected(), BID]) as server, tracing_scope({"callbacks": [log]}):
        ask(client_at(server, records))
    assert len(log.starts) == len(log.ends) == model_usage(records).calls == 2

"""The chat model that a `[model]` table describes sends only what is configured."""

import json
from dataclasses import replace

import pytest

from simwright.agents.models.client import ModelClient
from simwright.agents.models.transport import Dialogue
from simwright.core.contract import CallContext
from simwright.core.errors import RunPaused
from simwright.core.usage import model_usage
from support.memory_records import MemoryRecords
from support.scripted_server import Response, ScriptedServer, completion, tool_calls

HELLO = [{"role": "user", "content": "Hello."}]
TOOL = {"type": "function", "function": {"name": "status", "description": "", "parameters": {}}}
CONTEXT = CallContext("here", 0)


def converse(server, dialogue, records=None, **settings):
    client = ModelClient(server.settings(**settings), records or MemoryRecords())
    return client.converse(dialogue, CONTEXT, role="chat")


@pytest.mark.parametrize("name", ["o1", "gpt-5", "gpt-6"])
@pytest.mark.parametrize("sampling", [{}, {"temperature": 0.5}])
def test_the_request_does_not_depend_on_the_model_name(name, sampling, monkeypatch):
    monkeypatch.setenv("LANGSMITH_GATEWAY", "true")
    monkeypatch.setenv("LANGSMITH_API_KEY", "lsv2_made_up_for_this_test")
    call = {"id": "a", "type": "function", "function": {"name": "status", "arguments": "{}"}}
    messages = [
        {"role": "system", "content": "Help."},
        *HELLO,
        {"role": "assistant", "content": "", "tool_calls": [call]},
        {"role": "tool", "tool_call_id": "a", "content": "Idle."},
    ]
    with ScriptedServer(["Hi."]) as server:
        converse(server, Dialogue(messages, [TOOL]), name=name, **sampling)
    expected = {"model": name, "messages": messages, "tools": [TOOL], "max_tokens": 2000}
    assert server.requests == [expected | sampling]
    assert "lsv2" not in json.dumps(server.headers)


@pytest.mark.parametrize("on_text", [None, [].append])
def test_broken_arguments_and_characters_reach_the_journal_unrepaired(on_text):
    reply = tool_calls(("a", '{"by": 25'), ("b", '{"by":1}'), content="Half \ud83d.")
    with ScriptedServer([reply]) as server:
        messages = [{"role": "user", "content": "Hello \udc00."}]
        call = converse(server, Dialogue(messages, [TOOL], on_text))
    assert [made["arguments"] for made in call["tool_calls"]] == ['{"by": 25', '{"by":1}']
    assert call["reply"] == "Half ?."


def test_running_totals_of_usage_in_a_stream_are_not_added_up():
    def event(text, tokens, **choice):
        usage = {"prompt_tokens": 40, "completion_tokens": tokens, "seconds": tokens / 10}
        body = {"choices": [{"delta": {"content": text}, **choice}], "usage": usage}
        return f"data: {json.dumps(body)}\n\n"

    body = (
        event("Go", 1) + event("od.", 2, finish_reason="stop") + event("", 2, finish_reason="stop")
    )
    with ScriptedServer([Response(body)]) as server:
        call = converse(server, Dialogue(HELLO, on_text=[].append))
    assert (call["input_tokens"], call["output_tokens"], call["finish_reason"]) == (40, 2, "stop")


def test_tokens_reported_before_the_deadline_are_charged():
    records = MemoryRecords()
    begun = 'data: {"usage": {"prompt_tokens": 40}}\n'
    endless = replace(completion(""), body=begun + "\n" * 20_000, seconds_per_byte=0.001)
    with ScriptedServer([endless]) as server, pytest.raises(RunPaused, match="within"):
        converse(server, Dialogue(HELLO, on_text=[].append), records, timeout=2, retries=0)
    assert model_usage(records).input_tokens == 40

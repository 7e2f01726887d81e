"""Thinking that leaves no room for an answer pauses the run, and is never scored as an answer."""

import pytest
from pydantic import BaseModel

from simwright.agents.models.client import ModelClient, ModelPool, UnusableReply
from simwright.agents.models.transport import Dialogue
from simwright.core.contract import CallContext
from simwright.core.errors import RunPaused
from simwright.core.usage import MODEL_CALL
from support.memory_records import MemoryRecords
from support.scripted_server import ScriptedServer, completion, cut_reply

PLACE = CallContext("round 1", 0)


class Order(BaseModel):
    crates: int


def ask(server, records, **settings):
    client = ModelClient(server.settings(repairs=1, **settings), records)
    return client.ask("Order.", Order, PLACE, role="grocer").crates


def with_reasoning_field():
    reply = cut_reply('{"cra')
    reply.body["choices"][0]["message"]["reasoning_content"] = "Let me see. " * 20
    return reply


@pytest.mark.parametrize(
    "reply",
    [
        cut_reply(None),
        cut_reply('<think>Perhaps {"crates": 2}, or'),
        cut_reply('<think>Demand was high, so I should order more.</think>{"cra'),
        completion('{"cra', "length", usage=(10, 2000)),
        with_reasoning_field(),
    ],
)
def test_the_run_pauses_and_a_resume_asks_again(reply):
    records = MemoryRecords()
    with ScriptedServer([reply, reply, {"crates": 4}]) as server:
        with pytest.raises(RunPaused, match="2000 reply_tokens on thinking"):
            ask(server, records, reply_tokens=2000)
        assert [ask(server, records, reply_tokens=8000) for _ in range(2)] == [4, 4]
    assert [body["max_tokens"] for body in server.requests] == [2000, 2000, 8000]


def test_one_long_thought_is_asked_again_in_a_dialogue():
    with ScriptedServer([cut_reply("<think>Hm"), "Four."]) as server:
        client = ModelClient(server.settings(), MemoryRecords())
        call = client.converse(Dialogue([{"role": "user", "content": "Hi"}]), PLACE, role="chat")
    assert call["reply"] == "Four."


def test_an_answer_that_is_itself_too_long_is_the_models_fault():
    rambling = [cut_reply("I would order " * 50)] * 2
    with ScriptedServer(rambling) as server, pytest.raises(UnusableReply, match="cut off"):
        ask(server, MemoryRecords())


def test_where_the_limit_is_being_measured_the_reply_is_unusable():
    with (
        ScriptedServer(lambda body: cut_reply(None)) as server,
        ModelPool(server.settings(), MemoryRecords(), scores_cut_replies=True) as models,
        pytest.raises(UnusableReply, match="cut off"),
    ):
        models.client().ask("Order.", Order, PLACE, role="grocer")


def test_a_fallback_that_the_first_release_journalled_replays_without_a_call():
    records = MemoryRecords()
    for attempt in range(2):
        call = {"reply": "", "finish_reason": "length", "fault": None}
        records.put(MODEL_CALL, f"{PLACE.key}#{attempt}", call)
    with ScriptedServer([]) as server, pytest.raises(UnusableReply):
        ask(server, records)
    assert not server.requests

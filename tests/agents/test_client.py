import asyncio
import json
import logging
import time
import traceback
from typing import Literal

import pytest
from pydantic import BaseModel, Field

from simwright.agents.models.client import ModelClient, ModelPool, UnusableReply
from simwright.agents.roles.fallback import WithFallback
from simwright.core.contract import CallContext
from simwright.core.errors import InputError, RunPaused
from simwright.core.usage import Usage, model_usage
from support import scripted_server as say
from support.memory_records import MemoryRecords
from support.scripted_server import ScriptedServer, prompt_of, schema_of

KEY = "test-key-0123456789"
GOOD = {"price": 7}


class Offer(BaseModel):
    price: int = Field(ge=1, le=99)


@pytest.fixture
def records():
    return MemoryRecords()


def ask(server, records, key="here", check=None, **settings):
    client = ModelClient(server.settings(**settings), records)
    return client.ask("Name a price.", Offer, CallContext(key, 1), role="seller", check=check).price


def test_a_call_is_journalled_with_its_tokens(records):
    with ScriptedServer([GOOD]) as server:
        assert ask(server, records) == 7
    (call,) = records.all("model_call").values()
    assert call["prompt"] == prompt_of(server.requests[0])
    assert (call["model"], call["reply"]) == ("scripted", '{"price": 7}')
    expected = Usage(
        calls=1, input_tokens=10, output_tokens=5, by_role={"seller": 1}, by_model={"scripted": 1}
    )
    assert model_usage(records) == expected


def test_the_sent_schema_is_strict_and_flat_and_only_the_prompt_has_bounds(records):
    class Stage(BaseModel):
        method: Literal["ga", "pso"]
        evaluations: int = Field(5, ge=1, le=250)

    class Plan(BaseModel):
        title: str = Field(max_length=9)
        stages: list[Stage] = Field(min_length=1)

    with ScriptedServer([{"title": "a", "stages": [{"method": "ga"}]}]) as server:
        ModelClient(server.settings(), records).ask("?", Plan, CallContext("k", 0), role="r")
    stage = {
        "type": "object",
        "properties": {
            "method": {"type": "string", "enum": ["ga", "pso"]},
            "evaluations": {"type": "integer"},
        },
        "required": ["method", "evaluations"],
        "additionalProperties": False,
    }
    plan = {
        "type": "object",
        "properties": {"title": {"type": "string"}, "stages": {"type": "array", "items": stage}},
        "required": ["title", "stages"],
        "additionalProperties": False,
    }
    sent = server.requests[0]["response_format"]["json_schema"]
    assert sent == {"name": "Plan", "strict": True, "schema": plan}
    assert '"maximum": 250' in prompt_of(server.requests[0])


def test_sampling_settings_are_sent_only_when_given(records):
    with ScriptedServer([GOOD, GOOD]) as server:
        ask(server, records, name="gpt-5-pro")
        given = {
            "temperature": 0,
            "send_seed": True,
            "reply_tokens_parameter": "max_completion_tokens",
        }
        ask(server, records, "next", reply_tokens=50, send_schema=False, **given)
    bare, full = (body.keys() - {"messages", "model", "stream"} for body in server.requests)
    assert bare == {"response_format", "max_tokens"}
    assert full == {"temperature", "seed", "max_completion_tokens"}
    assert server.requests[1]["max_completion_tokens"] == 50


def test_one_prompt_in_five_places_is_five_calls_and_a_replay_is_none(records):
    with ScriptedServer([{"price": price} for price in range(1, 6)]) as server:
        for _ in range(2):
            assert [ask(server, records, f"place/{i}") for i in range(5)] == [1, 2, 3, 4, 5]
    assert len(server.requests) == 5


def test_a_repair_sends_the_reason_back_and_replays_along_the_same_path(records):
    def odd(offer):
        if offer.price % 2 == 0:
            raise ValueError("the price must be odd.")

    with ScriptedServer([{"price": 250}, {"price": 4}, GOOD]) as server:
        assert [ask(server, records, check=odd) for _ in range(2)] == [7, 7]
    _, second, third = map(prompt_of, server.requests)
    assert "price: Input should be less than or equal to 99" in second
    assert "the price must be odd" in third


def test_a_cut_reply_is_not_used_even_if_it_parses(records):
    with ScriptedServer([say.cut_reply('{"price": 2}'), GOOD]) as server:
        assert ask(server, records) == 7


def seller(server, records, **settings):
    def by_model(client, view, context):
        return client.ask("Name a price.", Offer, context, role="seller").price

    client = ModelClient(server.settings(**settings), records)
    return WithFallback("seller", by_model, lambda view, context: 3, client, records)


def test_replies_that_stay_unusable_fall_back_to_the_rule_and_are_counted(records):
    with ScriptedServer(["Cheap!", say.completion(None), GOOD]) as server:
        assert seller(server, records, repairs=1)(None, CallContext("here", 0)) == 3
    assert len(server.requests) == 2
    assert records.get("fallback", "here")["part"] == "seller"
    assert "no JSON object" in records.get("fallback", "here")["reason"]


def test_an_outage_never_falls_back(records):
    with ScriptedServer([say.unauthorised()]) as server:
        role = seller(server, records)
        with pytest.raises(RunPaused):
            role(None, CallContext("here", 0))
    assert not records.all("fallback")


@pytest.mark.parametrize(
    ("fault", "named"),
    [
        (say.rate_limited(), "rate limit"),
        (say.server_error(), "status 500"),
        (say.error_with_status_200(), "error with status 200"),
        (say.empty_choices(), "no choices"),
        (say.Response("<html>Welcome</html>"), "not a chat completion"),
        (say.Response({"choices": None}), "not a chat completion"),
    ],
)
def test_a_passing_fault_is_retried_and_a_lasting_one_pauses(records, fault, named):
    with ScriptedServer([fault] * 5 + [GOOD]) as server:
        with pytest.raises(RunPaused, match=f"{named}.*simwright resume"):
            ask(server, records, retries=2)
        assert (len(server.requests), model_usage(records).calls) == (3, 0)
        assert ask(server, records, retries=2) == 7
    assert model_usage(records).calls == 1


@pytest.mark.parametrize(
    ("fault", "remedy"),
    [
        (say.unauthorised(), "api_key_env"),
        (say.error(403, "Forbidden"), "api_key_env"),
        (say.insufficient_quota(), "credit"),
        (say.error(400, "Unknown parameter"), "settings"),
        (say.error(404, "No such model"), "model.name"),
        (say.rate_limited(3600), "3600 s"),
    ],
)
def test_a_fault_that_retrying_cannot_cure_pauses_at_once(records, fault, remedy):
    with ScriptedServer([fault, GOOD]) as server, pytest.raises(RunPaused, match=remedy):
        ask(server, records)
    assert len(server.requests) == 1


def test_retry_after_is_honoured(records):
    arrivals = []

    def script(body):
        arrivals.append(time.monotonic())
        return say.rate_limited(0.5) if len(arrivals) == 1 else GOOD

    with ScriptedServer(script) as server:
        ask(server, records)
    assert arrivals[1] - arrivals[0] >= 0.5


def test_a_trickling_reply_meets_the_deadline(records):
    with ScriptedServer([say.trickle(GOOD)]) as server, pytest.raises(RunPaused, match="within"):
        ask(server, records, timeout=0.3, retries=0)


def test_a_server_that_has_stopped_pauses_the_run(records):
    with ScriptedServer([]) as server:
        pass
    with pytest.raises(RunPaused, match="no connection"):
        ask(server, records, retries=1)


def test_a_rejected_schema_gives_way_to_plain_text_for_the_rest_of_the_run(records):
    def script(body):
        return say.schema_rejected() if schema_of(body) else '```json\n{"price": 7}\n```'

    with ScriptedServer(script) as server:
        assert [ask(server, records, key, repairs=0) for key in "aba"] == [7, 7, 7]
    assert [schema_of(body) for body in server.requests] == ["Offer", None, None]


def test_a_prompt_that_is_too_long_is_unusable_and_is_not_sent_again(records):
    with ScriptedServer([say.prompt_too_long()]) as server:
        for _ in range(2):
            with pytest.raises(UnusableReply, match="context_chars"):
                ask(server, records)
    assert len(server.requests) == 1


def test_the_call_cap_pauses_and_a_higher_cap_pays_only_the_rest(records):
    with ScriptedServer(lambda body: GOOD) as server:
        with pytest.raises(RunPaused, match="--max-calls"):
            [ask(server, records, str(i), max_calls=6) for i in range(10)]
        assert len(server.requests) == 6
        [ask(server, records, str(i), max_calls=10) for i in range(10)]
    assert len(server.requests) == 10


@pytest.mark.parametrize(("reply", "unknown"), [(GOOD, 0), (say.missing_usage(GOOD), 1)])
def test_the_token_cap_holds_whether_or_not_usage_is_reported(records, reply, unknown):
    with ScriptedServer([reply, reply]) as server:
        with pytest.raises(RunPaused, match="max_tokens") as paused:
            ask(server, records, "a", max_tokens=15)
        one_call = int(str(paused.value).split()[-1].rstrip("."))
        ask(server, records, "a", max_tokens=one_call)
        with pytest.raises(RunPaused, match="max_tokens"):
            ask(server, records, "b", max_tokens=one_call)
    assert model_usage(records).calls_without_usage == unknown


def test_only_the_named_key_is_sent_and_only_to_the_named_endpoint(records, monkeypatch):
    with ScriptedServer([GOOD, GOOD]) as server, ScriptedServer([]) as other:
        for name in ("API_KEY", "ORG_ID", "PROJECT_ID", "ADMIN_KEY"):
            monkeypatch.setenv(f"OPENAI_{name}", "ambient")
        monkeypatch.setenv("OPENAI_CUSTOM_HEADERS", "X-Team: ambient")
        for name in ("OPENAI_BASE_URL", "OPENAI_API_BASE", "OPENAI_PROXY", "HTTP_PROXY"):
            monkeypatch.setenv(name, other.url)
        monkeypatch.setenv("MY_KEY", KEY + "\n")
        ask(server, records, "a")
        ask(server, records, "b", api_key_env="MY_KEY")
    assert [headers.get("authorization") for headers in server.headers] == [None, f"Bearer {KEY}"]
    assert "ambient" not in json.dumps(server.headers)


def test_a_redirect_is_not_followed(records):
    with ScriptedServer([GOOD]) as other:
        moved = say.Response("", 307, {"Location": f"{other.url}/chat/completions"})
        with ScriptedServer([moved]) as server, pytest.raises(RunPaused, match="base_url"):
            ask(server, records)
    assert not other.requests


def test_an_echoed_key_reaches_no_error_log_or_record(records, monkeypatch, caplog):
    monkeypatch.setenv("MY_KEY", KEY)
    caplog.set_level(logging.DEBUG)
    script = [say.error(400, f"No schema for {KEY}"), f"Hi {KEY}", say.unauthorised(f"Bad {KEY}")]
    with ScriptedServer(script) as server, pytest.raises(RunPaused, match=r"Bad \[key\]") as caught:
        ask(server, records, api_key_env="MY_KEY")
    shown = [*traceback.format_exception(caught.value), json.dumps(records.all("model_call"))]
    assert KEY not in "".join([*shown, caplog.text])


def test_an_unset_key_is_refused_before_any_call(records, monkeypatch):
    monkeypatch.delenv("MY_KEY", raising=False)
    with ScriptedServer([]) as server, pytest.raises(InputError, match="MY_KEY, which is not set"):
        ModelClient(server.settings(api_key_env="MY_KEY"), records)


@pytest.mark.parametrize("switch", ["LANGSMITH_TRACING", "LANGCHAIN_TRACING_V2"])
def test_no_tracer_starts_whatever_the_environment_says(records, monkeypatch, switch):
    from langchain_core.tracers.langchain import LangChainTracer
    from langsmith.utils import get_env_var

    started = []

    def refuse(*arguments, **keywords):
        started.append(True)
        raise RuntimeError

    monkeypatch.setattr(LangChainTracer, "__init__", refuse)
    with ScriptedServer([GOOD]) as server:
        monkeypatch.setenv("LANGSMITH_ENDPOINT", server.url)
        monkeypatch.setenv(switch, "true")
        get_env_var.cache_clear()
        try:
            assert ask(server, records) == 7
        finally:
            get_env_var.cache_clear()
    assert not started


def test_it_works_inside_a_running_event_loop(records):
    async def notebook_cell():
        return ask(server, records)

    with ScriptedServer([GOOD]) as server:
        assert asyncio.run(notebook_cell()) == 7


def test_a_system_prompt_goes_before_a_question_and_before_free_text(records):
    replies = [GOOD, "<think>Hm.</think> Seven. ", say.completion("Sev", "length")]
    with ScriptedServer([*replies, say.completion("<think>", "length")]) as server:
        settings = server.settings(reply_tokens=5)
        with ModelPool(settings, records, scores_cut_replies=True) as pool:
            client = pool.client()
            client.ask("Price?", Offer, CallContext("a", 1), role="seller", system="Be fair.")
            whole = client.ask_for_text("Price?", CallContext("b", 1), role="s", system="Be fair.")
            cut = client.ask_for_text("Price?", CallContext("c", 1), role="seller")
            with pytest.raises(UnusableReply, match="before any answer"):
                client.ask_for_text("Price?", CallContext("d", 1), role="seller")
    system, user = {"role": "system", "content": "Be fair."}, {"role": "user", "content": "Price?"}
    assert (whole, cut) == (("Seven.", False), ("Sev", True))
    assert server.requests[0]["messages"][0] == system
    assert [body["messages"] for body in server.requests[1:3]] == [[system, user], [user]]
    assert "response_format" not in server.requests[1]

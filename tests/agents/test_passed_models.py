"""A LangChain chat model stands wherever a `[model]` table does, under the same rules."""

import json
import threading
from collections import Counter

import pandas as pd
import pytest
from langchain_core.caches import InMemoryCache
from langchain_core.globals import set_llm_cache
from langchain_core.language_models import BaseChatModel, FakeListChatModel, GenericFakeChatModel
from langchain_core.messages import AIMessage
from langchain_core.outputs import ChatGeneration, ChatResult
from langchain_core.runnables import RunnableLambda
from pydantic import BaseModel, SecretStr

import simwright as sw
from simwright.agents.models.client import ModelClient, UnusableReply
from simwright.agents.models.transport import Dialogue
from simwright.core.contract import CallContext
from simwright.core.errors import RunPaused
from simwright.core.model_settings import ModelSettings
from simwright.core.usage import model_usage
from support.call_log import CallLog
from support.memory_records import MemoryRecords
from support.small_world import market

MOVE = json.dumps({"price": 3, "amount": 2, "reason": "scripted", "crates": 4, "answer": "yes"})
KEY = "held-0nly-by-th3-0bject-4815162342"
TOOL = {"type": "function", "function": {"name": "status", "description": "", "parameters": {}}}
SMALL = {"budget": 12, "confirm": 4, "method": "random", "seed": 1}


class Order(BaseModel):
    crates: int


class Plain(BaseChatModel):
    """What a developer writes first: no async, streaming, tools or usage."""

    reply: object = MOVE
    prompts: list = []  # noqa: RUF012
    api_key: SecretStr | None = None

    @property
    def _llm_type(self):
        return "plain"

    def _generate(self, messages, stop=None, run_manager=None):
        self.prompts.append(messages[-1].content)
        reply = self.reply() if callable(self.reply) else self.reply
        if isinstance(reply, BaseException):
            raise reply
        message = reply if isinstance(reply, AIMessage) else AIMessage(reply)
        return ChatResult(generations=[ChatGeneration(message=message)])


class AsyncOnly(Plain):
    def _generate(self, *_, **__):
        raise NotImplementedError

    async def _agenerate(self, messages, stop=None, run_manager=None):
        return super()._generate(messages)


def client_of(model, records=None, **keys):
    settings = ModelSettings(chat_model=model, retry_wait=0, **keys)
    return ModelClient(settings, records or MemoryRecords())


def ask(client, place="here"):
    return client.ask("Order.", Order, CallContext(place, 0), role="grocer").crates


def failure(status, text="no"):
    return type("ProviderError", (Exception,), {"status_code": status})(text)


@pytest.mark.parametrize(
    "make",
    [
        Plain,
        AsyncOnly,
        lambda: FakeListChatModel(responses=[MOVE]),
        lambda: GenericFakeChatModel(messages=iter([MOVE])),
        lambda: Plain(reply=AIMessage([{"type": "thinking", "thinking": '{"crates": 9}'}, MOVE])),
        lambda: Plain().bind(stop=["END"]).with_config(tags=["mine"]).with_retry(),
        lambda: Plain(reply=failure(500)).with_fallbacks([Plain()]),
    ],
)
def test_each_form_of_model_answers_once_and_is_offered_no_tools_that_it_lacks(make):
    records = MemoryRecords()
    client = client_of(make(), records)
    assert [ask(client), ask(client)] == [4, 4]
    dialogue = Dialogue([{"role": "user", "content": "Hi"}], [TOOL])
    assert client.converse(dialogue, CallContext("chat", 0), role="chat") is None
    usage = model_usage(records)
    assert (usage.calls, usage.calls_without_usage) == (1, 1)


def test_a_global_cache_does_not_turn_replications_into_copies():
    client = client_of(model := Plain())
    set_llm_cache(InMemoryCache())
    try:
        ask(client, "first"), ask(client, "second")
    finally:
        set_llm_cache(None)
    assert len(model.prompts) == 2


@pytest.mark.parametrize(
    ("error", "requests", "advice"),
    [
        (failure(503), 5, "Wait for the endpoint"),
        (ConnectionError("refused"), 5, "server is running"),
        (failure(401, f"{KEY} is wrong"), 1, "API key that the chat model was made with"),
        (ValueError(f"a bug near {KEY}"), 1, "ValueError: a bug near"),
        (StopIteration(), 1, "no replies left"),
    ],
)
def test_an_exception_pauses_with_advice_and_no_key(error, requests, advice):
    model = Plain(reply=error, api_key=KEY)
    with pytest.raises(RunPaused, match=advice) as paused:
        ask(client_of(model))
    assert len(model.prompts) == requests
    assert KEY not in str(paused.value)


def test_the_retries_of_a_wrapper_count_towards_the_setting():
    model = Plain(reply=failure(503))
    with pytest.raises(RunPaused):
        ask(client_of(model.with_retry(stop_after_attempt=2, wait_exponential_jitter=False)))
    assert len(model.prompts) == 4


@pytest.mark.parametrize(
    "reply",
    [
        AIMessage("", response_metadata={"stop_reason": "refusal"}),
        AIMessage("", response_metadata={"finish_reason": "SAFETY"}),
        AIMessage("", additional_kwargs={"refusal": "I cannot help with that."}),
        failure(400, "code: content_filter"),
    ],
)
def test_a_refusal_is_one_unusable_reply(reply):
    model = Plain(reply=reply)
    with pytest.raises(UnusableReply, match="refused"):
        ask(client_of(model))
    assert len(model.prompts) == 1


def test_a_model_that_blocks_meets_the_deadline():
    release = threading.Event()
    try:
        with pytest.raises(RunPaused, match="no whole reply within"):
            ask(client_of(Plain(reply=lambda: release.wait() and MOVE), timeout=0.01, retries=0))
    finally:
        release.set()


def test_the_cap_on_cost_holds():
    usage = {"input_tokens": 100, "output_tokens": 900, "total_tokens": 1000}
    model, records = Plain(reply=AIMessage(MOVE, usage_metadata=usage)), MemoryRecords()
    client = client_of(model, records, max_cost=5, input_price=1000, output_price=1000)
    with pytest.raises(RunPaused, match="max_cost"):
        [ask(client, str(place)) for place in range(9)]
    assert 0 < model_usage(records).cost <= 5


def test_a_world_with_a_model_for_each_role_pauses_at_its_cap_and_resumes(tmp_path):
    seller, buyer, out = Plain(api_key=KEY), Plain(), tmp_path / "run"
    keys = {"model": {"chat_model": seller, "max_calls": 7}, "agents": {"buyer": buyer}}
    paused = sw.optimize(market(), out=out, **keys, **SMALL)
    assert (paused.status, paused.model_calls) == ("paused", 7)
    with pytest.raises(sw.InputError, match=r"chat model Plain, .* model=\.\.\."):
        sw.resume(out, market(), model={"max_calls": 99})
    more = {"chat_model": seller, "max_calls": 99}
    with pytest.raises(sw.InputError, match=r"models=\{'Plain-2': \.\.\.\}"):
        sw.resume(out, market(), model=more)
    answer = sw.resume(out, market(), model=more, models={"Plain-2": buyer})
    assert answer.status == "finished"
    assert (len(seller.prompts), len(buyer.prompts), answer.model_calls) == (24, 12, 36)
    assert sw.replay(out, market()).design == answer.design
    assert not any(KEY.encode() in path.read_bytes() for path in out.iterdir() if path.is_file())


@pytest.mark.parametrize("form", [list, pd.DataFrame])
def test_a_persona_alone_may_have_a_model(form):
    model = Plain()
    personas = [{"role": "buyer", "name": "Ada", "text": "You are thrifty.", "model": model}]
    answer = sw.optimize(market(), personas=form(personas), **SMALL)
    assert answer.model_calls == len(model.prompts) == 12
    assert all("thrifty" in prompt for prompt in model.prompts)


@pytest.mark.parametrize(
    ("keys", "advice"),
    [
        ({"model": RunnableLambda(str)}, "may also be a LangChain chat model"),
        ({"model": {"chat_model": 3}}, "Give a LangChain chat model"),
        ({"model": {"chat_model": Plain(), "base_url": "http://127.0.0.1"}}, "Remove base_url"),
        ({"model": {"chat_model": Plain(), "max_cost": 1}}, "needs the prices of Plain"),
        ({"model": Plain(), "agents": {"buyer": "another"}}, "cannot choose another model"),
    ],
)
def test_bad_input_is_told_what_would_work(keys, advice):
    with pytest.raises(sw.InputError, match=advice):
        sw.optimize(market(), **keys, **SMALL)


def test_ask_and_tell_needs_the_model_again_when_it_is_opened(tmp_path):
    model, log, out = Plain(), CallLog(), tmp_path / "run"
    history = [{"x": i / 20, "cost": (i - 7) ** 2 + i % 3} for i in range(20)]
    sw.Study(
        {"x": sw.Real(0, 1)}, minimize="cost", budget=60, history=history, model=model, out=out
    )
    with pytest.raises(sw.InputError, match="chat model Plain"):
        sw.Study.open(out).ask()
    assert sw.Study.open(out, model=model, config={"callbacks": [log]}).ask()
    assert len(log.ends) == len(model.prompts) > 0


def test_an_experiment_compares_chat_models_under_one_config_and_continues(tmp_path):
    (tmp_path / "ask.jinja").write_text("Is {{ n }} odd?")
    (tmp_path / "cases.csv").write_text("n\n1\n2\n")
    (tmp_path / "score.py").write_text(
        "def score(case, reply):\n    return float('yes' in str(case) + str(reply))\n"
    )
    (path := tmp_path / "odd.toml").write_text(
        'task = "custom"\ncases = "cases.csv"\nprompts = ["ask.jinja"]\nscorer = "score.py:score"\n'
    )
    models, log = {"yes": Plain(), "no": Plain(reply='{"answer": "no"}')}, CallLog()
    config = {"callbacks": [log], "tags": ["pilot"], "metadata": {"team": "ops"}}
    keys = {"out": tmp_path / "run", "models": models, "config": config}
    assert sw.experiment(path, model={"max_calls": 5}, **keys).status == "paused"
    assert sw.experiment(path, **keys).status == "finished"
    assert [len(model.prompts) for model in models.values()] == [6, 6]
    assert len(set(log.ends)) == len(log.ends) == 12
    seen = Counter(("pilot" in tags, metadata["team"]) for tags, metadata in log.starts)
    assert seen == {(True, "ops"): 12}

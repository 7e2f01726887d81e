import json
import logging
import signal
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor

import pytest
from pydantic import BaseModel

from simwright.agents.models.client import ModelClient, ModelPool
from simwright.agents.models.limits import PauseSignal, RateLimiter
from simwright.core.contract import CallContext
from simwright.core.errors import InputError, RunPaused
from simwright.core.model_settings import ModelSettings
from simwright.core.usage import format_cost, model_usage
from support import scripted_server as say
from support.memory_records import MemoryRecords
from support.scripted_server import ScriptedServer, prompt_of, schema_of
from support.waiting import wait_until

KEY = "test-key-0123456789"
GOOD = {"price": 7}
# A scripted reply has five output tokens, so each call costs 5.
PRICES = {"input_price": 0, "output_price": 1e6}


class Offer(BaseModel):
    price: int


@pytest.fixture
def records():
    return MemoryRecords()


@pytest.fixture
def pool():
    with ThreadPoolExecutor(64) as threads:
        yield threads


def ask(client, key):
    return client.ask(f"Question {key}.", Offer, CallContext(str(key), 1), role="seller").price


def crowd(pool, clients, keys):
    return [pool.submit(ask, clients[key % len(clients)], key) for key in keys]


def outcomes(futures):
    """How many were answered, and the distinct messages of those that paused."""
    errors = [future.exception(60) for future in futures]
    assert all(isinstance(error, RunPaused | None) for error in errors), errors
    return errors.count(None), {str(error) for error in errors if error}


def in_groups_of(size, reply=lambda body: GOOD):
    """A script that answers only when that many requests are in flight."""
    barrier = threading.Barrier(size)

    def script(body):
        barrier.wait(30)
        return reply(body)

    return script


def test_clients_are_cached_by_their_settings(records, pool):
    with ScriptedServer([]) as server, ModelPool(server.settings(), records) as models:
        clients = list(pool.map(models.client, [None, server.settings()] * 10))
        assert len(set(clients)) == 1
        assert models.client(server.settings(name="other")) is not clients[0]


def test_the_call_cap_is_exact_across_threads_models_and_segments(records, pool):
    with ScriptedServer(lambda body: GOOD, delay=0.01) as server:
        for cap in (13, 13, 30):
            study = server.settings(max_calls=cap, concurrency=20)
            with ModelPool(study, records) as models:
                clients = [models.client(), models.client(server.settings(name="other"))]
                answered, (message,) = outcomes(crowd(pool, clients, range(50)))
            assert answered == len(server.requests) == model_usage(records).calls == cap
            assert f"made {cap} model calls" in message
    assert model_usage(records).by_model.keys() == {"scripted", "other"}


@pytest.mark.parametrize(
    ("caps", "calls", "flag"),
    [
        # Ten calls cost 50, and an eleventh could cost 20 more.
        ({"max_cost": 69, "reply_tokens": 20, **PRICES}, 10, "simwright resume DIR --max-cost N"),
    ],
)
@pytest.mark.parametrize("concurrency", [1, 30])
def test_threads_stop_at_a_cap_where_one_would(records, pool, caps, calls, flag, concurrency):
    with ScriptedServer(lambda body: GOOD, delay=0.01) as server:
        for _ in range(2):
            with ModelPool(server.settings(concurrency=concurrency, **caps), records) as models:
                answered, (message,) = outcomes(crowd(pool, [models.client()], range(30)))
            assert answered == len(server.requests) == calls
            assert flag in message


def test_each_call_costs_what_its_own_model_charges(records):
    script = [GOOD, GOOD, GOOD, say.missing_usage(GOOD)]
    with ScriptedServer(script) as server, ModelPool(server.settings(**PRICES), records) as models:
        ask(models.client(models.settings.overridden({"name": "unpriced"})), "a")
        assert model_usage(records).cost is None
        dear = {"name": "dear", "input_price": 1e6, "output_price": 2e6}
        ask(models.client(models.settings.overridden(dear)), "b")
        ask(models.client(), "c")
        ask(models.client(), "d")
    assert [call.get("cost") for _, call in records.each("model_call")] == [None, 20, 5, 4]
    usage = model_usage(records)
    assert (usage.cost, usage.priced_calls) == (29, 3)
    assert usage.by_model == {"unpriced": 1, "dear": 1, "scripted": 2}


def test_nothing_unpriced_slips_past_the_cost_cap(records):
    with ScriptedServer([GOOD]) as server:
        ask(ModelClient(server.settings(), records), "before there were prices")
        with ModelPool(server.settings(max_cost=9, reply_tokens=5, **PRICES), records) as models:
            with pytest.raises(InputError, match="other has no prices"):
                models.client(server.settings(name="other"))
            with pytest.raises(RunPaused, match=r"have cost 5\.00"):
                ask(models.client(), "next")


def test_a_small_cost_is_not_shown_as_nothing():
    assert [format_cost(cost) for cost in (0, 0.00042, 1234.5)] == ["0.00", "0.00042", "1,234.50"]


def test_the_journal_is_read_once_and_the_connection_is_kept(records, monkeypatch):
    reads, each = [], records.each
    monkeypatch.setattr(records, "each", lambda kind: reads.append(kind) or each(kind))
    with (
        ScriptedServer(lambda body: GOOD) as server,
        ModelPool(server.settings(), records) as models,
    ):
        models.warm()
        assert server.connections == 0
        for key in range(6):
            ask(models.client(server.settings(name=f"model {key % 2}")), key)
    assert (reads, server.connections) == (["tool_call", "model_call", "lost_request"], 1)
    assert [body["model"] for body in server.requests] == ["model 0", "model 1"] * 3


def test_models_at_one_address_share_its_concurrency(records, pool):
    with (
        ScriptedServer(in_groups_of(5), delay=0.02) as server,
        ScriptedServer(in_groups_of(10), delay=0.02) as other,
        ModelPool(server.settings(concurrency=5), records) as models,
    ):
        overrides = [
            None,
            server.settings(name="b", concurrency=50),
            other.settings(concurrency=10),
        ]
        assert outcomes(crowd(pool, [*map(models.client, overrides)], range(60))) == (60, set())
    assert (server.most_in_flight, other.most_in_flight) == (5, 10)


def test_starts_are_spaced_evenly_and_a_hold_delays_the_next(monkeypatch):
    now, pause = [0.0], PauseSignal()
    monkeypatch.setattr(pause, "sleep", lambda seconds: now.append(now[-1] + seconds))
    limiter = RateLimiter(pause, lambda: now[-1])
    for rate in (30, 600, None):
        limiter.add_limits(
            ModelSettings(name="m", base_url="http://127.0.0.1", requests_per_minute=rate)
        )

    def starts(count):
        return [limiter.wait_to_start() or now[-1] for _ in range(count)]

    assert starts(3) == [0, 2, 4]
    limiter.delay(10)
    limiter.delay(1)
    assert starts(2) == [14, 16]
    now.append(100)
    assert starts(2) == [100, 102]


@pytest.fixture
def asleep(monkeypatch):
    """Set when a thread starts a long wait."""
    event, sleep = threading.Event(), PauseSignal.sleep

    def noted(pause, seconds):
        if seconds > 30:
            event.set()
        sleep(pause, seconds)

    monkeypatch.setattr(PauseSignal, "sleep", noted)
    return event


def test_a_retry_counts_against_the_rate(records, pool, asleep):
    with ScriptedServer([say.server_error(), GOOD]) as server:
        with ModelPool(server.settings(requests_per_minute=0.1), records) as models:
            futures = crowd(pool, [models.client()], [0])
            assert asleep.wait(60)
        assert (outcomes(futures)[0], len(server.requests)) == (0, 1)


def test_retry_after_holds_back_the_other_threads(records, pool, asleep):
    with ScriptedServer([say.rate_limited(110), *[GOOD] * 9]) as server:
        with ModelPool(server.settings(), records) as models:
            futures = crowd(pool, [models.client()], [0])
            assert asleep.wait(60)
            futures += crowd(pool, [models.client(server.settings(name="other"))], range(1, 5))
            with pytest.raises(TimeoutError):
                futures[-1].result(0.3)
        assert (outcomes(futures)[0], len(server.requests)) == (0, 1)


def test_an_outage_keeps_the_calls_in_flight_and_starts_no_other(records, pool):
    release = threading.Event()

    def reply(body):
        if "Question 0" in prompt_of(body):
            return say.insufficient_quota()
        release.wait(60)
        return say.server_error() if "Question 1" in prompt_of(body) else GOOD

    with (
        ScriptedServer(in_groups_of(4, reply)) as server,
        ModelPool(server.settings(concurrency=4, retry_wait=100), records) as models,
    ):
        first = crowd(pool, [models.client()], range(1, 4))
        wait_until(lambda: server.in_flight == 3)
        failing = crowd(pool, [models.client()], [0])
        wait_until(lambda: len(server.requests) == 4)
        answered, messages = outcomes(failing + crowd(pool, [models.client()], range(4, 40)))
        release.set()
        assert (answered, len(messages)) == (0, 1)
        assert outcomes(first) == (2, messages)
        assert ask(models.client(), 2) == 7
    assert (len(server.requests), model_usage(records).calls) == (4, 2)


def test_a_journal_that_cannot_be_written_stops_the_spending(records, pool, monkeypatch):
    def full(*record):
        raise RunPaused("The disk is full.")

    monkeypatch.setattr(records, "put", full)
    with (
        ScriptedServer(lambda body: GOOD) as server,
        ModelPool(server.settings(concurrency=1), records) as models,
    ):
        assert outcomes(crowd(pool, [models.client()], range(9))) == (0, {"The disk is full."})
    assert len(server.requests) == 1


def test_a_schema_rejected_in_several_threads_at_once_is_not_sent_again(records, pool):
    reject = in_groups_of(6, lambda body: say.schema_rejected())
    with ScriptedServer(lambda body: reject(body) if schema_of(body) else GOOD) as server:
        for offline in (False, True):
            study = server.settings(concurrency=6, repairs=0)
            with ModelPool(study, records, offline=offline) as models:
                assert outcomes(crowd(pool, [models.client()], range(30))) == (30, set())
    assert [schema_of(body) for body in server.requests] == ["Offer"] * 6 + [None] * 30


def request_threads():
    return {t for t in threading.enumerate() if t.name.startswith(("model-", "asyncio"))}


def test_close_cancels_requests_in_flight_and_leaves_nothing_open(records, pool):
    before = request_threads()
    with ScriptedServer([GOOD] + [say.trickle(GOOD, 0.5)] * 3) as server:
        with ModelPool(server.settings(concurrency=3), records) as models:
            ask(models.client(), "answered")
            futures = crowd(pool, [models.client()], range(12))
            wait_until(lambda: len(server.requests) == 4)
        answered, (message,) = outcomes(futures)
        assert (answered, model_usage(records).calls) == (0, 1)
        assert "stopped" in message
        with pytest.raises(RunPaused, match="stopped"):
            ask(models.client(), "late")
        models.close()
        wait_until(lambda: not server.open_sockets and request_threads() <= before, 30)


def test_ctrl_c_frees_the_waiting_threads_before_the_block_is_left(records, pool):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with ScriptedServer(lambda body: GOOD, delay=100) as server:
            with ModelPool(server.settings(), records) as models:
                futures = crowd(pool, [models.client()], range(12))
                wait_until(lambda: server.in_flight == 8)
                with pytest.raises(KeyboardInterrupt):
                    signal.raise_signal(signal.SIGINT)
                assert outcomes(futures)[0] == 0
            assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)


def test_a_request_after_a_missed_deadline_gets_its_own_reply(records):
    script = [say.trickle({"price": 1}, 1), GOOD]
    with ScriptedServer(script) as server, ModelPool(server.settings(timeout=1), records) as models:
        assert ask(models.client(), 0) == 7


def test_a_client_alone_leaves_nothing_open_and_outlasts_an_outage(records, pool):
    before = request_threads()
    with ScriptedServer([say.unauthorised()] + [GOOD] * 9) as server:
        client = ModelClient(server.settings(), records)
        with pytest.raises(RunPaused):
            ask(client, 0)
        assert outcomes(crowd(pool, [client], range(9))) == (9, set())
        wait_until(lambda: not server.open_sockets and request_threads() <= before, 30)


def test_offline_replays_with_no_key_and_no_connection(records, monkeypatch):
    monkeypatch.delenv("MY_KEY", raising=False)
    with ScriptedServer([GOOD, GOOD]) as server:
        ask(ModelClient(server.settings(), records), "known")
        study = server.settings(api_key_env="MY_KEY", max_calls=0)
        with ModelPool(study, records, offline=True) as models:
            models.warm()
            assert ask(models.client(), "known") == 7
            with pytest.raises(RunPaused, match="no reply from the model scripted to the seller"):
                ask(models.client(), "new")
    assert server.connections == 1


def test_each_key_goes_only_with_its_own_model_and_never_leaks(records, pool, monkeypatch, caplog):
    monkeypatch.setenv("MY_KEY", KEY)
    caplog.set_level(logging.DEBUG)

    def echo(body):
        if body["model"] == "scripted" and "Question 99" in prompt_of(body):
            return say.unauthorised(f"Bad {KEY}")
        return f"{KEY} {json.dumps(GOOD)}" if body["model"] == "scripted" else GOOD

    with (
        ScriptedServer(echo) as server,
        ScriptedServer(lambda body: GOOD) as other,
        ModelPool(server.settings(api_key_env="MY_KEY"), records) as models,
    ):
        overrides = [{}, {"base_url": other.url}, {"name": "open", "api_key_env": None}]
        clients = [models.client(models.settings.overridden(keys)) for keys in overrides]
        assert outcomes(crowd(pool, clients, range(18))) == (18, set())
        errors = [crowd(pool, clients, [key])[0].exception() for key in (99, 100)]
    sent = zip(server.requests, server.headers, strict=True)
    assert {(body["model"], headers.get("authorization")) for body, headers in sent} == {
        ("scripted", f"Bearer {KEY}"),
        ("open", None),
    }
    assert all("Bad [key]" in str(error) for error in errors)
    shown = [
        other.headers,
        records.all("model_call"),
        *map(traceback.format_exception, errors),
    ]
    assert KEY not in json.dumps(shown) + caplog.text

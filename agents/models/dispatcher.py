"""Makes a paid model call: applies the limits, retries after temporary faults and journals it.

A call takes a slot at its address and then sends one request at a time, each of which reserves its
cost first. The call is in the journal before the slot is freed. Only this module retries.
"""

import json
import threading
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import replace

from tenacity import (
    RetryCallState,
    Retrying,
    retry_if_exception,
    stop_after_attempt,
    wait_exponential,
)

from simwright.agents.models.call_meter import CallListener, CallMeter, call_event
from simwright.agents.models.faults import (
    REFUSALS,
    REJECTIONS,
    TRANSIENT,
    EndpointError,
    Fault,
    explain_outage,
)
from simwright.agents.models.limits import PauseSignal, RateLimiter, SpendingTracker
from simwright.agents.models.structured_output import MAX_REPLY_CHARS
from simwright.agents.models.tokens import billed_tokens
from simwright.agents.models.tool_calls import without_thinking
from simwright.agents.models.transport import Completion, Dialogue, ModelRequest, Transport
from simwright.core.contract import Json, Records
from simwright.core.errors import InputError, RunPaused
from simwright.core.model_settings import ModelSettings
from simwright.core.redaction import redact

# The longest wait before a retry. If a server asks for more, the run pauses and says so.
MAX_WAIT_SECONDS = 120.0
# An allowance for the tokens that a server's chat template adds around the prompt.
TEMPLATE_TOKENS = 100
# If thinking uses up the default reply limit, the limit is multiplied by this. One large step costs
# less than several, since each cut reply is paid for. Few models allow more than the highest.
LIMIT_GROWTH, HIGHEST_REPLY_LIMIT = 8, 32_000

_STOPPED = "The run was stopped while it waited for a model. To go on, run `simwright resume DIR`."


class Dispatcher:
    """The connections and limits that a run's model clients share. `study` holds the caps.

    If `auto_close`, it needs no `close`: whenever no call is under way, it closes its connections
    and clears any pause. `ModelPool` explains the other options.
    """

    def __init__(
        self,
        study: ModelSettings,
        records: Records,
        *,
        offline: bool = False,
        auto_close: bool = False,
        scores_cut_replies: bool = False,
        on_call: CallListener | None = None,
    ) -> None:
        self._on_call = on_call
        self._study, self._offline, self._auto_close = study, offline, auto_close
        self._scores_cut_replies = scores_cut_replies
        self._pause, self._transport = PauseSignal(), Transport()
        self._spending = SpendingTracker(study, records, self._pause)
        self.meter = CallMeter(records, study, self._spending, offline=offline, on_call=on_call)
        self._limiters: dict[str, RateLimiter] = defaultdict(lambda: RateLimiter(self._pause))
        self._limiters[study.server].add_limits(study)
        self._state = threading.Condition()
        self._active_threads: set[int] = set()
        self._closed = False

    def register(self, settings: ModelSettings) -> None:
        """Prepare for a model. Raise `InputError` if it lacks a key, or prices that a cap needs."""
        if self._offline:
            return
        if self._study.max_cost is not None and settings.input_price is None:
            raise InputError(
                f"model.max_cost is set, but the model {settings.name} has no prices. Give it an "
                "input_price and an output_price, which may be 0."
            )
        with self._state:
            self._transport.register(settings)
            self._limiters[settings.server].add_limits(settings)

    def warm(self, settings: ModelSettings) -> None:
        """Do the slow set-up of a first call without connecting."""
        if not self._offline:
            with self.in_use(), self._pause_if_cancelled():
                self._spending.load()
                self._transport.warm(settings)

    def accepts_tools(self, settings: ModelSettings, tools: Sequence[Json]) -> bool:
        """Return False if it is certain without a call that the model cannot be offered tools."""
        passed = self._transport.passed.get(settings)
        return passed is None or passed.accepts(tools)

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Make `close` wait while this thread uses the journal."""
        with self._state:
            if self._closed:
                raise self._pause.set(_STOPPED)
            self._active_threads.add(threading.get_ident())
        try:
            yield
        finally:
            with self._state:
                self._active_threads.discard(threading.get_ident())
                self._state.notify_all()
                if self._auto_close and not self._active_threads:
                    self._pause.clear()
                    self._transport.reset()

    def call(self, request: ModelRequest) -> Json:
        """Make a call and return its journal record.

        Raise `RunPaused` if this or any other thread has met a cap or an outage.
        """
        settings = request.settings
        if self._offline:
            raise RunPaused(
                f"The journal holds no reply from the model {settings.name} to the {request.role} "
                f"at {request.context.key}, and a replay calls no model. The run had not got that "
                "far, or its study has changed. To make the call, run `simwright resume DIR`."
            )
        if isinstance(request.prompt, str):
            request = replace(request, prompt=redact(request.prompt, vocabulary=request.prompt))
        backoff = wait_exponential(multiplier=settings.retry_wait, max=MAX_WAIT_SECONDS)
        # A passed model's own retries count towards the setting, so that the two do not multiply.
        passed = self._transport.passed.get(settings)
        attempts = max(1, (settings.retries + 1) // (passed.attempts if passed else 1))
        retrying = Retrying(
            retry=retry_if_exception(_is_retryable),
            stop=stop_after_attempt(attempts),
            # After a Retry-After header, the rate limiter already delays every thread.
            wait=lambda state: 0.0 if _has_retry_after(state) else backoff(state),
            sleep=self._pause.sleep,
            reraise=True,
        )
        with self._limiters[settings.server].slot():
            try:
                call: Json = retrying(self._attempt, request)
            except EndpointError as error:
                raise self._pause.set(explain_outage(error, settings)) from None
        if self._on_call:
            self._on_call(call_event(request.context.key, call))
        return call

    def pause(self, reason: str) -> RunPaused:
        """Let no further request start, and return the error to raise."""
        return self._pause.set(reason)

    def close(self) -> None:
        """Cancel the requests in flight, and wait until the replies received are in the journal."""
        with self._state:
            self._closed = True
        self._pause.set(_STOPPED)
        self._transport.close()
        with self._state:
            # With a time-out, because an interrupt can end `in_use` before its clean-up has run.
            self._state.wait_for(lambda: self._active_threads <= {threading.get_ident()}, timeout=5)

    def _attempt(self, request: ModelRequest) -> Json:
        """Send one request within the caps and journal it. Raise `EndpointError` at an outage."""
        settings, key, prompt = request.settings, request.context.key, request.prompt
        extras: list[object] = [request.response_format]
        if isinstance(prompt, Dialogue):
            extras.append(prompt.tools)
            prompt = json.dumps(prompt.messages, ensure_ascii=False)
        # No token is shorter than a byte, and a server may add the schema or tools to the prompt.
        max_input_tokens = len(f"{prompt}{extras}".encode(errors="replace")) + TEMPLATE_TOKENS
        wanted = self._spending.reply_limit(settings)
        request = replace(request, reply_limit=self._limit_to_send(settings, wanted))
        with self._spending.reserve(settings, max_input_tokens, request.reply_limit or wanted):
            started, fault = time.monotonic(), None
            try:
                completion = self._send(request)
            except EndpointError as error:
                if error.fault not in REJECTIONS and error.fault not in REFUSALS:
                    self._spending.record_failure(key, settings, error.billed)
                    raise
                if error.fault == Fault.PROMPT_TOO_LONG and wanted > settings.first_reply_limit:
                    # Some servers count the reply limit towards the context.
                    raise self._pause.set(
                        f"The model {settings.name} needs a reply limit of {wanted} tokens to "
                        f"think, and has no room for that beside the prompt ({error}). Set "
                        "reply_tokens to what fits, then run `simwright resume DIR`."
                    ) from None
                completion, fault = Completion(str(error), None, error.billed), error.fault.value
            is_cut = _is_cut_by_thinking(completion)
            raised_limit = self._raised_limit(request, wanted) if is_cut else None
            call: Json = {
                "role": request.role,
                "model": settings.name,
                "prompt": prompt,
                "reply": completion.text[: MAX_REPLY_CHARS + 1],
                "finish_reason": completion.finish_reason,
                "input_tokens": completion.tokens.input,
                "output_tokens": completion.tokens.output,
                "seconds": time.monotonic() - started,
                "fault": fault,
            }
            optional = {
                "tool_calls": list(completion.tool_calls),
                "extra_thinking_tokens": completion.tokens.extra_thinking,
                "thinking_chars": completion.thinking_chars,
                "thinking": completion.thinking,
                "cut_by_thinking": bool(raised_limit) or (is_cut and not self._scores_cut_replies),
                "raised_limit": raised_limit,
            }
            call |= {name: value for name, value in optional.items() if value}
            if (cost := settings.cost(*billed_tokens(call))) is not None:
                call["cost"] = cost
            self._spending.record_call(key, call)
        return call

    def _limit_to_send(self, settings: ModelSettings, wanted: int) -> int | None:
        """Return the reply limit, or None if a passed model may keep its own."""
        passed = self._transport.passed.get(settings)
        if passed is None or settings.reply_tokens:
            return wanted
        # Only a limit on each reply keeps the last one from passing a cap.
        is_capped = self._study.max_tokens is not None or self._study.max_cost is not None
        return passed.lowered_limit(wanted) if is_capped else None

    def _raised_limit(self, request: ModelRequest, used_up: int) -> int | None:
        """Return the next reply limit, or None if the user chose this one or it cannot rise."""
        raised = min(used_up * LIMIT_GROWTH, HIGHEST_REPLY_LIMIT)
        if request.settings.reply_tokens or request.reply_limit is None:
            return None
        rises = (self._limit_to_send(request.settings, raised) or 0) > request.reply_limit
        return raised if rises else None

    def _send(self, request: ModelRequest) -> Completion:
        settings = request.settings
        limiter = self._limiters[settings.server]
        limiter.wait_to_start()
        # Decided after the wait, since another thread may just have had its schema rejected.
        if not settings.send_schema or self._spending.rejects_schemas(settings.name):
            request = replace(request, response_format=None)
        try:
            with self._pause_if_cancelled():
                return self._transport.send(request)
        except EndpointError as error:
            if error.retry_after and _is_retryable(error):
                limiter.delay(error.retry_after)
            raise

    @contextmanager
    def _pause_if_cancelled(self) -> Iterator[None]:
        try:
            yield
        except CancelledError:
            raise self._pause.set(_STOPPED) from None


def _is_retryable(error: BaseException) -> bool:
    return (
        isinstance(error, EndpointError)
        and error.fault in TRANSIENT
        and (error.retry_after or 0) <= MAX_WAIT_SECONDS
    )


def _has_retry_after(state: RetryCallState) -> bool:
    error = state.outcome.exception() if state.outcome else None
    return isinstance(error, EndpointError) and error.retry_after is not None


def _is_cut_by_thinking(completion: Completion) -> bool:
    """Return whether the reply reached the length limit with most of it spent on thinking."""
    if completion.finish_reason != "length":
        return False
    text = without_thinking(completion.text)
    thinking_chars = completion.thinking_chars + len(completion.text) - len(text)
    answer = text + "".join(call["arguments"] for call in completion.tool_calls)
    # Hidden thinking shows only in the token count: an answer has no more tokens than bytes.
    hidden_tokens = (completion.tokens.output or 0) - len(answer.encode())
    return not answer or max(thinking_chars, hidden_tokens) > len(answer.encode())

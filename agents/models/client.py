"""Asks a model a question and returns a validated answer, paying for each attempt only once.

A call goes from `ModelClient` (journal look-up, validation, repairs) through `dispatcher` (limits,
retries, journalling) to `transport` (the LangChain chat model).

Attempts are journalled by their position in the run and never by prompt. The same question asked
at two positions therefore gives two samples, and a resumed run replays both without paying.
"""

import itertools
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from types import FrameType
from typing import NamedTuple

from pydantic import BaseModel

from simwright.agents.models.call_meter import CallListener
from simwright.agents.models.dispatcher import Dispatcher
from simwright.agents.models.faults import REFUSALS, Fault
from simwright.agents.models.structured_output import (
    Reply,
    describe_schema,
    extract,
    response_format,
)
from simwright.agents.models.tokens import billed_tokens
from simwright.agents.models.tool_calls import without_thinking
from simwright.agents.models.transport import Dialogue, ModelRequest
from simwright.core.contract import CallContext, Json, Records
from simwright.core.errors import SimwrightError
from simwright.core.model_settings import ModelSettings
from simwright.core.redaction import redact
from simwright.core.seeds import derive_seed
from simwright.core.usage import MODEL_CALL
from simwright.core.wording import counted
from simwright.prompts.loader import SHIPPED, PromptSet

_ABILITY_RECORD = "model_ability"


class UnusableReply(SimwrightError):
    """The endpoint works, but gave no usable answer to this question."""

    @classmethod
    def after(cls, attempts: int, reason: str) -> "UnusableReply":
        """Return the error for a question whose repairs have run out."""
        return cls(f"no usable reply in {counted(attempts, 'attempt')}. In the last one, {reason}")


class PromptTooLong(UnusableReply):
    """A dialogue does not fit in the model's context."""


class TextReply(NamedTuple):
    """A reply in free text, and whether the length limit cut it off."""

    text: str
    is_cut: bool


class ModelClient:
    """One model, usable from any thread. Raises `InputError` if the key that it names is not set.

    A run takes its clients from a `ModelPool`. A client made without one has separate caps and
    needs no closing. Callers write their questions with the client's `prompts`.
    """

    def __init__(
        self,
        settings: ModelSettings,
        records: Records,
        dispatcher: Dispatcher | None = None,
        prompts: PromptSet = SHIPPED,
        on_call: CallListener | None = None,
    ) -> None:
        self.settings, self.prompts = settings, prompts
        self._records = records
        self._dispatcher = dispatcher or Dispatcher(
            settings, records, auto_close=True, on_call=on_call
        )
        self._dispatcher.register(settings)

    @property
    def name(self) -> str:
        """The model's name."""
        return self.settings.name

    def ask(
        self,
        prompt: str,
        schema: type[Reply],
        context: CallContext,
        *,
        role: str,
        check: Callable[[Reply], None] | None = None,
        system: str = "",
    ) -> Reply:
        """Return the model's answer as an instance of `schema`. `system` is a system prompt.

        If the answer is invalid, or `check` raises `ValueError`, the model is told why and asked
        again. Raise `UnusableReply` when these repairs run out. Raise `RunPaused` at a cap or an
        outage, or if the model keeps spending the whole reply limit on thinking.
        """
        failures, reply, reason = 0, "", ""
        attempts, cut_replies = _attempt_contexts(context), itertools.count(1)
        while failures <= self.settings.repairs:
            attempt = next(attempts)
            with self._dispatcher.in_use():
                call = self._records.get(MODEL_CALL, attempt.key)
                if call is None:
                    text = full_prompt(prompt, schema, self.prompts, reply, reason)
                    sent = _dialogue(system, text) if system else text
                    form = response_format(schema)
                    request = ModelRequest(self.settings, sent, form, attempt, role)
                    call = self._call(request, cut_replies)
            if call["fault"] == Fault.SCHEMA_REJECTED or call.get("cut_by_thinking"):
                continue
            if call["fault"]:
                raise UnusableReply(REFUSALS[call["fault"]])
            try:
                return _validated_answer(call, schema, check)
            except ValueError as error:
                failures, reply, reason = failures + 1, call["reply"], str(error)
        raise UnusableReply.after(failures, reason)

    def ask_for_text(
        self, prompt: str, context: CallContext, *, role: str, system: str = ""
    ) -> TextReply:
        """Send the prompt with nothing added, and return the reply without any thinking.

        Raise `UnusableReply` if the endpoint refuses the prompt, or if the reply reaches its limit
        before it has begun to answer. Raise `RunPaused` as `ask` does.
        """
        call = self.converse(_dialogue(system, prompt), context, role=role)
        if call is None:
            raise UnusableReply("the model tried to call a tool, and was offered none.")
        reply = TextReply(
            without_thinking(call["reply"]).strip(), call["finish_reason"] == "length"
        )
        if reply.is_cut and not reply.text:
            raise UnusableReply("it was cut off at the length limit before any answer.")
        return reply

    def converse(
        self, dialogue: Dialogue, context: CallContext, *, role: str, form: Json | None = None
    ) -> Json | None:
        """Return the journalled call that answers a dialogue, or None if its tools are refused.

        `form` is a `response_format`. If the endpoint rejects it, or rejects streaming, the request
        is repeated without. Raise `UnusableReply` if the endpoint refuses the messages, and
        `RunPaused` at a cap or an outage.
        """
        attempts, cut_replies = _attempt_contexts(context), itertools.count(1)
        while True:
            attempt = next(attempts)
            with self._dispatcher.in_use():
                call = self._records.get(MODEL_CALL, attempt.key)
                if call is None:
                    if dialogue.tools and not self._may_offer(dialogue.tools):
                        return None
                    if self.can("stream") is False:
                        dialogue = replace(dialogue, on_text=None)
                    request = ModelRequest(self.settings, dialogue, form, attempt, role)
                    call = self._call(request, cut_replies)
                if dialogue.tools and call["fault"] in (Fault.TOOLS_REJECTED, Fault.PROMPT_CUT):
                    self.record_ability("tools", False)
                    return None
                if call["fault"] == Fault.TOOLS_FAILED:
                    return None
                if call["fault"] == Fault.STREAM_REJECTED:
                    self.record_ability("stream", False)
            if call["fault"] in REFUSALS:
                too_long = call["fault"] in (Fault.PROMPT_TOO_LONG, Fault.PROMPT_CUT)
                raise (PromptTooLong if too_long else UnusableReply)(REFUSALS[call["fault"]])
            if not (call["fault"] or call.get("cut_by_thinking")):
                return call | {"key": attempt.key}

    def has_answered(self, context: CallContext) -> bool:
        """Return whether the journal holds a call that was made in this context."""
        return self._records.get(MODEL_CALL, next(_attempt_contexts(context)).key) is not None

    def thinking_of(self, key: str) -> Json:
        """Return what this model wants sent back with the tool calls of its reply at `key`."""
        call = self._records.get(MODEL_CALL, key) if key else None
        return dict(call.get("thinking", {})) if call and call["model"] == self.name else {}

    def can(self, ability: str) -> bool | None:
        """Return whether the model supports `"tools"` or `"stream"`, or None if not yet known."""
        record = self._records.get(_ABILITY_RECORD, f"{ability}/{self.name}")
        return None if record is None else bool(record["able"])

    def record_ability(self, ability: str, able: bool) -> None:
        """Journal whether the model supports `ability`."""
        if self.can(ability) != able:
            self._records.put(_ABILITY_RECORD, f"{ability}/{self.name}", {"able": able})

    def _may_offer(self, tools: Sequence[Json]) -> bool:
        accepted = self._dispatcher.accepts_tools(self.settings, tools)
        return accepted and self.can("tools") is not False

    def _call(self, request: ModelRequest, cut_replies: Iterator[int]) -> Json:
        """Make a new call. Pause if thinking keeps using up a reply limit that cannot rise.

        A low reply limit is a fault of the settings, so it must not be scored as the model's
        answer. A limit that the user chose gets `repairs` more tries, since thoughts vary in
        length. `cut_replies` counts only new calls, so a resumed run asks again.
        """
        call, limit = self._dispatcher.call(request), self.settings.reply_tokens
        if not call.get("cut_by_thinking") or call.get("raised_limit"):
            return call
        if limit and next(cut_replies) <= self.settings.repairs:
            return call
        spent = limit or max(billed_tokens(call)[1], self.settings.first_reply_limit)
        raise self._dispatcher.pause(
            f"The model {self.name} spent {f'its {limit} reply_tokens' if limit else 'its reply'} "
            f"on thinking and gave the {call['role']} no whole answer. Raise reply_tokens in its "
            f"settings, for example to {4 * spent}. To go on, run `simwright resume DIR`."
        )


def full_prompt(
    question: str,
    schema: type[BaseModel],
    prompts: PromptSet = SHIPPED,
    reply: str = "",
    reason: str = "",
) -> str:
    """Return the text that `ask` sends. A repair adds the rejected `reply` and the `reason`."""
    return prompts.render(
        "reply_format",
        question=question,
        schema=describe_schema(schema),
        reply=reply,
        reason=reason,
    )


def _dialogue(system: str, prompt: str) -> Dialogue:
    texts = {"system": system, "user": prompt} if system else {"user": prompt}
    return Dialogue(
        [{"role": role, "content": redact(text, vocabulary=text)} for role, text in texts.items()]
    )


def _attempt_contexts(context: CallContext) -> Iterator[CallContext]:
    for attempt in itertools.count():
        yield CallContext(f"{context.key}#{attempt}", derive_seed(context.seed, attempt))


def _validated_answer(
    call: Json, schema: type[Reply], check: Callable[[Reply], None] | None
) -> Reply:
    # JSON that parses in a cut reply may be a draft that the model was about to correct.
    if call["finish_reason"] == "length":
        raise ValueError("it was cut off at the length limit, so it must be shorter.")
    answer = extract(call["reply"], schema)
    if check:
        check(answer)
    return answer


class ModelPool:
    """All the models of one run. Its clients share connections, and the caps in `settings`.

    After an outage or a cap, every call that is not in the journal raises the same `RunPaused`.
    If `offline`, no key is read, no connection is opened, and every such call raises `RunPaused`.
    Inside a `with` block on the main thread, Ctrl-C closes the pool at once.

    With `scores_cut_replies`, a reply that thinking cut off at a limit that cannot rise counts as
    unusable and never pauses the run. Experiments use this, since they measure `reply_tokens` too.

    `on_call` is given an event for each new call once it is journalled, on the calling thread.
    """

    def __init__(
        self,
        settings: ModelSettings,
        records: Records,
        *,
        offline: bool = False,
        prompts: PromptSet = SHIPPED,
        scores_cut_replies: bool = False,
        on_call: CallListener | None = None,
    ) -> None:
        self.settings, self._records, self.prompts = settings, records, prompts
        self._dispatcher = Dispatcher(
            settings,
            records,
            offline=offline,
            scores_cut_replies=scores_cut_replies,
            on_call=on_call,
        )
        self.meter = self._dispatcher.meter
        self._clients: dict[tuple[ModelSettings, PromptSet], ModelClient] = {}
        self._lock, self._signal_handlers = threading.Lock(), ExitStack()

    def __enter__(self) -> "ModelPool":
        # An interrupted LangGraph step waits for its running nodes before it re-raises, so
        # `__exit__` alone would close the pool only after every reply had arrived.
        for number in (signal.SIGINT, signal.SIGTERM):
            self._signal_handlers.enter_context(_on_signal(number, self.close))
        return self

    def __exit__(self, *_: object) -> None:
        with self._signal_handlers:
            self.close()

    def client(
        self, settings: ModelSettings | None = None, prompts: PromptSet | None = None
    ) -> ModelClient:
        """Return the client for `settings`, by default the study's model."""
        settings, prompts = settings or self.settings, prompts or self.prompts
        with self._lock:
            if (client := self._clients.get((settings, prompts))) is None:
                client = ModelClient(settings, self._records, self._dispatcher, prompts)
                self._clients[settings, prompts] = client
            return client

    def warm(self) -> None:
        """Set up the clients made so far, or else the study's, without sending anything."""
        with self._lock:
            clients = list(self._clients.values())
        for client in clients or [self.client()]:
            self._dispatcher.warm(client.settings)

    def close(self) -> None:
        """Cancel the requests in flight. Waiting threads and later calls get `RunPaused`.

        Any thread may call this, any number of times.
        """
        self._dispatcher.close()


@contextmanager
def _on_signal(number: signal.Signals, stop: Callable[[], None]) -> Iterator[None]:
    """Call `stop` whenever the signal's handler raises. Off the main thread, do nothing."""
    previous = signal.getsignal(number)
    if not (_in_main_thread() and callable(previous)):
        yield
        return

    def handler(received: int, frame: FrameType | None) -> None:
        try:
            previous(received, frame)
        except BaseException:
            # In a new thread, since the interrupted one may hold a lock that `stop` needs.
            threading.Thread(target=stop, name="model-stop", daemon=True).start()
            raise

    signal.signal(number, handler)
    try:
        yield
    finally:
        if _in_main_thread() and signal.getsignal(number) is handler:
            signal.signal(number, previous)


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()

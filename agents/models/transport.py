"""Sends one request to a LangChain chat model, within a total deadline, and reads its reply.

Every role, agent and chat turn goes through `complete`, under the `config` of the calling thread.
Requests are asynchronous only so that they can be cancelled: a socket's time-out restarts with
every byte, so a trickling reply would outlive it. They run on an event loop in a thread of its
own, which also works inside a notebook's running loop.
"""

import asyncio
import json
import re
import threading
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

from pydantic import SecretStr

from simwright.agents.models.faults import (
    REJECTION,
    SERVER_FAILURE,
    EndpointError,
    Fault,
    ModelExit,
)
from simwright.agents.models.structured_output import MAX_REPLY_CHARS
from simwright.agents.models.tokens import (
    OLLAMA_CONTEXT_TOKENS,
    THINKING_CHARS,
    USAGE_REPORTS,
    TokenCounts,
    read_usage,
)
from simwright.agents.models.tracing import tracing_scope
from simwright.core.contract import CallContext, Json
from simwright.core.model_settings import EndpointSettings, ModelSettings
from simwright.core.redaction import redact, split_unfinished

if TYPE_CHECKING:
    from langchain_core.language_models import BaseChatModel
    from langchain_core.messages import BaseMessage

    from simwright.agents.models.openai_compatible import CompletionsClient
    from simwright.agents.models.passed_model import PassedModel

Value = TypeVar("Value")

_JSON_NUMBER = re.compile(r"""(?:"\s*:|[\[,])\s*(-?\d[\d.eE+-]*)(?=\s*[,\]}])""")

# Where the providers' chat models say why a reply ended, and the values that need an action.
_FINISH_FIELDS = ("finish_reason", "stop_reason", "done_reason", "stopReason")
_THINKING_BLOCKS = ("thinking", "redacted_thinking", "reasoning")
# English and JSON take about this many characters for a token, and seldom half a character more.
_USUAL_CHARS_PER_TOKEN = 4
_CUT_OFF = re.compile(r"length|max_(output_)?tokens|model_(length|context_window_exceeded)")
_REFUSED = re.compile(
    r"refusal|content_filter(ed)?\b.*|safety|prohibited_content|blocklist|recitation|guardrail_\w+"
)


@dataclass(frozen=True)
class Dialogue:
    """Messages and tool definitions in OpenAI's format, which every LangChain model accepts.

    If `on_text` is set, the reply is streamed, and `on_text` is called on another thread with all
    the text so far. A retry starts that text again.
    """

    messages: Sequence[Json]
    tools: Sequence[Json] = ()
    on_text: Callable[[str], None] | None = None


@dataclass(frozen=True)
class ModelRequest:
    """What `role` asks of the model in `settings`. `context` has the journal key and the seed.

    `reply_limit` is the most tokens of the reply. If it is None, a passed model keeps its own.
    """

    settings: ModelSettings
    prompt: str | Dialogue
    response_format: Json | None
    context: CallContext
    role: str
    reply_limit: int | None = None


@dataclass(frozen=True)
class Completion:
    """A reply with every key redacted. Each tool call has an `id`, `name` and `arguments` as text.

    `thinking_chars` is the length of the thinking that the provider sent apart from the text.
    `thinking` has the fields of the message that the provider wants back with its tool calls.
    """

    text: str
    finish_reason: str | None
    tokens: TokenCounts
    tool_calls: Sequence[Json] = ()
    thinking_chars: int = 0
    thinking: Json | None = None


async def complete(model: "BaseChatModel | PassedModel", request: ModelRequest) -> Completion:
    """Return the model's reply. Raise `EndpointError` if it is not whole by the deadline."""
    settings, dialogue = request.settings, request.prompt
    if isinstance(dialogue, str):
        vocabulary, dialogue = dialogue, Dialogue([{"role": "user", "content": dialogue}])
    else:
        vocabulary = json.dumps([dialogue.messages, dialogue.tools or None])
    parts: list[BaseMessage] = []
    try:
        async with asyncio.timeout(settings.timeout):
            text = ""
            async for part in _reply_parts(model, request, dialogue):
                parts.append(part)
                text += part.text
                if dialogue.on_text and part.text and len(text) <= MAX_REPLY_CHARS:
                    dialogue.on_text(_redact_reply(split_unfinished(text)[0], vocabulary))
    except TimeoutError:
        billed = _token_counts(_merge_chunks(parts)) if parts else None
        detail = f"no whole reply within {settings.timeout:g} s"
        raise EndpointError(Fault.DEADLINE, detail, billed=billed) from None
    completion = _read_completion(message := _merge_chunks(parts), vocabulary)
    if _was_cut(len(vocabulary), completion.tokens.input or 0, message):
        detail = f"the server read only {completion.tokens.input} tokens"
        raise EndpointError(Fault.PROMPT_CUT, detail, billed=completion.tokens)
    return completion


async def _reply_parts(
    model: "BaseChatModel | PassedModel", request: ModelRequest, dialogue: Dialogue
) -> AsyncIterator["BaseMessage"]:
    """Yield the reply in chunks if it is streamed, and otherwise whole."""
    from langchain_core.language_models import BaseChatModel
    from langchain_core.runnables.config import ensure_config

    settings, config = request.settings, ensure_config()
    config.pop("run_name", None)
    config["metadata"] |= {"simwright_role": request.role, "simwright_key": request.context.key}
    wanted = {
        "temperature": settings.temperature,
        "top_p": settings.top_p,
        "seed": request.context.seed if settings.send_seed else None,
        "max_tokens": request.reply_limit,
        "response_format": request.response_format,
        "tools": list(dialogue.tools) or None,
    }
    fields: Json = {name: value for name, value in wanted.items() if value is not None}
    if not isinstance(model, BaseChatModel):
        yield await model.reply(dialogue.messages, fields, config)
    elif dialogue.on_text is None:
        yield await model.ainvoke(dialogue.messages, config, stream=False, fields=fields)
    else:
        async for chunk in model.astream(dialogue.messages, config, fields=fields):
            yield chunk


def _merge_chunks(parts: Sequence[Any]) -> "BaseMessage":
    message: BaseMessage = parts[0] + parts[1:] if len(parts) > 1 else parts[0]
    return message


def _read_completion(message: "BaseMessage", vocabulary: str) -> Completion:
    """Read a reply. Raise `EndpointError` if it is a refusal, or ends in the server's failure."""
    finish_reason, tokens = _finish_reason(message), _token_counts(message)
    if rejected := message.response_metadata.get(REJECTION):
        raise EndpointError(Fault(rejected["fault"]), rejected["detail"], billed=tokens)
    refusal = message.additional_kwargs.get("refusal") or _blocks(message, "refusal")
    if refusal or _REFUSED.fullmatch(finish_reason):
        raise EndpointError(Fault.PROMPT_FILTERED, str(refusal or finish_reason), billed=tokens)
    if SERVER_FAILURE.fullmatch(finish_reason):
        raise EndpointError(
            Fault.SERVER_ERROR, f"the reply ended in {finish_reason}", billed=tokens
        )
    # A chunk's raw arguments come first, because LangChain repairs truncated JSON as it parses.
    calls = getattr(message, "tool_call_chunks", None) or [
        *(
            {**call, "args": json.dumps(call["args"])}
            for call in getattr(message, "tool_calls", ())
        ),
        *getattr(message, "invalid_tool_calls", ()),
    ]
    fields = {"id": "id", "name": "name", "arguments": "args"}
    thoughts = [message.additional_kwargs.get("reasoning_content") or ""]
    thoughts += [
        block.get(kind) or "" for kind in _THINKING_BLOCKS for block in _blocks(message, kind)
    ]
    return Completion(
        text=_redact_reply(message.text, vocabulary),
        finish_reason=_redact_reply(finish_reason, "stop length") or None,
        tokens=tokens,
        tool_calls=[
            {name: _redact_reply(str(call[key] or ""), vocabulary) for name, key in fields.items()}
            for call in calls
        ],
        thinking_chars=sum(map(len, thoughts)) or message.response_metadata.get(THINKING_CHARS, 0),
        thinking=_thinking_to_return(message, vocabulary) if calls else None,
    )


def _thinking_to_return(message: "BaseMessage", vocabulary: str) -> Json:
    """Return DeepSeek's `reasoning_content`, Gemini's signatures or Anthropic's thinking blocks."""
    fields = {
        name: value
        for name, value in message.additional_kwargs.items()
        if name == "reasoning_content" or "thought_signatures" in name
    }
    if blocks := _blocks(message, *_THINKING_BLOCKS):
        fields["content"] = blocks
    try:
        return dict(json.loads(redact(json.dumps(fields), vocabulary=vocabulary)))
    except (TypeError, ValueError):
        return {}


def _was_cut(prompt_chars: int, tokens_read: int, message: "BaseMessage") -> bool:
    """Return whether the server cut the prompt to Ollama's default context, which it does silently.

    Ollama first drops old messages, and then keeps a whole context of tokens or half of one.
    """
    context, metadata = OLLAMA_CONTEXT_TOKENS, message.response_metadata
    if prompt_chars <= _USUAL_CHARS_PER_TOKEN * context:
        return False
    if tokens_read in (context, context - 1, context // 2 + 2):
        return True
    is_ollama = "ollama" in f"{metadata.get('system_fingerprint')} {metadata.get('model_provider')}"
    is_short = prompt_chars > (_USUAL_CHARS_PER_TOKEN + 0.5) * tokens_read
    return is_ollama and is_short and context // 2 <= tokens_read <= context


def _finish_reason(message: "BaseMessage") -> str:
    """Return why the reply ended, with "length" for each provider's word for the reply limit."""
    metadata = message.response_metadata
    stated = [
        *map(metadata.get, _FINISH_FIELDS),
        (metadata.get("incomplete_details") or {}).get("reason"),
    ]
    reason = str(next(filter(None, stated), "")).casefold()
    return "length" if _CUT_OFF.fullmatch(reason) else reason


def _blocks(message: "BaseMessage", *kinds: str) -> list[Json]:
    blocks = message.content if isinstance(message.content, list) else []
    return [block for block in blocks if isinstance(block, dict) and block.get("type") in kinds]


def _token_counts(message: "BaseMessage") -> TokenCounts:
    reports = message.response_metadata.get(USAGE_REPORTS)
    return read_usage(reports[-1] if reports else getattr(message, "usage_metadata", None) or {})


def _redact_reply(text: str, vocabulary: str) -> str:
    """Redact keys, and replace characters that UTF-8 cannot store.

    A short key may also be an ordinary word of the prompt (`vocabulary`) or a number in the
    reply's JSON. Those are left as they are.
    """
    vocabulary = " ".join([vocabulary, *_JSON_NUMBER.findall(text)])
    return redact(text, vocabulary=vocabulary).encode(errors="replace").decode()


class Transport:
    """Holds a run's chat models and their connections, and sends requests from any thread."""

    def __init__(self) -> None:
        self._loop = _BackgroundLoop()
        self._keys: dict[EndpointSettings, SecretStr] = {}
        self.passed: dict[ModelSettings, PassedModel] = {}
        # Only the loop's thread uses these three.
        self._adaptations: dict[tuple[str, str], list[Callable[[Json], Json]]] = {}
        self._clients: dict[EndpointSettings, CompletionsClient] = {}
        self._chat_models: dict[ModelSettings, BaseChatModel] = {}

    def register(self, settings: ModelSettings) -> None:
        """Find a model's key or its object. Raise `InputError` if that is missing."""
        if settings.chat_model:
            from simwright.agents.models.passed_model import PassedModel

            settings.read_key()
            self.passed[settings] = PassedModel(settings.chat_models.get(settings.chat_model))
        elif settings.endpoint not in self._keys:
            self._keys[settings.endpoint] = SecretStr(settings.read_key() or "")

    def warm(self, settings: ModelSettings) -> None:
        """Import the libraries and build the chat model, without connecting."""

        async def build() -> None:
            self._chat_model(settings)
            await self._clients[settings.endpoint].warm()

        if settings not in self.passed:
            self._loop.run(build)

    def send(self, request: ModelRequest) -> Completion:
        """Return the reply. Raise `EndpointError`, or `CancelledError` if `close` comes first."""
        passed = self.passed.get(request.settings)
        with tracing_scope():
            return self._loop.run(
                lambda: complete(passed or self._chat_model(request.settings), request)
            )

    def close(self) -> None:
        """Cancel the requests in flight, close the connections and refuse later requests."""
        self._loop.close(self._close_clients)

    def reset(self) -> None:
        """Close the connections. A later request opens them again."""
        loop, self._loop = self._loop, _BackgroundLoop()
        loop.close(self._close_clients)

    def _chat_model(self, settings: ModelSettings) -> "BaseChatModel":
        if settings not in self._chat_models:
            from simwright.agents.models.openai_compatible import (
                CompletionsClient,
                OpenAICompatibleModel,
            )

            if (endpoint := settings.endpoint) not in self._clients:
                self._clients[endpoint] = CompletionsClient(
                    endpoint.base_url, self._keys[endpoint], self._adaptations
                )
            client = self._clients[endpoint]
            self._chat_models[settings] = OpenAICompatibleModel.from_settings(settings, client)
        return self._chat_models[settings]

    async def _close_clients(self) -> None:
        self._chat_models.clear()
        while self._clients:
            await self._clients.popitem()[1].close()


class _BackgroundLoop:
    """An event loop in a thread that starts on first use."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._running: tuple[asyncio.AbstractEventLoop, threading.Thread] | None = None
        self._closed, self._closing = False, threading.Lock()
        self._tasks: set[asyncio.Task[Any] | None] = set()

    def run(self, work: Callable[[], Coroutine[Any, Any, Value]]) -> Value:
        """Wait for the result of `work`. Raise `CancelledError` if the loop is closed first."""
        with self._lock:
            if self._closed:
                raise CancelledError
            # The task gets a copy of this thread's context, with the config that is in force.
            future = asyncio.run_coroutine_threadsafe(self._tracked(work), self._start())
        try:
            return future.result()
        except ModelExit as carrier:
            raise carrier.args[0] from None
        finally:
            future.cancel()

    def close(self, clean_up: Callable[[], Awaitable[None]]) -> None:
        """Cancel every task, await `clean_up` and stop the thread."""
        with self._closing:
            with self._lock:
                running, self._running, self._closed = self._running, None, True
            if running:
                loop, thread = running
                try:
                    asyncio.run_coroutine_threadsafe(self._shut_down(clean_up), loop).result()
                finally:
                    loop.call_soon_threadsafe(loop.stop)
                    thread.join()
                    loop.close()

    def _start(self) -> asyncio.AbstractEventLoop:
        if self._running is None:
            loop = asyncio.new_event_loop()
            thread = threading.Thread(target=loop.run_forever, name="model-requests", daemon=True)
            thread.start()
            self._running = loop, thread
        return self._running[0]

    async def _tracked(self, work: Callable[[], Coroutine[Any, Any, Value]]) -> Value:
        self._tasks.add(task := asyncio.current_task())
        try:
            return await work()
        finally:
            self._tasks.remove(task)

    async def _shut_down(self, clean_up: Callable[[], Awaitable[None]]) -> None:
        # Cancel the requests first, so that the libraries can end their tasks in order. Then keep
        # cancelling whatever is left, because a library's cancel scope can swallow a cancellation.
        to_cancel = set(filter(None, self._tasks))
        while tasks := asyncio.all_tasks() - {asyncio.current_task()}:
            for task in to_cancel:
                task.cancel()
            _, to_cancel = await asyncio.wait(tasks, timeout=0.2)
        await clean_up()
        await asyncio.get_running_loop().shutdown_asyncgens()

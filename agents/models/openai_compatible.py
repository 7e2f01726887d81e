"""The LangChain chat model that a `[model]` table describes: any OpenAI-compatible server.

It is LangChain's OpenAI model with a small HTTP client in place of the OpenAI library's, which
adds keys and headers from the environment and takes over half of each call's CPU time. The client
also normalises the ways in which compatible servers depart from OpenAI's protocol: they ignore
`stream`, misnumber tool calls, report usage in other fields and report errors with status 200.

Importing this module is slow, so `transport` does so on first use.
"""

import json
import logging
import re
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from contextlib import aclosing, asynccontextmanager, suppress
from functools import cached_property
from ssl import SSLContext
from typing import Any
from urllib.parse import quote, urlsplit

import anyio
import httpx2
from langchain_core.callbacks import AsyncCallbackManagerForLLMRun
from langchain_core.language_models import LanguageModelInput
from langchain_core.messages import BaseMessage
from langchain_core.outputs import ChatGenerationChunk, ChatResult
from langchain_openai.chat_models.base import BaseChatOpenAI
from pydantic import SecretStr

from simwright.agents.models.faults import (
    REFUSALS,
    REJECTION,
    REJECTIONS,
    SERVER_FAILURE,
    EndpointError,
    Fault,
    classify,
    requested_wait,
)
from simwright.agents.models.structured_output import MAX_REPLY_CHARS
from simwright.agents.models.tokens import THINKING_CHARS, USAGE_REPORTS, read_usage
from simwright.core.contract import Json
from simwright.core.model_settings import KEY_IN_URL, ModelSettings
from simwright.core.redaction import redact

# Servers commonly close a connection after five idle seconds, which a request must not race with.
_KEEP_ALIVE_SECONDS = 4
# A server-sent event wraps a few characters of the reply in hundreds of characters of JSON.
_MAX_BODY_CHARS = 100 * MAX_REPLY_CHARS
_EVENT_FIELDS = ("data:", "event:", "error:", "id:", "retry:", ":")
_LOOPBACK = re.compile(r"localhost|127(\.\d+){3}|::1")
_OPENAI_HOST = re.compile(r"(.+\.)?(api\.openai\.com|openai\.azure\.com)")
_UNKNOWN_FIELD = re.compile(
    r"unsupported|not (supported|permitted|allowed)|unknown|unrecognized|extra.(forbidden|input)",
    re.IGNORECASE,
)
_LIMIT_PARAMETERS = ("max_tokens", "max_completion_tokens")
_REASONING, _SIGNATURES = "reasoning_content", "thought_signatures"

# Rewrites a request in the form that one model's server has asked for.
Adaptation = Callable[[Json], Json]


class OpenAICompatibleModel(BaseChatOpenAI):
    """A chat model for `ainvoke` and `astream`. Both raise `EndpointError` if a request fails.

    Their keyword `fields` goes into the request as it is, because LangChain would add or drop
    `temperature` by the model's name.
    """

    limit_parameter: str

    @classmethod
    def from_settings(
        cls, settings: ModelSettings, client: "CompletionsClient"
    ) -> "OpenAICompatibleModel":
        """Return the model that `settings` describe. It sends its requests through `client`."""
        return cls(
            model=settings.name,
            base_url=settings.base_url,
            api_key=SecretStr("held-by-the-client"),
            # Given both clients, LangChain builds none from the environment.
            client=client,
            async_client=client,
            openai_proxy=None,
            limit_parameter=settings.reply_tokens_parameter or _limit_parameter(settings.base_url),
            temperature=None,
            use_responses_api=False,
            output_version="v0",
            stream_usage=True,
            stream_chunk_timeout=None,
            # A cached reply would turn replications into copies.
            cache=False,
        )

    def _get_request_payload(
        self,
        input_: LanguageModelInput,
        *,
        stop: list[str] | None = None,
        unstreamed: bool = False,
        fields: Json | None = None,
        **kwargs: Any,
    ) -> Json:
        body = super()._get_request_payload(input_, stop=stop, **kwargs)
        body.pop("temperature", None)
        body |= fields or {}
        if "max_tokens" in body:
            body[self.limit_parameter] = body.pop("max_tokens")
        if unstreamed:
            del body["stream"], body["stream_options"]
        originals = self._convert_input(input_).to_messages()
        for message, original in zip(body["messages"], originals, strict=True):
            # LangChain drops the thinking that DeepSeek and Gemini want back with a tool call.
            if _REASONING in (thinking := original.additional_kwargs):
                message[_REASONING] = thinking[_REASONING]
            for call, extra in zip(
                message.get("tool_calls", ()), thinking.get(_SIGNATURES, ()), strict=False
            ):
                call |= {"extra_content": extra} if extra else {}
            # LangChain sends null beside tool calls, which some chat templates cannot render.
            message["content"] = message["content"] or ""
        if any(_REASONING in message for message in body["messages"]):
            body = _with_reasoning(body)
        # Nested, because at a top-level `response_format` LangChain parses the reply itself, and
        # loses the text of a reply that was cut off.
        return {"body": body}

    def _convert_chunk_to_generation_chunk(
        self, chunk: Json, default_chunk_class: type, base_generation_info: Json | None
    ) -> ChatGenerationChunk | None:
        generation = super()._convert_chunk_to_generation_chunk(
            chunk, default_chunk_class, base_generation_info
        )
        assert generation, "every chunk of the client has a delta"
        generation.message.response_metadata |= chunk["response_metadata"]
        generation.message.additional_kwargs |= chunk.get("additional_kwargs", {})
        return generation

    async def _agenerate(
        self,
        messages: list[BaseMessage],
        stop: list[str] | None = None,
        run_manager: AsyncCallbackManagerForLLMRun | None = None,
        **kwargs: Any,
    ) -> ChatResult:
        """Request a whole reply, which the client yields as a single chunk."""
        stream = self._astream(messages, stop, unstreamed=True, **kwargs)
        return ChatResult(generations=[chunk async for chunk in stream])


class CompletionsClient:
    """Posts chat requests to one server, with one key, over kept-alive connections.

    It must stay on one event loop until it is closed. It has no time-out, so the caller must set
    a deadline. `adaptations` keeps what each address and model have asked to have changed.
    """

    def __init__(
        self, base_url: str, key: SecretStr, adaptations: dict[tuple[str, str], list[Adaptation]]
    ) -> None:
        self._base_url, self._key, self._adaptations = base_url, key, adaptations
        self._use_proxies = not _LOOPBACK.fullmatch(urlsplit(base_url).hostname or "")
        # One HTTP client per connection, because a shared pool scans all of them at each request.
        self._idle: list[httpx2.AsyncClient] = []
        if KEY_IN_URL in base_url:
            logging.getLogger("httpx2").addFilter(_redact_log_record)

    async def create(self, body: Json) -> aclosing[AsyncGenerator[Json]]:
        """Return the reply to a request as a stream of chunks. LangChain calls this method."""
        return aclosing(self._chunks(body))

    async def warm(self) -> None:
        """Do the slow set-up of a first request without connecting."""
        # The first request reports a bad proxy or certificate setting.
        with suppress(OSError, ValueError):
            self._idle = self._idle or [self._new_http_client()]
        # This loads anyio's asyncio backend.
        await anyio.sleep(0)

    async def close(self) -> None:
        """Close every connection. No request may be in flight."""
        while self._idle:
            await self._idle.pop().aclose()

    async def _chunks(self, body: Json) -> AsyncGenerator[Json]:
        """Send the request, and send it again in another form if the server asks for that."""
        learned = self._adaptations.setdefault((self._base_url, body["model"]), [])
        tried = list(learned)
        for adaptation in tried:
            body = adaptation(body)
        while True:
            try:
                async with aclosing(self._response_to(body)) as chunks:
                    async for chunk in chunks:
                        yield chunk
                return
            except EndpointError as error:
                wanted = _adaptation_for(error, body)
                if wanted is None or wanted in tried:
                    if error.fault not in REJECTIONS and error.fault not in REFUSALS:
                        raise
                    yield _rejection_chunk(error)
                    return
            tried.append(wanted)
            learned += [] if wanted in learned else [wanted]
            body = wanted(body)

    async def _response_to(self, body: Json) -> AsyncGenerator[Json]:
        reader = _ResponseReader(body)
        try:
            async with self._post(body) as response:
                async for chunk in reader.read(response):
                    yield chunk
            return
        except (httpx2.RequestError, httpx2.InvalidURL, OSError) as error:
            fault, detail = Fault.UNREACHABLE, f"no connection: {str(error) or repr(error)}"
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            fault, detail = Fault.MALFORMED, f"not a chat completion: {error}"
        # Raised outside the handlers so that it has no link to an exception that quotes the key.
        raise reader.error(fault, detail)

    @asynccontextmanager
    async def _post(self, body: Json) -> AsyncIterator[httpx2.Response]:
        key = self._key.get_secret_value()
        address, mark, api_version = self._base_url.partition("?")
        address = address.replace(KEY_IN_URL, quote(key, safe=""))
        url = f"{address}/chat/completions{mark}{api_version}"
        accept = "application/json, text/event-stream" if body.get("stream") else "application/json"
        headers = {"accept": accept, "content-type": "application/json", "user-agent": "simwright"}
        if key:
            headers["authorization"] = f"Bearer {key}"
        # Azure's older endpoints take a key in this header, and a signed token only in the other.
        if key and api_version and key.count(".") != 2:
            headers["api-key"] = key
        request = httpx2.Request("POST", url, headers=headers, content=json.dumps(body).encode())
        http = self._idle.pop() if self._idle else self._new_http_client()
        try:
            async with aclosing(await http.send(request, stream=True)) as response:
                yield response
        finally:
            self._idle.append(http)

    @cached_property
    def _ssl_context(self) -> SSLContext:
        return httpx2.create_ssl_context(trust_env=self._use_proxies)

    def _new_http_client(self) -> httpx2.AsyncClient:
        return httpx2.AsyncClient(
            verify=self._ssl_context,
            trust_env=self._use_proxies,
            follow_redirects=False,
            timeout=None,
            limits=httpx2.Limits(keepalive_expiry=_KEEP_ALIVE_SECONDS),
        )


class _ResponseReader:
    """Turns the response to `request` into the chunks that OpenAI's own API would stream.

    If the request asked for a stream, text is passed on as it arrives. Everything else comes whole
    in the last chunk, because LangChain's merging of chunks relies on a well-behaved server.
    """

    def __init__(self, request: Json) -> None:
        self._request = request
        self._usage: Json = {}
        self._started = False
        self._finish_reason: object = None
        self._thinking_chars, self._fingerprint = 0, ""
        self._other_fields: Json = {}
        self._tool_calls: list[Json] = []
        self._latest_call_at: dict[object, Json] = {}

    async def read(self, response: httpx2.Response) -> AsyncIterator[Json]:
        """Yield the chunks. Raise `EndpointError` if the server reports a failure."""
        if not response.is_success:
            await response.aread()
            detail = f"status {response.status_code}: "
            detail += str(_error_in(response.text) or response.reason_phrase)
            fault = classify(response.status_code, detail, self._request)
            wait = requested_wait(response.headers.get("retry-after"), response.text)
            raise EndpointError(fault, detail, wait)
        text = ""
        async for event in self._events(response.aiter_text()):
            usage_before = self._usage
            text += self._read_event(event)
            if self._request.get("stream") and (text or self._usage != usage_before):
                yield self._chunk({"content": text})
                text = ""
        if not self._started:
            raise self.error(Fault.EMPTY_CHOICES, "a reply with no choices")
        yield self._last_chunk(text)

    def error(self, fault: Fault, detail: str) -> EndpointError:
        """Return the error for this response, with the tokens that were billed before it failed."""
        return EndpointError(fault, detail, billed=read_usage(self._usage))

    async def _events(self, pieces: AsyncIterator[str]) -> AsyncIterator[Any]:
        """Yield the data of each server-sent event, or the whole body if it is not a stream.

        The body decides which it is, because servers mislabel their content type.
        """
        buffer, size, is_stream, done, event_type = "", 0, False, False, ""
        # The final newline ends a last line that the server left open.
        async for piece in _followed_by(pieces, "\n"):
            buffer, size = buffer + piece, size + len(piece)
            if size > _MAX_BODY_CHARS:
                raise ValueError(f"it is longer than {_MAX_BODY_CHARS:,} characters")
            if not (is_stream := is_stream or buffer.lstrip().startswith(_EVENT_FIELDS)):
                continue
            # Not `splitlines`, which also breaks at characters that JSON leaves unescaped.
            *lines, buffer = buffer.split("\n")
            for line in lines:
                field, _, data = (part.strip() for part in line.partition(":"))
                if field == "event":
                    event_type = data
                elif field == "error" or (field == "data" and event_type == "error"):
                    yield {"error": _error_in(data) or "an error event"}
                elif field == "data" and data == "[DONE]":
                    done = True
                elif field == "data" and data:
                    yield json.loads(data)
        if is_stream:
            if not (done or self._finish_reason):
                raise ConnectionError("the reply broke off")
            return
        body: Any = json.loads(buffer) if buffer.lstrip().startswith("{") else buffer.strip()
        yield body
        choices = body.get("choices")
        if choices is None or (choices and not (self._finish_reason or _message_in(choices[0]))):
            raise ValueError("it has no message")

    def _read_event(self, event: Any) -> str:
        """Take in one event or a whole completion, and return the text that it adds."""
        if not isinstance(event, dict):
            raise ValueError(repr(event)[:200])
        self._add_usage(event)
        self._add_usage(event.get("x_groq"))
        self._started |= bool(event.get("choices"))
        if event.get("error") or "error" in (event.get("object"), event.get("type")):
            raise self._reported_failure(event.get("error") or event)
        if not event.get("choices"):
            return ""
        choice = event["choices"][0]
        message = _message_in(choice)
        self._add_usage(choice)
        self._finish_reason = choice.get("finish_reason") or self._finish_reason
        if error := choice.get("error") or message.get("error"):
            raise self._reported_failure(error)
        if SERVER_FAILURE.fullmatch(str(self._finish_reason).casefold()):
            raise self._reported_failure(f"finish_reason is {self._finish_reason!r}")
        self._fingerprint = str(event.get("system_fingerprint") or self._fingerprint)
        self._thinking_chars += len(str(message.get("reasoning") or ""))
        for field in (_REASONING, "refusal"):
            if isinstance(text := message.get(field), str):
                self._other_fields[field] = self._other_fields.get(field, "") + text
        for position, part in enumerate(message.get("tool_calls") or ()):
            self._add_tool_call(part, part.get("index", position), whole=not choice.get("delta"))
        content = message.get("content") or ""
        if isinstance(content, str):
            return content
        return "".join(part if isinstance(part, str) else _block_text(part) for part in content)

    def _reported_failure(self, error: object) -> EndpointError:
        """Return the error for a failure that the server reported with status 200."""
        code = str(error.get("code")) if isinstance(error, dict) else ""
        status = int(code) if re.fullmatch(r"[1-5]\d\d", code) else 200
        detail = f"an error with status 200: {error}"
        # Once the model has started to answer, only a 4xx code can blame the request.
        if self._started and not 400 <= status < 500:
            return self.error(Fault.SERVER_ERROR, detail)
        return self.error(classify(status, detail, self._request), detail)

    def _add_usage(self, holder: object) -> None:
        if isinstance(holder, dict) and isinstance(usage := holder.get("usage"), dict):
            counts = {name: count for name, count in usage.items() if count is not None}
            self._usage = self._usage | counts

    def _add_tool_call(self, part: Json, index: object, *, whole: bool) -> None:
        function = part.get("function") or part
        call_id, name = str(part.get("id") or ""), str(function.get("name") or "")
        call = self._latest_call_at.get(index)
        if call and name and call["name"]:
            # Some servers give every call the index 0, so a second name may start another call.
            ended = call_id != call["id"] if call_id else call["arguments"].rstrip().endswith("}")
            call = None if ended else call
        if whole or call is None:
            call = self._latest_call_at[index] = {"id": call_id, "name": "", "arguments": ""}
            self._tool_calls.append(call)
        call["name"] = call["name"] or name
        call["extra"] = part.get("extra_content") or call.get("extra")
        if (arguments := function.get("arguments")) is not None:
            call["arguments"] += arguments if isinstance(arguments, str) else json.dumps(arguments)

    def _chunk(self, delta: Json, finish_reason: str | None = None) -> Json:
        return {
            "choices": [{"delta": delta, "finish_reason": finish_reason}],
            "response_metadata": {USAGE_REPORTS: [self._usage] if self._usage else []},
        }

    def _last_chunk(self, text: str) -> Json:
        calls = [
            {"index": index, "id": call["id"], "function": call}
            for index, call in enumerate(self._tool_calls)
        ]
        chunk = self._chunk(
            {"content": text, "tool_calls": calls},
            str(self._finish_reason) if self._finish_reason else None,
        )
        chunk["response_metadata"] |= {
            THINKING_CHARS: self._thinking_chars,
            "system_fingerprint": self._fingerprint,
        }
        chunk["additional_kwargs"] = self._other_fields
        if any(signatures := [call["extra"] for call in self._tool_calls]):
            chunk["additional_kwargs"][_SIGNATURES] = signatures
        if (tokens := read_usage(self._usage)).input is not None:
            chunk["usage"] = {"prompt_tokens": tokens.input, "completion_tokens": tokens.output}
        return chunk


def _limit_parameter(base_url: str) -> str:
    """Return the name to try first. Many servers ignore the newer, and few ignore the older."""
    is_openai = _OPENAI_HOST.fullmatch(urlsplit(base_url).hostname or "")
    return "max_completion_tokens" if is_openai else "max_tokens"


def _adaptation_for(error: EndpointError, body: Json) -> Adaptation | None:
    """Return the change that a server asks for in rejecting a request, if it asks for one."""
    if error.fault != Fault.BAD_REQUEST and error.fault not in REJECTIONS:
        return None
    is_unknown = _UNKNOWN_FIELD.search(message := str(error))
    if is_unknown and any(name in body and name in message for name in _LIMIT_PARAMETERS):
        return _with_other_limit_parameter
    if _REASONING in message:
        return _without_reasoning if is_unknown else _with_reasoning
    return None


def _with_other_limit_parameter(body: Json) -> Json:
    other = dict(zip(_LIMIT_PARAMETERS, reversed(_LIMIT_PARAMETERS), strict=True))
    return {other.get(name, name): value for name, value in body.items()}


def _with_reasoning(body: Json) -> Json:
    """Give each of the assistant's messages the field that DeepSeek requires, even if empty."""
    messages = [{_REASONING: ""} | m if m["role"] == "assistant" else m for m in body["messages"]]
    return body | {"messages": messages}


def _without_reasoning(body: Json) -> Json:
    messages = [{k: v for k, v in m.items() if k != _REASONING} for m in body["messages"]]
    return body | {"messages": messages}


def _rejection_chunk(error: EndpointError) -> Json:
    usage = {"prompt_tokens": error.billed.input, "completion_tokens": error.billed.output}
    metadata = {
        REJECTION: {"fault": error.fault.value, "detail": str(error)},
        USAGE_REPORTS: [usage],
    }
    return {"choices": [{"delta": {"content": ""}}], "response_metadata": metadata}


async def _followed_by(pieces: AsyncIterator[str], last: str) -> AsyncIterator[str]:
    async for piece in pieces:
        yield piece
    yield last


def _message_in(choice: Json) -> Json:
    return choice.get("delta") or choice.get("message") or {}


def _block_text(block: Json) -> str:
    return "" if block.get("type") in ("reasoning", "thinking") else block.get("text") or ""


def _error_in(text: str) -> object:
    """Return the error that a body describes, whether the body is JSON or plain text."""
    try:
        body = json.loads(text)
    except (ValueError, RecursionError):
        return text
    return body.get("error", body) if isinstance(body, dict) else body


def _redact_log_record(record: logging.LogRecord) -> bool:
    """Remove the key from the address that the HTTP client logs for each request."""
    record.msg, record.args = redact(record.getMessage()), ()
    return True

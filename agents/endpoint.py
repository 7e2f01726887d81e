"""One chat completion from an OpenAI-compatible endpoint, within a total deadline.

A lone prompt goes through LangChain. A dialogue is read by `assembly`, since LangChain fails on a
server that ignores `stream`, and drops a tool call whose shape is slightly off.
"""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from pydantic import SecretStr

from simwright.agents.assembly import assemble
from simwright.agents.faults import EndpointError, Fault, classify, seconds_to_wait
from simwright.agents.tracing import untraced
from simwright.core.contract import Json
from simwright.core.model_settings import ModelSettings

if TYPE_CHECKING:
    from langchain_core.messages import AIMessage
    from langchain_openai import ChatOpenAI

    from simwright.agents.connections import Connections

# Anything shorter is a local server's placeholder, and may well be a word in a reply.
SHORTEST_SECRET = 8


@dataclass(frozen=True)
class Completion:
    """A reply. A token count is None if the endpoint gave none."""

    text: str
    finish_reason: str | None
    input_tokens: int | None
    output_tokens: int | None
    tool_calls: Sequence[Json] = ()


@dataclass(frozen=True)
class Dialogue:
    """Messages and tools as the API takes them.

    Given `listen`, the reply is streamed, and it is called on another thread with all the text so
    far. A retry starts that text afresh.
    """

    messages: Sequence[Json]
    tools: Sequence[Json] = ()
    listen: Callable[[str], None] | None = None


class Endpoint:
    """A server and the key for it. Raises `InputError` if the key that was named is not set.

    Its connections are kept, so it must stay on one event loop until it is closed.
    """

    def __init__(self, settings: ModelSettings) -> None:
        self._url = settings.base_url
        self._key = SecretStr(settings.read_key() or "")
        self._connections: Connections | None = None
        self._chats: dict[str, ChatOpenAI] = {}

    async def warm(self, settings: ModelSettings) -> None:
        """Import the libraries and build their clients."""
        import anyio

        self._chat(settings.name)
        # The HTTP client would load anyio's asyncio half with its first connection.
        await anyio.sleep(0)

    async def close(self) -> None:
        """Hang up. A later request connects anew."""
        connections, self._connections, self._chats = self._connections, None, {}
        if connections:
            await connections.close()

    async def complete(
        self,
        settings: ModelSettings,
        prompt: str | Dialogue,
        response_format: Json | None,
        seed: int,
    ) -> Completion:
        """The reply to one request. Raises `EndpointError` if there is none."""
        from httpx2 import InvalidURL, RequestError

        from simwright.agents.connections import StatusError

        # These go in as raw fields. LangChain would rename the token limit, and given a
        # response format it raises on a cut reply and loses the text.
        fields = {
            settings.reply_tokens_parameter: settings.reply_tokens,
            "response_format": response_format,
            "temperature": settings.temperature,
            "top_p": settings.top_p,
            "seed": seed if settings.send_seed else None,
        }
        body: Json = {name: value for name, value in fields.items() if value is not None}
        wait = None
        try:
            if isinstance(prompt, Dialogue):
                body |= {"model": settings.name, "messages": list(prompt.messages)}
                if prompt.tools:
                    body["tools"] = list(prompt.tools)
                if prompt.listen:
                    body |= {"stream": True, "stream_options": {"include_usage": True}}
                async with asyncio.timeout(settings.timeout):
                    return await self._converse(body, prompt.listen)
            chat = self._chat(settings.name)
            with untraced():
                async with asyncio.timeout(settings.timeout):
                    return self._completion(await chat.ainvoke(prompt, extra_body=body))
        except TimeoutError:
            fault, detail = Fault.DEADLINE, f"no whole reply within {settings.timeout:g} s"
        except (RequestError, InvalidURL, OSError) as error:
            fault, detail = Fault.UNREACHABLE, f"no connection: {str(error) or repr(error)}"
        except StatusError as error:
            detail, wait = str(error), seconds_to_wait(error.retry_after)
            fault = classify(error.status, detail, body)
        except IndexError:
            fault, detail = Fault.EMPTY_CHOICES, "a reply with no choices"
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            # LangChain passes on an error that came with status 200 as the exception's argument.
            if error.args and isinstance(error.args[0], dict):
                detail = f"an error with status 200: {error}"
                code = error.args[0].get("code")
                status = code if isinstance(code, int) else 200
                fault = classify(status, detail, body)
            else:
                fault, detail = Fault.MALFORMED, f"not a chat completion: {error}"
        # Raised out here, it has no link to the library's exception, which may quote the key.
        raise EndpointError(fault, " ".join(self._clean(detail).split())[:400], wait)

    async def _converse(self, body: Json, listen: Callable[[str], None] | None) -> Completion:
        def heard(text: str) -> None:
            if listen:
                listen(self._without_part_of_key(self._clean(text)))

        async with self._connect().post(body, stream=True) as response:
            reply = await assemble(response.aiter_text(), heard)
        calls = [{k: self._clean(text) for k, text in call.items()} for call in reply.calls]
        return self._checked(reply.text, reply.finish_reason, reply.usage, calls)

    def _connect(self) -> "Connections":
        from simwright.agents.connections import Connections

        self._connections = self._connections or Connections(self._url, self._key)
        return self._connections

    def _chat(self, model: str) -> "ChatOpenAI":
        if model not in self._chats:
            from langchain_openai import ChatOpenAI

            self._chats[model] = ChatOpenAI(
                model=model,
                base_url=self._url,
                api_key=SecretStr("sent-by-the-connections"),
                # Given both clients, LangChain builds none of its own.
                client=self._connect(),
                async_client=self._connect(),
                openai_proxy=None,
                max_retries=0,
                use_responses_api=False,
                cache=False,
            )
        return self._chats[model]

    def _completion(self, message: "AIMessage") -> Completion:
        # LangChain's own usage figures turn a missing count into zero.
        usage = message.response_metadata.get("token_usage") or {}
        return self._checked(message.text, message.response_metadata.get("finish_reason"), usage)

    def _checked(
        self, text: str, finish: object, usage: Json, calls: Sequence[Json] = ()
    ) -> Completion:
        counts = [usage.get(name) for name in ("prompt_tokens", "completion_tokens")]
        known = [count if isinstance(count, int) and count >= 0 else None for count in counts]
        finish_reason = None if finish is None else self._clean(str(finish))
        return Completion(self._clean(text), finish_reason, known[0], known[1], calls)

    def _without_part_of_key(self, text: str) -> str:
        """Streamed text, less an ending that the next piece may show to be the key."""
        key = self._key.get_secret_value()
        sizes = range(len(key) - 1, 0, -1) if len(key) >= SHORTEST_SECRET else ()
        return next((text[:-size] for size in sizes if text.endswith(key[:size])), text)

    def _clean(self, text: str) -> str:
        """The server's text without the key, and fit to be stored as UTF-8."""
        if len(key := self._key.get_secret_value()) >= SHORTEST_SECRET:
            text = text.replace(key, "[key]")
        return text.encode(errors="replace").decode()

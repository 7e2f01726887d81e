"""One chat completion from an OpenAI-compatible endpoint, within a total deadline."""

import asyncio
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from pydantic import SecretStr

from simwright.agents.faults import EndpointError, Fault, classify, seconds_to_wait
from simwright.agents.tracing import untraced
from simwright.core.contract import Json
from simwright.core.model_settings import ModelSettings

if TYPE_CHECKING:
    from langchain_core.messages import AIMessage
    from langchain_openai import ChatOpenAI
    from openai import DefaultAsyncHttpxClient

# Anything shorter is a local server's placeholder, and may well be a word in a reply.
SHORTEST_SECRET = 8

_KEPT_HEADERS = (
    "host",
    "accept",
    "accept-encoding",
    "content-type",
    "content-length",
    # The OpenAI library reads this one back from the request to choose its return type.
    "x-stainless-raw-response",
)
_LOOPBACK = re.compile(r"localhost|127(\.\d+){3}|::1")


@dataclass(frozen=True)
class Completion:
    """A reply. A token count is None if the endpoint gave none."""

    text: str
    finish_reason: str | None
    input_tokens: int | None
    output_tokens: int | None


class Endpoint:
    """A server and the key for it. Raises `InputError` if the key that was named is not set.

    Its connections are kept, so it must stay on one event loop until it is closed.
    """

    def __init__(self, settings: ModelSettings) -> None:
        self._url = settings.base_url
        self._key = SecretStr(settings.read_key() or "")
        self._http: DefaultAsyncHttpxClient | None = None
        self._chats: dict[str, ChatOpenAI] = {}

    async def warm(self, settings: ModelSettings) -> None:
        """Import the libraries and build their clients."""
        self._chat(settings.name)

    async def close(self) -> None:
        """Hang up. A later request connects anew."""
        http, self._http, self._chats = self._http, None, {}
        if http:
            await http.aclose()

    async def complete(
        self, settings: ModelSettings, prompt: str, response_format: Json | None, seed: int
    ) -> Completion:
        """The reply to one request. Raises `EndpointError` if there is none."""
        import openai

        # These go in as raw fields. LangChain would rename the token limit, and given a
        # response format it raises on a cut reply and loses the text.
        fields = {
            settings.reply_tokens_parameter: settings.reply_tokens,
            "response_format": response_format,
            "temperature": settings.temperature,
            "top_p": settings.top_p,
            "seed": seed if settings.send_seed else None,
        }
        body = {name: value for name, value in fields.items() if value is not None}
        chat, wait = self._chat(settings.name), None
        try:
            with untraced():
                async with asyncio.timeout(settings.timeout):
                    return self._completion(await chat.ainvoke(prompt, extra_body=body))
        except (TimeoutError, openai.APITimeoutError):
            fault, detail = Fault.DEADLINE, f"no whole reply within {settings.timeout:g} s"
        except openai.APIConnectionError as error:
            fault, detail = Fault.UNREACHABLE, f"no connection: {error.__cause__ or error}"
        except openai.APIStatusError as error:
            detail = f"status {error.status_code}: {error.body or error.response.reason_phrase}"
            fault = classify(error.status_code, detail, "response_format" in body)
            wait = seconds_to_wait(error.response.headers.get("retry-after"))
        except IndexError:
            fault, detail = Fault.EMPTY_CHOICES, "a reply with no choices"
        except (ValueError, KeyError, TypeError, AttributeError, openai.APIError) as error:
            # LangChain passes on an error that came with status 200 as the exception's argument.
            if error.args and isinstance(error.args[0], dict):
                detail = f"an error with status 200: {error}"
                code = error.args[0].get("code")
                status = code if isinstance(code, int) else 200
                fault = classify(status, detail, "response_format" in body)
            else:
                fault, detail = Fault.MALFORMED, f"not a chat completion: {error}"
        # Raised out here, it has no link to the library's exception, which may quote the key.
        raise EndpointError(fault, " ".join(self._clean(detail).split())[:400], wait)

    def _chat(self, model: str) -> "ChatOpenAI":
        if model not in self._chats:
            from langchain_openai import ChatOpenAI
            from openai import DefaultAsyncHttpxClient

            self._http = self._http or DefaultAsyncHttpxClient(
                event_hooks={"request": [self._set_headers]},
                follow_redirects=False,
                trust_env=not _LOOPBACK.fullmatch(urlsplit(self._url).hostname or ""),
                timeout=None,
            )
            self._chats[model] = ChatOpenAI(
                model=model,
                base_url=self._url,
                api_key=SecretStr("set-by-the-request-hook"),
                http_async_client=self._http,
                openai_proxy=None,
                timeout=None,
                max_retries=0,
                use_responses_api=False,
                cache=False,
            )
        return self._chats[model]

    async def _set_headers(self, request: Any) -> None:
        """The libraries add keys, organisations and headers from the environment. Send none."""
        for name in list(request.headers):
            if name.lower() not in _KEPT_HEADERS:
                del request.headers[name]
        request.headers["user-agent"] = "simwright"
        if key := self._key.get_secret_value():
            request.headers["authorization"] = f"Bearer {key}"

    def _completion(self, message: "AIMessage") -> Completion:
        # LangChain's own usage figures turn a missing count into zero.
        usage = message.response_metadata.get("token_usage") or {}
        counts = [usage.get(name) for name in ("prompt_tokens", "completion_tokens")]
        known = [count if isinstance(count, int) and count >= 0 else None for count in counts]
        finish = message.response_metadata.get("finish_reason")
        finish_reason = None if finish is None else self._clean(str(finish))
        return Completion(self._clean(message.text), finish_reason, known[0], known[1])

    def _clean(self, text: str) -> str:
        """The server's text without the key, and fit to be stored as UTF-8."""
        if len(key := self._key.get_secret_value()) >= SHORTEST_SECRET:
            text = text.replace(key, "[key]")
        return text.encode(errors="replace").decode()

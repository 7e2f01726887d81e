"""Classifies the ways in which a request to a model can fail, and says what to do about each."""

import re
import time
from collections.abc import Container
from email.utils import parsedate_to_datetime
from enum import StrEnum

from simwright.agents.models.tokens import TokenCounts
from simwright.core.errors import SimwrightError
from simwright.core.model_settings import ModelSettings
from simwright.core.redaction import REDACTED, redact


class Fault(StrEnum):
    """Why a request gave no reply. The values are stored in the journal."""

    UNREACHABLE = "unreachable"
    DEADLINE = "deadline"
    RATE_LIMIT = "rate_limit"
    SERVER_ERROR = "server_error"
    EMPTY_CHOICES = "empty_choices"
    MALFORMED = "malformed"
    KEY_REFUSED = "key_refused"
    NO_QUOTA = "no_quota"
    NOT_FOUND = "not_found"
    BAD_REQUEST = "bad_request"
    SCHEMA_REJECTED = "schema_rejected"
    TOOLS_REJECTED = "tools_rejected"
    TOOLS_FAILED = "tools_failed"
    STREAM_REJECTED = "stream_rejected"
    PROMPT_TOO_LONG = "prompt_too_long"
    PROMPT_CUT = "prompt_cut"
    PROMPT_FILTERED = "prompt_filtered"
    MODEL_ERROR = "model_error"


# A request that fails with one of these is retried.
TRANSIENT = {
    Fault.UNREACHABLE,
    Fault.DEADLINE,
    Fault.RATE_LIMIT,
    Fault.SERVER_ERROR,
    Fault.EMPTY_CHOICES,
    Fault.MALFORMED,
}
# The same prompt would fail again on every resume, so these must not pause the run.
REFUSALS = {
    Fault.PROMPT_TOO_LONG: "the prompt is too long for the model. Lower model.context_chars.",
    Fault.PROMPT_CUT: (
        "the server cut the prompt to fit its context. Give it a longer context, as with "
        "OLLAMA_CONTEXT_LENGTH=16384 for Ollama, or lower model.context_chars."
    ),
    Fault.PROMPT_FILTERED: "the model or the endpoint's content filter refused the prompt.",
}
_REMEDIES = {
    Fault.UNREACHABLE: "Check that the server is running at model.base_url",
    Fault.DEADLINE: "Check the server's load, or raise model.timeout",
    Fault.RATE_LIMIT: (
        "Wait for the rate limit to lift, or lower model.concurrency or model.requests_per_minute"
    ),
    Fault.KEY_REFUSED: (
        "Check the key. It is sent only if model.api_key_env names its variable, and only to the "
        "server named beside that"
    ),
    Fault.NO_QUOTA: "Add credit to the account",
    Fault.NOT_FOUND: "Check model.name, and model.base_url, which usually ends in /v1",
    Fault.BAD_REQUEST: "Check that the endpoint accepts the [model] settings",
    Fault.MALFORMED: "Check that model.base_url is an OpenAI-compatible API",
}
# A chat model that the user has passed holds its own address and key.
_CHAT_MODEL_REMEDIES = _REMEDIES | {
    Fault.UNREACHABLE: "Check that its server is running",
    Fault.KEY_REFUSED: "Check the API key that the chat model was made with",
    Fault.NOT_FOUND: "Check the name and the address that the chat model was made with",
    Fault.BAD_REQUEST: "Check that the provider accepts the chat model's settings",
    Fault.MODEL_ERROR: "Check that the chat model answers a call of its `invoke`",
}

_TOO_LONG = re.compile(
    r"context[ _]?(length|size|window)|(prompt|input) is too long|maximum (model|prompt) length"
    r"|input token.{0,30}exceed",
    re.IGNORECASE,
)
_FILTERED = re.compile(
    r"content[ _](filter|policy|management|exists risk)|moderation|was flagged|invalid_prompt"
    r"|data_inspection_failed|prohibited_content",
    re.IGNORECASE,
)
_WRONG_KEY = re.compile(
    r"(invalid|incorrect|valid)[ _]api[ _]key|api[ _]key[ _](not |in)valid", re.IGNORECASE
)
# These never blame the request, whereas llama.cpp answers 500 to a field that it cannot serve.
_GATEWAY_FAILURES = (502, 503, 504, 529)
_TOOLS = r"(tools?|functions?)([ _](use|call\w*|choice))?\b"
# Only these say that the model can never be offered tools. Any other mention may concern one call.
_NO_TOOLS = (
    rf"(not|n't|found that) (\w+ )?support\w* (\w+ ){{0,2}}\W?{_TOOLS}"
    rf"|\b{_TOOLS}\W+((param\w*|field|is|are|currently)\W+)*"
    r"(not (supported|allowed|permitted|enabled|available)|unsupported|disabled|requires --)"
    r"|(unsupported|unknown|unrecognized|unexpected) (\w+\W+){1,3}tools\b(?![.\[])"
    r"|extra_forbidden.{0,40}\btools\W{1,2}\]"
)
# The optional fields of a request, and the wording with which servers reject each.
_OPTIONAL_FIELDS = {
    Fault.SCHEMA_REJECTED: (
        "response_format",
        r"response.?format|schema|grammar|structured.output",
    ),
    Fault.STREAM_REJECTED: ("stream", r"\bstream(s|ing|_options)?\b(?! (error|ended|closed))"),
    Fault.TOOLS_REJECTED: ("tools", _NO_TOOLS),
    Fault.TOOLS_FAILED: ("tools", r"tool|function|schema|grammar|reasoning_content|thinking"),
}
REJECTIONS = frozenset(_OPTIONAL_FIELDS)
# The key in a message's `response_metadata` for a rejection or a refusal. It is journalled as a
# call, so callbacks are told that it ended, and not that it failed.
REJECTION = "rejection"
# Values of `finish_reason` that mean that the server failed, rather than the model or the prompt.
SERVER_FAILURE = re.compile(
    r"(\w+_)?error|abort(ed)?|cancell?ed|timeout|insufficient_system_resource"
)
_RETRY_DELAY = re.compile(r"retry_?delay\W{1,6}(\d+(?:\.\d+)?)s", re.IGNORECASE)
# A client may fetch its key as it calls, so that the key is not among the known ones.
_KEY_IN_ERROR = re.compile(r"\bsk-[\w-]{16,}|(?<=Bearer )[\w.~+/=-]{16,}|(?<=[?&]key=)[\w-]{16,}")
# An error may quote a whole HTML page, and its text goes into messages and the journal.
_MAX_DETAIL_CHARS = 400


class EndpointError(SimwrightError):
    """A request gave no reply. The message is `detail` on one line, with every key redacted.

    `retry_after` is the wait in seconds that the server asked for, and `billed` holds the tokens
    that it charged despite the failure.
    """

    def __init__(
        self,
        fault: Fault,
        detail: str,
        retry_after: float | None = None,
        billed: TokenCounts | None = None,
    ) -> None:
        detail = _KEY_IN_ERROR.sub(REDACTED, redact(detail)).encode(errors="replace").decode()
        super().__init__(" ".join(detail.split())[:_MAX_DETAIL_CHARS])
        self.fault, self.retry_after, self.billed = fault, retry_after, billed or TokenCounts()


class ModelExit(BaseException):
    """Carries a model's `KeyboardInterrupt` or `SystemExit`, which would stop an event loop."""


def classify(status: int, message: str, sent_fields: Container[str]) -> Fault:
    """Return the fault behind an error. Servers disagree on statuses, so its wording counts too."""
    if status == 402 or "insufficient_quota" in message:
        return Fault.NO_QUOTA
    # OpenRouter's moderation answers 403. A filter that is itself down answers 5xx.
    if status < 500 and status not in (401, 429) and _FILTERED.search(message):
        return Fault.PROMPT_FILTERED
    # Gemini answers 400 to a wrong key.
    if status in (401, 403) or (status == 400 and _WRONG_KEY.search(message)):
        return Fault.KEY_REFUSED
    if status == 429:
        return Fault.RATE_LIMIT
    if status == 413 or _TOO_LONG.search(message):
        return Fault.PROMPT_TOO_LONG
    if status in _GATEWAY_FAILURES:
        return Fault.SERVER_ERROR
    for fault, (field, wording) in _OPTIONAL_FIELDS.items():
        if field in sent_fields and re.search(wording, message, re.IGNORECASE):
            return fault
    if status in (404, 405) or 300 <= status < 400:
        return Fault.NOT_FOUND
    if 400 <= status < 500 and status not in (408, 409):
        return Fault.BAD_REQUEST
    return Fault.SERVER_ERROR


def explain_outage(error: EndpointError, settings: ModelSettings) -> str:
    """Return the message that says why the run pauses and how to continue."""
    remedies = _CHAT_MODEL_REMEDIES if settings.chat_model else _REMEDIES
    remedy = remedies.get(error.fault, "Wait for the endpoint to recover")
    wait = f" It asks for a wait of {error.retry_after:.0f} s." if error.retry_after else ""
    return (
        f"The model {settings.described} did not answer ({error}).{wait} "
        f"{remedy}, then run `simwright resume DIR`."
    )


def requested_wait(retry_after: str | None, message: str) -> float | None:
    """Return the seconds to wait, from a Retry-After header that holds seconds or a date.

    Gemini sends no such header, and gives a `retryDelay` in the error's `message` instead.
    """
    if retry_after is None:
        return float(delay[1]) if (delay := _RETRY_DELAY.search(message)) else None
    if re.fullmatch(r"\d+(\.\d+)?", retry_after):
        return float(retry_after)
    try:
        return max(0.0, parsedate_to_datetime(retry_after).timestamp() - time.time())
    except ValueError:
        return None

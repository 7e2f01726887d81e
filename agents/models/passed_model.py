"""Calls a LangChain chat model that the user has passed, and classifies what its client raises.

The model is called through `invoke`, in a thread. An asynchronous client belongs to the event loop
that first used it, and this one may also serve the user's own loop, or a later run. The user's
object is never changed: a setting of the study goes to a copy.
"""

import asyncio
import contextvars
import json
import re
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from langchain_core.globals import get_llm_cache
from langchain_core.language_models import BaseChatModel
from langchain_core.messages import BaseMessage, convert_to_messages
from langchain_core.runnables import RunnableConfig, RunnableWithFallbacks, ensure_config
from langchain_core.runnables.base import RunnableBindingBase
from langchain_core.runnables.retry import RunnableRetry

from simwright.agents.models.faults import EndpointError, Fault, ModelExit, classify, requested_wait
from simwright.agents.models.tokens import CHARS_PER_TOKEN, OLLAMA_CONTEXT_TOKENS
from simwright.core.chat_models import parts_of
from simwright.core.contract import Json
from simwright.core.model_settings import DEFAULT_REPLY_TOKENS

# The fields in which the providers' classes hold their limit on a reply.
_LIMIT_FIELDS = ("max_tokens", "num_predict", "max_output_tokens", "max_new_tokens")
# The retries of OpenAI's and Anthropic's libraries where `max_retries` is None.
_LIBRARY_RETRIES = 2
# The names of exceptions that carry no status, in LangChain, the HTTP clients and Python itself.
_FAULTS_BY_CLASS = {
    Fault.PROMPT_TOO_LONG: "ContextOverflowError",
    Fault.PROMPT_FILTERED: "Refusal|ContentFilter",
    Fault.KEY_REFUSED: "Authentication|PermissionDenied|Credentials",
    Fault.RATE_LIMIT: "RateLimit",
    Fault.NOT_FOUND: "ModelNotFound",
    Fault.DEADLINE: "Timeout",
    Fault.UNREACHABLE: "Connect|TransportError|IncompleteStream",
    Fault.SERVER_ERROR: "ModelAPIError",
}
_STATUS_IN_TEXT = re.compile(r"(?:^|status|code|http|error)\W{,3}([45]\d\d)\b", re.IGNORECASE)
# An exception is seldom wrapped more often than this, and a chain of causes can be a loop.
_MAX_CAUSES = 5


class PassedModel:
    """A user's chat model, with any of LangChain's wrappers around it."""

    def __init__(self, model: Any) -> None:
        self._model, self._is_async_only = model, False
        # The model that answers unless it fails, and the wrappers around it.
        self._first_choice: list[Any] = []
        self._fields: Json = {}
        for part in parts_of(model):
            self._first_choice.append(part)
            if isinstance(part, RunnableBindingBase):
                # What a wrapper has bound takes precedence over the fields of the model inside.
                self._fields = {**part.kwargs, **self._fields}
            elif isinstance(part, BaseChatModel):
                self._fields = {**vars(part), **self._fields}
                break
            elif _is_chosen_by_config(part):
                self._fields = {"max_retries": None, **part._default_config, **self._fields}
                break

    @property
    def attempts(self) -> int:
        """The most requests that one call sends, given the retries of the model and its client."""
        retries = self._fields.get("max_retries", 0)
        count = 1 + (retries if isinstance(retries, int) else _LIBRARY_RETRIES)
        for part in self._first_choice:
            count *= part.max_attempt_number if isinstance(part, RunnableRetry) else 1
        return max(1, count)

    def lowered_limit(self, tokens: int) -> int:
        """Return a reply limit of `tokens` beyond any budget for thinking, or its own if lower."""
        fields = self._fields
        if isinstance(thinking := fields.get("thinking"), dict):
            tokens += thinking.get("budget_tokens", 0)
        limits = (fields.get(name) for name in _LIMIT_FIELDS)
        return min([tokens, *(limit for limit in limits if isinstance(limit, int) and limit > 0)])

    def accepts(self, tools: Sequence[Json]) -> bool:
        """Return whether the model's class, and that of each fallback, can call tools."""
        try:
            _rebuilt(self._model, lambda inner: inner.bind_tools(tools), {})
        except Exception:  # noqa: BLE001 - whatever the reason, tools can still be asked for as JSON
            return False
        return True

    async def reply(
        self, messages: Sequence[Json], fields: Json, config: RunnableConfig
    ) -> BaseMessage:
        """Return the model's reply, or raise `EndpointError`.

        `fields` holds what the request asks for beside its messages, under OpenAI's names.
        """
        try:
            model = _rebuilt(
                self._model, lambda inner: _configured(inner, messages, fields), fields
            )
            converted = convert_to_messages(messages)
            # No provider is sent this, but it is part of a cache's key. A cached reply would turn
            # replications into copies.
            converted[-1].response_metadata["request"] = uuid.uuid4().hex
            if not self._is_async_only:
                with suppress(NotImplementedError):
                    return await _in_thread(lambda: model.invoke(converted, config))
            reply: BaseMessage = await model.ainvoke(converted, config)
            self._is_async_only = True
            return reply
        except Exception as error:  # noqa: BLE001 - each provider's library has its own exceptions
            failure = _classified(error, fields)
        # Raised outside the handler so that it has no link to an exception that quotes the key.
        raise failure


def _rebuilt(model: Any, change: Callable[[Any], Any], fields: Json) -> Any:
    """Return the same wrappers around the changed form of each model inside them."""
    if isinstance(model, RunnableBindingBase):
        # What the user has bound would take precedence over what the request asks for.
        replaced = {*fields, "tools", "tool_choice"}
        kwargs = {name: value for name, value in model.kwargs.items() if name not in replaced}
        bound = _rebuilt(model.bound, change, fields)
        return model.model_copy(update={"bound": bound, "kwargs": kwargs})
    if isinstance(model, RunnableWithFallbacks):
        first, *fallbacks = (_rebuilt(inner, change, fields) for inner in model.runnables)
        return model.model_copy(update={"runnable": first, "fallbacks": fallbacks})
    return change(model)


def _configured(model: Any, messages: Sequence[Json], fields: Json) -> Any:
    """Apply as much of a request's fields as the model's class has a place for."""
    bound: Json = {}
    if _is_chosen_by_config(model):
        chosen = model._model(ensure_config())
        return _rebuilt(chosen, lambda inner: _configured(inner, messages, fields), fields)
    known = type(model).model_fields if isinstance(model, BaseChatModel) else {}
    # A model with no limit on its replies is no provider's client. It may be a scripted one that
    # keeps its place in a list, so it is not copied.
    if limit_field := next((name for name in _LIMIT_FIELDS if name in known), None):
        update = {name: fields[name] for name in {"temperature", "top_p", "seed"} & {*fields}}
        if "max_tokens" in fields:
            update[limit_field] = fields["max_tokens"]
        if "num_ctx" in known and model.num_ctx is None:
            update |= _ollama_context(messages, fields)
        update = {name: value for name, value in update.items() if name in known}
        if update or _has_cache(model):
            # A cache that matches by similarity would overlook the mark on the last message.
            model = model.model_copy(update=update | {"cache": False})
    if form := fields.get("response_format"):
        if "num_predict" in known:
            bound["format"] = form["json_schema"]["schema"]
        elif "use_responses_api" in known and not model.use_responses_api:
            # Given as an argument, it would make the client parse the reply and lose a cut one.
            bound["extra_body"] = {"response_format": form, **(model.extra_body or {})}
    if tools := fields.get("tools"):
        model = model.bind_tools(tools)
    return model.bind(**bound) if bound else model


def _is_chosen_by_config(model: object) -> bool:
    """Return whether `init_chat_model` has left the choice of the model to each call's config."""
    return type(model).__name__ == "_ConfigurableModel"


def _ollama_context(messages: Sequence[Json], fields: Json) -> Json:
    """Return a longer context if Ollama's default would make it cut the prompt silently."""
    prompt_tokens = len(json.dumps([messages, fields.get("tools")])) // CHARS_PER_TOKEN
    needed = prompt_tokens + fields.get("max_tokens", DEFAULT_REPLY_TOKENS)
    if needed <= OLLAMA_CONTEXT_TOKENS:
        return {}
    # A power of two, because Ollama loads the model again whenever the length changes.
    return {"num_ctx": 1 << (needed - 1).bit_length()}


def _has_cache(model: BaseChatModel) -> bool:
    return model.cache is not False and (model.cache is not None or get_llm_cache() is not None)


async def _in_thread(call: Callable[[], BaseMessage]) -> BaseMessage:
    """Await a blocking call. If the wait is cancelled, the call holds up neither run nor exit."""
    future: Future[BaseMessage] = Future()
    future.set_running_or_notify_cancel()

    def work() -> None:
        try:
            future.set_result(call())
        except StopIteration:
            # A scripted model raises this, and a coroutine cannot pass it on.
            future.set_exception(RuntimeError("the model has no replies left"))
        except Exception as error:  # noqa: BLE001 - it is raised again where it is awaited
            future.set_exception(error)
        except BaseException as error:  # noqa: BLE001 - raised on the loop, it would stop the loop
            future.set_exception(ModelExit(error))

    context = contextvars.copy_context()
    threading.Thread(target=context.run, args=(work,), name="model-call", daemon=True).start()
    return await asyncio.wrap_future(future)


def _classified(error: BaseException, fields: Json) -> EndpointError:
    detail = f"{type(error).__name__}: {error}"
    for cause in _causes(error):
        response = getattr(cause, "response", None)
        names = " ".join(cls.__name__ for cls in type(cause).__mro__)
        by_class = next((f for f, name in _FAULTS_BY_CLASS.items() if re.search(name, names)), None)
        status = _status_of(cause)
        if status and by_class not in (Fault.PROMPT_TOO_LONG, Fault.PROMPT_FILTERED):
            by_class = classify(status, detail, fields)
        if by_class:
            header = getattr(response, "headers", {}).get("retry-after")
            return EndpointError(by_class, detail, requested_wait(header, detail))
    if isinstance(error, NotImplementedError) and "tools" in fields:
        return EndpointError(Fault.TOOLS_REJECTED, detail)
    stated = _STATUS_IN_TEXT.search(str(error))
    fault = classify(int(stated[1]) if stated else 400, detail, fields if stated else ())
    if fault == Fault.BAD_REQUEST and not stated:
        fault = Fault.MODEL_ERROR
    return EndpointError(fault, detail, requested_wait(None, detail))


def _causes(error: BaseException) -> Iterator[BaseException]:
    for _ in range(_MAX_CAUSES):
        yield error
        if error.__cause__ is None:
            return
        error = error.__cause__


def _status_of(error: BaseException) -> int | None:
    """Return the HTTP status of a failure, or 200 if it was reported within a reply."""
    response = getattr(error, "response", None)
    if isinstance(response, dict):
        # Amazon's library.
        response = response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    # LangChain's OpenAI model raises the body's error as a `ValueError` if the status was 200.
    body = error.args[0] if error.args and isinstance(error.args[0], dict) else {}
    candidates = (
        getattr(error, "status_code", None),
        getattr(response, "status_code", response),
        getattr(error, "code", None),
        body.get("code", 200) if body else None,
    )
    status = next((value for value in candidates if isinstance(value, int)), None)
    return None if status is None else status if 300 <= status < 600 else 200

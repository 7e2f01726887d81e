"""Decides whether a run is traced, and carries its LangChain `config` to every call.

LangChain sends a trace to LangSmith whenever an environment variable says so. A study holds its
owner's data, so that alone is not enough here: the caller must pass a `config`, or call from a
graph of their own. The user's simulator is their own code, and keeps their own setting.

Everything here is held in context variables, so a worker thread must run in a copy of the context.
"""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

from simwright.core.errors import InputError

if TYPE_CHECKING:
    from langchain_core.runnables import RunnableConfig

Value = TypeVar("Value")


@dataclass(frozen=True)
class _Scope:
    """Whether the caller asked for tracing, and whether their own code would be traced."""

    asked: bool
    on_for_user_code: Any


_SCOPE: ContextVar[_Scope | None] = ContextVar("simwright_tracing", default=None)


@contextmanager
def tracing_scope(config: "RunnableConfig | None" = None) -> Iterator[None]:
    """Apply `tracing_rule`, and run graphs and model calls under `config`, which they inherit."""
    from langchain_core.runnables.config import ensure_config, var_child_runnable_config

    with tracing_rule(config), ExitStack() as stack:
        if config:
            inherited = ensure_config(config)
            # An id belongs to one LangChain run, and many will inherit this config.
            inherited.pop("run_id", None)
            stack.enter_context(_holding(var_child_runnable_config, inherited))
        yield


@contextmanager
def tracing_rule(*configs: "RunnableConfig | None") -> Iterator[None]:
    """Switch tracing off, unless the caller gave one of `configs` or there is a parent graph.

    The outermost use decides for all that runs within it.
    """
    from langchain_core.runnables.config import var_child_runnable_config
    from langsmith.utils import tracing_is_enabled

    for config in configs:
        check_config(config)
    if (scope := _SCOPE.get()) is None:
        asked = any(map(_is_from_caller, configs)) or var_child_runnable_config.get() is not None
        scope = _Scope(asked, tracing_is_enabled())
    with _holding(_SCOPE, scope), nullcontext() if scope.asked else _tracing(False):
        yield


@contextmanager
def user_tracing() -> Iterator[None]:
    """Run the user's code with tracing as it was before the outermost `tracing_rule`."""
    if (scope := _SCOPE.get()) is None or scope.asked or not scope.on_for_user_code:
        yield
        return
    with _tracing(scope.on_for_user_code):
        yield


def check_config(config: object) -> None:
    """Raise `InputError` unless `config` is None or has the form of a LangChain config."""
    if config is not None and not isinstance(config, Mapping):
        raise InputError(
            f"config is a {type(config).__name__}. Give a LangChain config, which is a dict such "
            'as {"callbacks": [handler], "tags": ["pilot"]}.'
        )


def _is_from_caller(config: "RunnableConfig | None") -> bool:
    """Return whether a config holds more than is put into one for a caller who gave none.

    `batch` fills in empty values and a recursion limit, `astream_events` adds a run's id and the
    handler that collects its events, and LangGraph's own keys in `configurable` begin with "__".
    """
    given: dict[str, Any] = {**(config or {}), "recursion_limit": None}
    handlers = given.get("callbacks")
    if isinstance(handlers, list) and handlers and hasattr(handlers[-1], "tap_output_aiter"):
        given |= {"callbacks": handlers[:-1], "run_id": None}
    given["configurable"] = [k for k in given.get("configurable") or () if not k.startswith("__")]
    return any(given.values())


@contextmanager
def _tracing(enabled: Any) -> Iterator[None]:
    """Switch tracing, and keep the project, the client and the rest that the user has set."""
    from langsmith import get_tracing_context, tracing_context
    from langsmith.utils import tracing_is_enabled

    if tracing_is_enabled() == enabled:
        yield
        return
    with tracing_context(**{**get_tracing_context(), "enabled": enabled}):
        yield


@contextmanager
def _holding(variable: ContextVar[Value], value: Value) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)

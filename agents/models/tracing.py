"""Decides whether a run is traced, and carries its LangChain `config` to every call.

LangChain sends a trace to LangSmith whenever an environment variable says so. A study holds its
owner's data, so that alone is not enough here: the caller must pass a `config`, or call from a
graph of their own. The user's simulator is their own code, and keeps their own setting.

Everything here is held in context variables, so a worker thread must run in a copy of the context.
"""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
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
    """Run graphs and model calls under `config`, which they then inherit.

    The outermost scope decides on tracing: it is off unless there is a `config` or a parent graph.
    """
    from langchain_core.runnables.config import ensure_config, var_child_runnable_config
    from langsmith.utils import tracing_is_enabled

    check_config(config)
    if (scope := _SCOPE.get()) is None:
        asked = bool(config) or var_child_runnable_config.get() is not None
        scope = _Scope(asked, tracing_is_enabled())
    with ExitStack() as stack:
        stack.enter_context(_holding(_SCOPE, scope))
        if not scope.asked:
            stack.enter_context(_tracing(False))
        if config:
            inherited = ensure_config(config)
            # An id belongs to one LangChain run, and many will inherit this config.
            inherited.pop("run_id", None)
            stack.enter_context(_holding(var_child_runnable_config, inherited))
        yield


@contextmanager
def user_tracing() -> Iterator[None]:
    """Run the user's code with tracing as it was before the outermost `tracing_scope`."""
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

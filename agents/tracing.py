"""Keeps LangChain and LangGraph from sending traces to LangSmith."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

# With tracing off, LangChain raises if it finds one of these older switches.
_OLD_SWITCHES = ("LANGCHAIN_TRACING", "LANGCHAIN_HANDLER")


@contextmanager
def untraced() -> Iterator[None]:
    """Run a graph or a model call with tracing off, whatever the environment says."""
    from langsmith import tracing_context

    hidden = {name: os.environ.pop(name) for name in _OLD_SWITCHES if name in os.environ}
    try:
        with tracing_context(enabled=False):
            yield
    finally:
        os.environ.update(hidden)

"""The chat as a compiled LangGraph graph."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from langchain_core.language_models import BaseChatModel
from langgraph.graph.state import CompiledStateGraph
from langgraph.types import Checkpointer

from simwright.api.paths import Location, as_path
from simwright.core.errors import InputError
from simwright.graphs.chat.graph import build_graph
from simwright.graphs.chat.opening import ThreadedChat


def chat_graph(
    study: Location | None = None,
    *,
    workspace: Location | None = None,
    model: BaseChatModel | Mapping[str, Any] | None = None,
    simulators: Iterable[Location] = (),
    auto_approve: bool = False,
    checkpointer: Checkpointer = None,
) -> CompiledStateGraph[Any, Any, Any, Any]:
    """Return the graph of `simwright chat`, which sets up, runs and explains studies.

    Its input and its output are `{"messages": [...]}`. Before it spends anything, it stops at an
    `interrupt` whose value has the `plan` and the `question`. Answer with `Command(resume="yes")`
    or `"no"`, or send that word as the next message. Any other text declines the plan, and is taken
    as the next message. Each thread has a conversation of its own.

    Args:
        study: A study file, or a simulator's Python file, to start from. It is allowed to run.
        workspace: The only folder that the tools work in, and where the conversations are kept. By
            default it is the study's folder, or else the working directory.
        model: A LangChain chat model, or the keys of a `[model]` table. By default it is the
            study's. With none, a rule reads slash commands and simple requests.
        simulators: Other Python files and studies that are allowed to run. Any other needs a yes.
        auto_approve: Whether to spend without asking. This never approves a simulator.
        checkpointer: A checkpointer, which `Command(resume=...)` needs. Leave it out if the graph
            is a node of another, or is served by `langgraph dev`.

    Returns:
        The compiled graph.
    """
    if not isinstance(auto_approve, bool):
        raise InputError(f"auto_approve is {auto_approve!r:.60}. Give True or False.")
    names = [simulators] if isinstance(simulators, str | os.PathLike) else simulators
    chat = ThreadedChat(
        None if study is None else as_path(study, "study"),
        None if workspace is None else as_path(workspace, "workspace"),
        model,
        [as_path(name, "simulators") for name in names],
        auto_approve=auto_approve,
    )
    graph: CompiledStateGraph[Any, Any, Any, Any] = build_graph(chat, checkpointer)
    return graph

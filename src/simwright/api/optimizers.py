"""The search methods as LangChain tools, and an agent that drives them."""

import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from simwright.api.paths import Location, out_folder
from simwright.api.study_keys import SearchKeys, lists_keys
from simwright.core.chat_models import is_chat_model
from simwright.core.errors import InputError
from simwright.core.model_settings import ModelSettings
from simwright.core.variables import Design, Variable
from simwright.core.world import World
from simwright.graphs.optimizers.agent import Agent, build_graph
from simwright.graphs.optimizers.langchain_tools import OptimizerTool, OptimizerTools, build_tools
from simwright.graphs.optimizers.session import Session
from simwright.kinds.optimizers.kind import OptimizersKind
from simwright.runtime.execution.python_file import check_callable
from simwright.runtime.progress import ProgressOption, persistent_progress
from simwright.runtime.setup import load_study, merged, prepare
from simwright.runtime.spec import validated

if TYPE_CHECKING:
    from langchain_core.tools import BaseTool
    from langgraph.graph.state import CompiledStateGraph


@lists_keys
def optimizer_tools(
    simulate: Callable[[Design, int], Any] | Location,
    variables: Mapping[str, Variable] | None = None,
    *,
    out: Location | None = None,
    scheduler: Any = None,
    accept_changes: bool = False,
    progress: ProgressOption = False,
    **study: Unpack[SearchKeys],
) -> OptimizerTools:
    """Return LangChain tools with which an agent searches for a simulator's best design.

    There is a tool `run_<method>` for each search method that suits the study, followed by
    `evaluate_design`, `compare_designs`, `show_standings` and `confirm`. They share one budget and
    one journal, so each method learns from all results so far. The confirmation's share is set
    aside from the start, and `confirm` ends the run. Each tool returns JSON, which has the key
    `error` if the call failed. A call that is repeated with the same id and arguments is not paid
    for again.

    Args:
        simulate: A function `simulate(design, seed)`, as for `optimize`, or a study file's path.
        variables: Each variable by name, as for `optimize`.
        out: A folder for the journal, the result and the report. If it already holds this study's
            run, the tools go on with that, and a higher `budget` extends it. Without a folder, the
            run lives in memory.
        scheduler: The address or the client of a Dask scheduler to run the replications on.
        accept_changes: Whether to continue a run although its simulator has changed.
        progress: `True` prints progress on standard error. A function is called with each event.
        **study: The keys of a study file, as for `optimize`. `method` and `model` are refused,
            since the agent chooses the methods.

    Returns:
        A list of tools, ready for `create_agent`, a `ToolNode`, `bind_tools` or `optimizer_agent`.
        The list also has a method `answer()`, which returns the run's `Answer`.

    Raises:
        InputError: If the input is invalid. Nothing has been spent.
    """
    if not isinstance(accept_changes, bool):
        raise InputError(f"accept_changes is {accept_changes!r:.60}. Give True or False.")
    display, folder = persistent_progress(progress), out_folder(out)
    if isinstance(simulate, str | os.PathLike):
        setup = load_study(Path(simulate), {"variables": variables, **study}, kind=OptimizersKind)
        passed = None
    else:
        if not isinstance(simulate, World):
            check_callable(simulate, "simulate")
        keys = merged({"variables": {} if variables is None else variables}, study)
        setup, passed = prepare(keys, simulate, kind=OptimizersKind), simulate
    session = Session(setup, folder, display, scheduler, accept_changes=accept_changes)
    session.start(passed)
    return OptimizerTools(build_tools(session), session)


def optimizer_agent(
    tools: Iterable["BaseTool"], model: Any = None, *, checkpointer: Any = None
) -> "CompiledStateGraph[Any, Any, Any, Any]":
    """Return a compiled graph that calls the optimiser tools until a design is confirmed.

    Its input is `{}`, or `{"instructions": "..."}` with advice for the model. Its output has the
    `answer`, as the JSON of `result.json`, and the agent's `steps`. The run belongs to the tools,
    so the graph goes on from whatever they have done, and a second call returns the same answer.

    If the model gives up, keeps making errors or reaches a cap, rules spend what is left and
    confirm, and a note in the answer says so. If it is unavailable or refuses the key, the answer's
    status is `"paused"`, and the next call goes on.

    Args:
        tools: The tools from one call of `optimizer_tools`, or some of them. The agent always gets
            `confirm` as well.
        model: A LangChain chat model, or the keys of a `[model]` table, such as
            `{"chat_model": model, "max_calls": 20}`. Without one, rules make the calls, and the
            answer's `planner` is `"rules"`.
        checkpointer: A LangGraph checkpointer. By default the graph uses its parent's, if any.

    Raises:
        InputError: If the input is invalid. Nothing has been spent.
    """
    if is_chat_model(tools):
        raise InputError("Give the tools first, as in optimizer_agent(tools, model).")
    given = list(tools) if isinstance(tools, Iterable) else []
    own = [tool for tool in given if isinstance(tool, OptimizerTool)]
    if len(own) < len(given) or len({tool.session for tool in own}) != 1:
        raise InputError(
            "tools must come from one call of simwright.optimizer_tools. To mix them with other "
            "tools, use an agent of your own, such as LangChain's create_agent."
        )
    if not any(tool.name.startswith("run_") for tool in own):
        raise InputError("tools holds no search. Include one, such as run_structured.")
    session, settings = own[0].session, None
    if model is not None:
        settings = validated(ModelSettings, model, "model")
        settings.read_key()
    by_name = {tool.name: tool for tool in own}
    if "confirm" not in by_name:
        by_name["confirm"] = build_tools(session)[-1]
    return build_graph(Agent(session, by_name, settings), checkpointer)

"""The role that drives the optimiser tools: given the run so far, which tools to call next.

The model is offered the tools natively. If the server rejects them, or a reply calls none, they are
listed in the prompt, and a call may be written as JSON.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass

from pydantic import BaseModel

from simwright.agents.models.client import ModelClient, UnusableReply
from simwright.agents.models.tool_calls import ChatDecision, ToolCall, read_reply
from simwright.agents.models.transport import Dialogue
from simwright.core.contract import CallContext, Json
from simwright.core.seeds import subcontext

OPTIMIZER_ROLE = "optimizer agent"
# The rule's methods, in order of preference. The first group ignores the results.
_SPACE_FILLING = ("run_sobol", "run_random")
_MODEL_BASED = ("run_structured", "run_bo_ei", "run_bo_ucb")
# Covering the space takes at most this share of what is left, since modelling gains more from it.
_MAX_COVERING_SHARE = 0.25
# If no leader is this likely to be feasible, the space is covered a second time.
_LIKELY_FEASIBLE = 0.5


class AgentCall(BaseModel):
    """One call of a tool. Once it is made, `result` is the tool's JSON, or else its error."""

    id: str
    tool: str
    arguments: Json
    # Why the arguments could not be read, if they could not.
    fault: str = ""
    result: Json | None = None

    @property
    def failed(self) -> bool:
        """Whether the call was made, and ended in an error."""
        return "error" in (self.result or {})


class AgentStep(BaseModel):
    """One reply of the agent. Its `author` is a model's name, or `"rules"`.

    A step is `fatal` if its error ended the graph. The rule starts afresh after such a step.
    """

    author: str
    words: str
    calls: list[AgentCall]
    fatal: bool = False


@dataclass(frozen=True)
class AgentView:
    """What the agent decides from.

    `study` has the goal, the variables and the budget, and `tools` each tool's name, description
    and parameters. `usable_results` counts the results that worked, the history included. `steps`
    are the earlier steps of whichever form of the role is deciding.
    """

    description: str
    instructions: str
    study: Json
    usable_results: int
    tools: Sequence[Json]
    steps: Sequence[AgentStep]


def decide_by_rule(view: AgentView) -> ChatDecision:
    """Cover the space, look, spend the rest on a method that models the results, and confirm."""
    offered = [tool["name"] for tool in view.tools]
    calls = [call for step in view.steps for call in step.calls]
    called, left = [call.tool for call in calls], view.study["budget"]["left"]
    covering = next((name for name in _SPACE_FILLING if name in offered), None)
    # Two results for each variable, and two more, show a model each variable's slope and the noise.
    enough = 2 * len(view.study["variables"]) + 2
    most = int(_MAX_COVERING_SHARE * left)

    if covering and not calls and (count := min(enough - view.usable_results, most)) > 0:
        return _call("Too little is known to model, so cover the space.", covering, count)
    if called == [covering] and "show_standings" in offered:
        return ChatDecision("See what has been found.", [ToolCall("show_standings", {})])
    if covering and called == [covering, "show_standings"] and most:
        leaders = (calls[-1].result or {}).get("leaders", [])
        if not any(row.get("chance_feasible", 1) >= _LIKELY_FEASIBLE for row in leaders):
            reason = "No design is likely to be feasible yet, so cover the space further."
            return _call(reason, covering, min(enough, most))
    # A method is followed by another only if it stopped early or failed.
    others = [name for name in offered if name.startswith("run_") and name not in _SPACE_FILLING]
    ranked = dict.fromkeys(name for name in (*_MODEL_BASED, *others) if name in offered)
    untried = [name for name in ranked if name not in called]
    is_exhausted = any(c.tool in ranked and "note" in (c.result or {}) for c in calls)
    if left and untried and not (is_exhausted and called[-1] in _MODEL_BASED):
        return _call("Spend the rest on a method that learns from the results.", untried[0], left)
    if left and covering and not ranked and called.count(covering) < 3:
        return _call("No method that learns is offered, so cover the space.", covering, left)
    return ChatDecision("The search is over.", [ToolCall("confirm", {})])


def _call(reason: str, tool: str, evaluations: int) -> ChatDecision:
    return ChatDecision(reason, [ToolCall(tool, {"evaluations": evaluations})])


def decide_by_model(client: ModelClient, view: AgentView, context: CallContext) -> ChatDecision:
    """Return a reply with at least one call, unchecked. Raise `UnusableReply` or `RunPaused`."""
    attempts, reason = client.settings.repairs + 1, ""
    for attempt in range(attempts):
        inner, reply = subcontext(context, attempt), None
        if client.settings.send_tools:
            definitions = [{"type": "function", "function": tool} for tool in view.tools]
            dialogue = Dialogue(_messages(client, view, reason, native=True), definitions)
            reply = client.converse(dialogue, subcontext(inner, "native"), role=OPTIMIZER_ROLE)
        if reply is None:
            dialogue = Dialogue(_messages(client, view, reason, native=False))
            reply = client.converse(dialogue, subcontext(inner, "text"), role=OPTIMIZER_ROLE)
            assert reply is not None, "only a dialogue with tools can go unanswered"
        try:
            decision = read_reply(reply)
        except ValueError as error:
            reason = str(error)
            continue
        if decision.calls:
            return decision
        reason = "it called no tool."
    raise UnusableReply.after(attempts, reason)


def _messages(client: ModelClient, view: AgentView, reason: str, *, native: bool) -> list[Json]:
    """Return the conversation in OpenAI's format. A `reason` says why the last reply failed."""
    prompts, limit = client.prompts, client.settings.context_chars
    # Some servers drop the tools without an error, so a repair lists them in the text as well.
    listed = [] if native and not reason else view.tools
    tools = [tool | {"parameters": compact_json(tool["parameters"])} for tool in listed]
    steps = _newest(view.steps, limit)
    task = prompts.render(
        "optimizer_task",
        description=view.description,
        instructions=view.instructions,
        study=compact_json(view.study),
        omitted=len(view.steps) - len(steps),
        context_chars=limit,
    )
    messages = [
        {"role": "system", "content": prompts.render("optimizer_system", tools=tools)},
        {"role": "user", "content": task},
    ]
    for step in steps:
        messages += _native_messages(step) if native else _text_messages(step)
    if reason:
        repair = prompts.render("optimizer_repair", reason=reason)
        # Many chat templates require the user and the assistant to alternate.
        messages[-1]["content"] += f"\n\n{repair}"
    return messages


def _newest(steps: Sequence[AgentStep], limit: int) -> Sequence[AgentStep]:
    """Return the latest steps that fit in `limit` characters, and always the last one."""
    size = 0
    for count, step in enumerate(reversed(steps)):
        size += len(step.model_dump_json())
        if count and size > limit:
            return steps[-count:]
    return steps


def _native_messages(step: AgentStep) -> list[Json]:
    calls, results = [], []
    for call in step.calls:
        function = {"name": call.tool, "arguments": compact_json(call.arguments)}
        calls.append({"id": call.id, "type": "function", "function": function})
        content = compact_json(call.result)
        results.append({"role": "tool", "tool_call_id": call.id, "content": content})
    return [{"role": "assistant", "content": step.words, "tool_calls": calls}, *results]


def _text_messages(step: AgentStep) -> list[Json]:
    calls = [compact_json({"tool": call.tool, "arguments": call.arguments}) for call in step.calls]
    return [
        {"role": "assistant", "content": "\n".join(filter(None, [step.words, *calls]))},
        {"role": "user", "content": "\n".join(compact_json(call.result) for call in step.calls)},
    ]


def compact_json(value: object) -> str:
    """Return JSON without the spaces and escapes that would only cost tokens."""
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False)

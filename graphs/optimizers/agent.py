"""The graph of an agent that drives the optimiser tools until the run has a confirmed answer.

    begin -> (ask_model | follow_rule) -> call_tools -> ... -> finish

Each reply is journalled before its calls are made, and each call's id follows from its place. The
graph can therefore start again from the top, or from any checkpoint, and pays for nothing twice.

A model that gives up, keeps making errors or reaches a cap is replaced by the rule for the rest of
the segment, and the answer's notes say so. An outage or a wrong key pauses the run instead: its
owner can mend that, but cannot get back a budget that the rule has spent.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import takewhile
from typing import Any, Literal, TypedDict

from simwright.agents.models.client import ModelPool, UnusableReply
from simwright.agents.models.limits import CapReached
from simwright.agents.models.tool_calls import ChatDecision
from simwright.agents.roles.optimizer_agent import (
    OPTIMIZER_ROLE,
    AgentCall,
    AgentStep,
    AgentView,
    decide_by_model,
    decide_by_rule,
)
from simwright.core.cancellation import raise_if_cancelled
from simwright.core.contract import CallContext, Json
from simwright.core.errors import InputError, RunPaused, SimulatorError, suggest
from simwright.core.model_settings import ModelSettings
from simwright.core.seeds import derive_seed
from simwright.graphs.optimizers import findings
from simwright.graphs.optimizers.langchain_tools import OptimizerTool, with_graph_stream
from simwright.graphs.optimizers.ledger import Ledger
from simwright.graphs.optimizers.session import Session, has_ended
from simwright.graphs.public import PublicBuilder, PublicGraph, with_graph_advice
from simwright.kinds.optimizers.kind import AGENT_STEP, RULES

# These stop a model that loops: its replies in one segment, and the calls in one reply.
MAX_MODEL_STEPS = 40
MAX_CALLS = 8
# The rule takes over if the model has spent this share of the search with no usable result.
_MAX_SHARE_WITHOUT_RESULT = 1 / 3
_HANDOVER = "agent"

NextNode = Literal["ask_model", "follow_rule", "call_tools", "finish"]


class AgentInput(TypedDict, total=False):
    """What the graph takes. `instructions` is advice for the model, which the rule ignores."""

    instructions: str


class AgentOutput(TypedDict, total=False):
    """What the graph returns: the JSON of `result.json`, and each of the agent's replies."""

    answer: Json
    steps: list[Json]


class AgentState(AgentInput, AgentOutput, total=False):
    """The state also names the node that comes next."""

    next_node: NextNode


@dataclass(frozen=True)
class Agent:
    """The graph's nodes. With no `model`, the rule makes every call."""

    session: Session
    tools: Mapping[str, OptimizerTool]
    model: ModelSettings | None = None

    def begin(self, state: AgentState) -> AgentState:
        """Find out where the run stands, and take any earlier outage to be over."""
        if not isinstance(instructions := state.get("instructions") or "", str):
            raise InputError(f"instructions is a {type(instructions).__name__}. Give text.")
        with self.session.opened() as ledger:
            if (run := ledger.run).status == "paused":
                run.journal.put("answer", f"{run.segment.index}/", {})
            return self._state(ledger)

    def ask_model(self, state: AgentState) -> AgentState:
        """Ask the model for its next calls. Failing that, hand over to the rule or pause."""
        assert self.model, "only an agent with a model comes here"
        progress = with_graph_stream(self.session.progress)
        with self.session.opened() as ledger:
            # After a checkpoint, the journal may already be further on.
            if self._next_node(ledger) != "ask_model":
                return self._state(ledger)
            run, steps = ledger.run, _steps(ledger)
            key = f"{run.segment.index}/agent/{len(steps)}"
            context = CallContext(key, derive_seed(run.spec.seed, key))
            if (reason := _reason_to_stop(ledger, steps, self.model)) is None:
                view = self._view(ledger, state, steps)
                prompts, on_call = ledger.setup.prompts, progress.model_called
                try:
                    with ModelPool(
                        self.model, run.journal, prompts=prompts, on_call=on_call
                    ) as pool:
                        decision = decide_by_model(pool.client(), view, context)
                except UnusableReply as error:
                    reason = f"Its reply could not be used: {error}"
                except CapReached as error:
                    reason = _without_resume_advice(str(error))
                except RunPaused as error:
                    raise_if_cancelled()
                    self.session.pause(ledger, with_graph_advice(str(error)))
                    return self._state(ledger) | {"next_node": "finish"}
                else:
                    _add_step(ledger, self.model.name, decision)
            if reason:
                progress.say(_hand_over(ledger, self.model, reason))
            return self._state(ledger)

    def follow_rule(self, state: AgentState) -> AgentState:
        """Choose the next call by the rule."""
        with self.session.opened() as ledger:
            if self._next_node(ledger) == "follow_rule":
                latest = takewhile(_is_by_working_rule, reversed(_steps(ledger)))
                steps = [*latest][::-1]
                _add_step(ledger, RULES, decide_by_rule(self._view(ledger, state, steps)))
            return self._state(ledger)

    def call_tools(self, state: AgentState) -> AgentState:
        """Make the last reply's calls in order. Those that follow an error are skipped."""
        with self.session.opened() as ledger:
            steps = _steps(ledger)
            if not steps:
                return self._state(ledger)
        step, is_stopped = steps[-1], False
        for index, call in enumerate(step.calls):
            if call.result is not None:
                continue
            result = self._result(step, index)
            with self.session.opened() as ledger:
                status = ledger.run.status if has_ended(ledger.run) else None
                # After an outage the call stays open, and is made again when the graph next runs.
                if is_stopped := status == "paused":
                    break
                call.result = result
                # If the rule finds nothing that works, nobody is left to try.
                is_dead_end = call.failed and (status == "failed" or call.tool == "confirm")
                is_stopped = step.fatal = step.author == RULES and is_dead_end
                _save_step(ledger, len(steps) - 1, step)
        with self.session.opened() as ledger:
            return self._state(ledger) | ({"next_node": "finish"} if is_stopped else {})

    def finish(self, state: AgentState) -> AgentState:
        """Return the answer. Raise `SimulatorError` if the simulator gave none."""
        answer = self.session.answer()
        with self.session.opened() as ledger:
            if answer.status == "failed":
                raise SimulatorError(answer.message)
            if not has_ended(ledger.run):
                errors = [c.result for step in _steps(ledger) for c in step.calls if c.failed]
                raise SimulatorError((errors[-1] or {})["error"])
        self.session.progress.conclude(answer.notes)
        return {"answer": json.loads(answer.model_dump_json())}

    def _state(self, ledger: Ledger) -> AgentState:
        steps = [step.model_dump(exclude_defaults=True) for step in _steps(ledger)]
        return {"steps": steps, "next_node": self._next_node(ledger)}

    def _next_node(self, ledger: Ledger) -> NextNode:
        """Return whatever the journal leaves to do."""
        run, last = ledger.run, _steps(ledger)[-1:]
        if any(call.result is None for step in last for call in step.calls):
            return "call_tools"
        if run.status == "finished" or (run.status == "failed" and ledger.confirmation):
            return "finish"
        has_handed_over = run.journal.get("fallback", f"{run.segment.index}/{_HANDOVER}")
        return "ask_model" if self.model and not has_handed_over else "follow_rule"

    def _view(self, ledger: Ledger, state: AgentState, steps: list[AgentStep]) -> AgentView:
        return AgentView(
            description=ledger.problem.description,
            instructions=state.get("instructions") or "",
            study=findings.study(ledger),
            usable_results=sum(result.ok for result in ledger.results),
            tools=[tool.definition for tool in self.tools.values()],
            steps=steps,
        )

    def _result(self, step: AgentStep, index: int) -> Json:
        """Make one of a reply's calls through its LangChain tool, so that callbacks see it."""
        call = step.calls[index]
        if any(earlier.failed for earlier in step.calls[:index]):
            return {"error": "It was not called, since an earlier call of the reply failed."}
        if (tool := self.tools.get(call.tool)) is None:
            return {"error": f"There is no tool {call.tool!r}. {suggest(call.tool, self.tools)}"}
        if call.fault:
            return {"error": f"The arguments cannot be used: {call.fault}"}
        if call.tool == "confirm" and self._is_untried(call.arguments.get("design")):
            return {"error": "That design has no result yet. Evaluate it, or leave design out."}
        request = {"type": "tool_call", "id": call.id, "name": call.tool, "args": call.arguments}
        return dict(json.loads(tool.invoke(request).content))

    def _is_untried(self, design: Any) -> bool:
        """Return whether a named design might fail throughout, and so waste the confirmation."""
        if isinstance(design, str):
            return bool(design)
        with self.session.opened() as ledger:
            worked = (result.request.design for result in ledger.results if result.ok)
            return bool(design) and design not in worked


def route(state: AgentState) -> NextNode:
    """Go where the last node has found that the journal leads."""
    return state["next_node"]


def build_graph(agent: Agent, checkpointer: Any = None) -> PublicGraph:
    """Return the compiled graph."""
    graph = PublicBuilder(AgentState, input_schema=AgentInput, output_schema=AgentOutput)
    graph.bounds_its_steps = True
    for node in (agent.begin, agent.ask_model, agent.follow_rule, agent.call_tools, agent.finish):
        graph.add_blocking_node(node.__name__, node, input_schema=AgentState)
    graph.set_entry_point("begin")
    # A node that is repeated after a checkpoint may find any later step under way.
    for name in ("begin", "ask_model", "follow_rule", "call_tools"):
        following = ["ask_model", "follow_rule", "call_tools", "finish"]
        if name == "follow_rule":
            following.remove("ask_model")
        graph.add_conditional_edges(name, route, following)
    graph.set_finish_point("finish")
    return graph.compile(checkpointer, name="optimizer_agent")


def _steps(ledger: Ledger) -> list[AgentStep]:
    prefix = f"{ledger.run.segment.index}/"
    stored = ledger.run.journal.each(AGENT_STEP)
    return [AgentStep.model_validate(step) for key, step in stored if key.startswith(prefix)]


def _is_by_working_rule(step: AgentStep) -> bool:
    return step.author == RULES and not step.fatal


def _save_step(ledger: Ledger, number: int, step: AgentStep) -> None:
    ledger.run.journal.put(AGENT_STEP, f"{ledger.run.segment.index}/{number}", step.model_dump())


def _add_step(ledger: Ledger, author: str, decision: ChatDecision) -> None:
    """Journal a reply. Its calls get ids of nine letters and digits, which every server accepts."""
    number, total = len(_steps(ledger)), ledger.run.journal.count(AGENT_STEP)
    calls = [
        AgentCall(id=f"sw{total:06}{i}", tool=c.name, arguments=c.arguments or {}, fault=c.fault)
        for i, c in enumerate(decision.calls[:MAX_CALLS])
    ]
    if len(decision.calls) > MAX_CALLS:
        calls = calls[:1]
        calls[0].fault = f"a reply may make at most {MAX_CALLS} calls."
    _save_step(ledger, number, AgentStep(author=author, words=decision.words, calls=calls))


def _reason_to_stop(ledger: Ledger, steps: list[AgentStep], model: ModelSettings) -> str | None:
    """Return why the model should not be asked again, if it should not."""
    attempts = model.repairs + 1
    if len(steps) >= attempts and all(step.calls[-1].failed for step in steps[-attempts:]):
        return f"Its last {attempts} replies all led to errors."
    if len(steps) >= MAX_MODEL_STEPS:
        return f"It replied {MAX_MODEL_STEPS} times without confirming a design."
    spent = ledger.shares.search - ledger.left
    is_wasteful = spent > 1 and spent >= _MAX_SHARE_WITHOUT_RESULT * ledger.shares.search
    if is_wasteful and not any(result.ok for result in ledger.results):
        return "Every replication that it asked for failed."
    return None


def _hand_over(ledger: Ledger, model: ModelSettings, reason: str) -> str:
    """Journal that the rule takes the model's place, and return the note that says so."""
    journal, key = ledger.run.journal, f"{ledger.run.segment.index}/{_HANDOVER}"
    note = f"Rules took over from the model {model.name}, and finished the run. {reason}"
    with journal.transaction():
        journal.put("fallback", key, {"part": OPTIMIZER_ROLE, "reason": reason})
        journal.put("note", key, {"text": note})
    return note


def _without_resume_advice(message: str) -> str:
    """Drop the sentence on resuming from a model's cap, since the run goes on."""
    sentences = message.replace("\n", " ").split(". ")
    kept = [sentence.rstrip(".") for sentence in sentences if "simwright resume" not in sentence]
    return f"{'. '.join(kept)}."

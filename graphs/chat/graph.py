"""The graph of one chat turn, which runs from the user's message until the user speaks again.

    begin -> compact -> decide -> plan -> approve -> act -> (plan | compact | give_up | end)

Each node writes what it did to the transcript, and the transcript says which node comes next. A
node whose work is already there does nothing. A checkpoint may therefore lag behind the journal, or
be lost, and the turn still goes on from the step that was under way.
"""

import re
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

from langchain_core.messages import AnyMessage, HumanMessage
from langgraph.config import get_config
from langgraph.graph import END, START, MessagesState
from langgraph.types import Command, interrupt

from simwright.agents.models.client import PromptTooLong, UnusableReply
from simwright.agents.models.tool_calls import ChatDecision, ToolCall
from simwright.agents.roles.chat import ChatView, ModelChat
from simwright.agents.roles.compaction import (
    CHAT_COMPACTOR_ROLE,
    HistoryView,
    chat_history,
    summarise_by_model,
    summarise_by_rule,
)
from simwright.agents.roles.fallback import WithFallback
from simwright.core.contract import Json
from simwright.core.errors import InputError, RunPaused
from simwright.core.wording import counted
from simwright.graphs.chat.conversation import Conversation
from simwright.graphs.chat.figures import unverified_numbers
from simwright.graphs.chat.messages import (
    add_history,
    digest,
    fingerprint,
    forwarding_tokens,
    user_messages,
    without_streaming,
)
from simwright.graphs.chat.transcript import CallStatus, ContextWindow, TranscriptEntry, redact_line
from simwright.graphs.public import PublicBuilder
from simwright.graphs.toolbox.guards import read_answer
from simwright.prompts.formatting import shortened

# These stop a model that loops: replies with tool calls in one turn, and calls in one reply.
MAX_STEPS = 12
MAX_CALLS = 8
NO_MESSAGE = (
    'The chat was given no new message from the user. Give {"messages": [("user", "...")]}, or '
    'answer a plan with Command(resume="yes").'
)


class ChatState(MessagesState, total=False):
    """The messages, the name of their `conversation`, and the approval that waits, if one does."""

    conversation: str
    question: Json | None


class Chat:
    """Where the graph finds its conversations."""

    def name_for(self, thread: str, messages: Sequence[AnyMessage]) -> str:
        """Return the name of the conversation that the messages continue, if there are several."""
        return ""

    def open(
        self, name: str, thread: str, messages: Sequence[AnyMessage], *, begins: bool
    ) -> AbstractContextManager[Conversation]:
        """Open a conversation for one node, which `begins` a turn or else continues one."""
        raise NotImplementedError


# Nodes


def begin(conversation: Conversation, messages: Sequence[AnyMessage]) -> bool:
    """Take the user's newest message, and return whether the turn has more to do."""
    transcript = conversation.transcript
    if not (sent := user_messages(messages)):
        # A terminal has been started again, perhaps with other options, so any plan is made anew.
        if transcript.question:
            transcript.set_question(conversation.pending_call[0], None)
        return True
    if fingerprint(sent[-1]) in transcript.heard:
        is_repeat = isinstance(messages[-1], HumanMessage) or conversation.frontend.new_messages()
        if transcript.awaits_user and not is_repeat:
            raise InputError(NO_MESSAGE)
        return True
    if transcript.pending_call is None:
        add_history(transcript, messages[: messages.index(sent[-1])])
    with transcript.journal.transaction():
        for message in sent:
            transcript.mark_heard(fingerprint(message), from_user=True)
        return conversation.hear(sent[-1].text)


def compact(conversation: Conversation) -> None:
    """Summarise the older messages if the conversation has outgrown the context."""
    assert conversation.client
    transcript = conversation.transcript
    window = ContextWindow(transcript, conversation.client.settings.context_chars)
    if end := window.next_summary_end():
        forms = summarise_by_model, summarise_by_rule
        summarise = WithFallback(
            CHAT_COMPACTOR_ROLE, *forms, conversation.client, transcript.journal
        )
        start, summary = window.summary
        history = chat_history(summary, transcript.messages(start)[: end - start])
        if len(history) > window.limit:
            # Slash commands can pile up more than the model could read at once.
            too_long = HistoryView(history, window.limit)
            history = summarise_by_rule(too_long, transcript.context(""))
        view = HistoryView(history, window.limit // 4)
        window.save_summary(end, summarise(view, transcript.context(f"compact/{end}")))


def decide(conversation: Conversation) -> None:
    """Ask the model for its next reply, which may call tools."""
    transcript, frontend, client = (
        conversation.transcript,
        conversation.frontend,
        conversation.client,
    )
    assert client
    situation, native_before = conversation.workspace.describe(), client.can("tools")
    try:
        with (
            forwarding_tokens(frontend.stream_reply)
            if client.settings.chat_model
            else nullcontext()
        ):
            decision = _ask_model(conversation, situation)
    except UnusableReply as error:
        conversation.end_turn(f"The model gave no answer: {error} Rephrase it, or see /help.")
        return
    messages = transcript.messages()
    sources = [situation, *(m.words for m in messages if m.speaker == "user")]
    # A refusal is no source, since it may quote the model's own numbers.
    sources += [r.text for m in messages for r in m.tool_results if r.status != "refused"]
    if native_before is not False and client.can("tools") is False:
        frontend.note(
            "The endpoint does not support native tool calls, so the model is asked for JSON."
        )
    calls = _with_unique_ids(conversation, decision.calls)
    unverified = unverified_numbers(decision.words, sources)
    transcript.add(TranscriptEntry("model", decision.words, calls, unverified=unverified))
    frontend.finish_reply(decision.words, unverified)


def plan(conversation: Conversation) -> None:
    """Validate the next call, and find out whether it needs the user's approval."""
    key, call = conversation.pending_call
    try:
        tool, arguments = conversation.validate(call)
        _refuse_repeat(conversation)
        approval = tool.plan(arguments)
    except Exception as error:  # noqa: BLE001 - otherwise the call would crash every restart
        conversation.record_failure(key, call, error)
        return
    if approval is None:
        conversation.transcript.clear_to_run(key, "needless")
    elif conversation.auto_approve and not approval.simulator:
        conversation.frontend.show(f"Plan for {call.name}", approval.text)
        conversation.transcript.clear_to_run(key, "--yes")
    else:
        conversation.ask(key, approval)


def approve(conversation: Conversation, answer: object) -> bool:
    """Apply the answer to an interrupt, and return whether the turn has more to do.

    Text that is neither yes nor no declines the plan, and is the user's next message. No answer
    raises an error, since LangGraph would replay it on every later attempt.
    """
    conversation.answer(approved=read_answer(answer) is True)
    if read_answer(answer) is not None:
        return True
    if not isinstance(answer, str):
        conversation.frontend.note('To approve a plan, resume with "yes" or True.')
        return False
    conversation.frontend.echo(redact_line(answer))
    return conversation.take_message(answer, declined_plan=True)


def act(conversation: Conversation) -> None:
    """Run the cleared call, and show its output unchanged."""
    (key, call), frontend = conversation.pending_call, conversation.frontend
    try:
        tool, arguments = conversation.validate(call)
        with frontend.progress() as progress:
            result = tool.run(arguments, conversation.transcript.call_id(key), progress)
    except Exception as error:  # noqa: BLE001 - as in `plan`
        conversation.record_failure(key, call, error)
        return
    # After Ctrl-C the model is not asked again, since it might resume the run.
    halted = frontend.interrupted or result.data.get("interrupted")
    status: CallStatus = "stopped" if halted else "done"
    conversation.transcript.add_result(key, status, result.text, result.data)
    frontend.show_result(call.name, "done", result.text)
    if halted:
        raise KeyboardInterrupt


def give_up(conversation: Conversation) -> None:
    """End a turn in which the model makes no progress."""
    reason = _reason_to_give_up(conversation)
    conversation.end_turn(f"{reason}, so it was stopped. Rephrase your request, or see /help.")


def _ask_model(conversation: Conversation, situation: str) -> ChatDecision:
    """Return the model's reply. If the prompt is too long, retry with the bare minimum."""
    transcript, client = conversation.transcript, conversation.client
    assert client
    limit = client.settings.context_chars

    def stream(text: str) -> None:
        # Until an endpoint is known to take tools, a reply may be set aside and asked for again.
        if client.can("tools") is not None or not client.settings.send_tools:
            conversation.frontend.stream_reply(text)

    role = ModelChat(client, conversation.tools, stream)
    window = ContextWindow(transcript, limit)
    try:
        view = ChatView(shortened(situation, limit), window.messages(), window.summary[1])
        return role(view, transcript.context("decide"))
    except PromptTooLong:
        positions = sorted({transcript.turn_start, len(transcript.entries) - 1})
        view = ChatView(shortened(situation, limit // 4), [*map(window.clipped, positions)])
        return role(view, transcript.context("least"))


def _with_unique_ids(conversation: Conversation, calls: list[ToolCall]) -> list[ToolCall]:
    """Return the calls with ids that are unique in the conversation."""
    taken = {call.id for entry in conversation.transcript.entries for call in entry.calls}
    if len(calls) > MAX_CALLS:
        calls = [replace(calls[0], fault=f"a reply may make at most {MAX_CALLS} calls.")]
    numbered = []
    for call in calls:
        usable = re.fullmatch(r"[\w-]{1,64}", call.id) and call.id not in taken
        # Some endpoints accept only ids of nine letters or digits.
        call_id = call.id if usable else f"call{len(taken):05}"
        taken.add(call_id)
        numbered.append(replace(call, id=call_id, arguments=call.arguments or {}))
    return numbered


def _refuse_repeat(conversation: Conversation) -> None:
    """Raise InputError if the reply repeats the calls just made, as small models often do."""
    if len(replies := conversation.transcript.messages(conversation.transcript.turn_start + 1)) < 2:
        return
    done = [[r.call for r in reply.tool_results if r.status == "done"] for reply in replies]
    # Only the first call of a reply can be a response to the reply before it.
    previous = [] if done[-1] else next(filter(None, reversed(done)), [])
    requested = [replace(call, id="") for call in conversation.transcript.entries[-1].calls]
    if requested == [replace(call, id="") for call in previous[-len(requested) :]]:
        raise InputError("The same call has just been made, and its output is above.")


def _reason_to_give_up(conversation: Conversation) -> str | None:
    assert conversation.client
    replies = conversation.transcript.messages(conversation.transcript.turn_start + 1)
    refused = [any(r.status == "refused" for r in reply.tool_results) for reply in replies]
    attempts = conversation.client.settings.repairs + 1
    if refused[-attempts:] == [True] * attempts:
        return f"The model's calls were refused {counted(attempts, 'time')} in a row"
    if len(replies) >= MAX_STEPS:
        return f"The model called tools {MAX_STEPS} times without coming to an answer"
    return None


# Routes


def next_step(conversation: Conversation) -> str:
    """Return the node that does whatever the transcript leaves to do."""
    transcript = conversation.transcript
    if pending := transcript.pending_call:
        if transcript.is_cleared(pending[0]):
            return "act"
        return "approve" if transcript.question else "plan"
    if transcript.awaits_user or conversation.client is None:
        return END
    return "give_up" if _reason_to_give_up(conversation) else "compact"


def _question(conversation: Conversation) -> Json | None:
    """Return what the user is to be asked, in the form that the interrupt gives them."""
    if (question := conversation.transcript.question) is None:
        return None
    (key, call), simulator = conversation.pending_call, question["simulator"]
    return {
        "plan": question["plan"],
        "question": f"Approve {simulator}, and go ahead?" if simulator else "Go ahead?",
        "tool": call.name,
        "arguments": call.arguments or {},
        "simulator": simulator,
        "id": digest(key, question),
    }


def _go_to(step: str, conversation: Conversation, /, **update: Any) -> Command[Any]:
    """Return the command that adds a node's messages to the state, and goes on to `step`."""
    if messages := conversation.frontend.new_messages():
        update["messages"] = messages
    if step == "approve":
        update["question"] = _question(conversation)
    return Command(goto=step, update=update)


# Wiring

# The nodes that may follow each node.
_EDGES = {
    "begin": ("compact", "plan", "approve", "act", "give_up", END),
    "compact": ("decide", END),
    "decide": ("plan", END),
    "plan": ("approve", "act", "compact", "give_up", END),
    "approve": ("approve", "act", "compact", "plan", END),
    "act": ("plan", "compact", "give_up", END),
    "give_up": (END,),
}


def build_graph(chat: Chat, checkpointer: Any = None) -> Any:
    """Return the compiled graph. It has its parent's checkpointer, unless it is given one."""

    def opened(state: ChatState) -> AbstractContextManager[Conversation]:
        return chat.open(state["conversation"], _thread(), state["messages"], begins=False)

    def begin_node(state: ChatState) -> Command[Any]:
        messages = state["messages"]
        name = chat.name_for(_thread(), messages)
        with chat.open(name, _thread(), messages, begins=True) as conversation:
            step = next_step(conversation) if begin(conversation, messages) else END
            return _go_to(step, conversation, conversation=name)

    def approve_node(state: ChatState) -> Command[Any]:
        answer = interrupt(state["question"])
        with opened(state) as conversation:
            # If the checkpoint lagged, the answer is to an earlier question and must not count.
            goes_on = _question(conversation) != state["question"] or approve(conversation, answer)
            return _go_to(next_step(conversation) if goes_on else END, conversation)

    def node_of(
        name: str, work: Callable[[Conversation], None]
    ) -> Callable[[ChatState], Command[Any]]:
        # The transcript does not tell `compact` from `decide`, which always follows it.
        due = "compact" if work is decide else name

        def node(state: ChatState) -> Command[Any]:
            with opened(state) as conversation:
                if (step := next_step(conversation)) != due:
                    return _go_to(step, conversation)
                try:
                    with without_streaming():
                        work(conversation)
                except RunPaused as error:
                    conversation.report_outage(str(error))
                    return _go_to(END, conversation)
                except InputError as error:
                    conversation.end_turn(str(error))
                    return _go_to(END, conversation)
                return _go_to(
                    "decide" if work is compact else next_step(conversation), conversation
                )

        return node

    nodes: dict[str, Callable[[ChatState], Command[Any]]]
    nodes = {"begin": begin_node, "approve": approve_node}
    steps = {"compact": compact, "decide": decide, "plan": plan, "act": act, "give_up": give_up}
    nodes |= {name: node_of(name, work) for name, work in steps.items()}
    builder = PublicBuilder(ChatState, input_schema=MessagesState, output_schema=MessagesState)
    for name, following in _EDGES.items():
        builder.add_blocking_node(name, nodes[name], destinations=following)
    builder.add_edge(START, "begin")
    graph = builder.compile(checkpointer=checkpointer, name="chat")
    # A reply takes compact and decide, and each of its calls takes plan, approve and act.
    return graph.with_config(recursion_limit=MAX_STEPS * (3 * MAX_CALLS + 2) + 5)


def _thread() -> str:
    return str(get_config().get("configurable", {}).get("thread_id") or "")

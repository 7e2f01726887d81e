"""`sw.chat_graph`: messages, approval, threads, nesting and streaming."""

import asyncio
import shutil

import pytest
from langchain_core.callbacks import BaseCallbackHandler
from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessage, AIMessageChunk, HumanMessage
from langchain_core.outputs import ChatGeneration, ChatGenerationChunk, ChatResult
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.graph import START, MessagesState, StateGraph
from langgraph.types import Command

import simwright as sw
from simwright.graphs.chat.rules import read_request
from support import scripted_server as script
from support.commands import without_report
from support.scripted_server import ScriptedServer
from support.toolbox import CLINIC, STUDY
from support.waiting import numbers_in

ONE, TWO = ({"configurable": {"thread_id": name}} for name in "12")
TRIAL = "/evaluate nurses=5 replications=3"


class Scripted(BaseChatModel):
    """Evaluates a design when it is asked to, and otherwise repeats what the user has said."""

    asked: list = []  # noqa: RUF012

    @property
    def _llm_type(self):
        return "scripted"

    def bind_tools(self, tools, **options):
        return self

    def _generate(self, messages, stop=None, run_manager=None, **options):
        self.asked.append(messages)
        if messages[-1].text == "Try it.":
            arguments = {"design": {"nurses": 5}, "replications": 3}
            call = {"name": "evaluate_design", "args": arguments, "id": "a"}
            reply = AIMessage("Off we go.", tool_calls=[call])
        else:
            reply = AIMessage("Heard: " + " ".join(m.text for m in messages if m.type == "human"))
        return ChatResult(generations=[ChatGeneration(message=reply)])

    def _stream(self, messages, stop=None, run_manager=None, **options):
        reply = self._generate(messages).generations[0].message
        for letter in reply.text:
            yield ChatGenerationChunk(message=AIMessageChunk(content=letter))
        yield ChatGenerationChunk(message=AIMessageChunk(content="", tool_calls=reply.tool_calls))


@pytest.fixture
def study(tmp_path):
    (tmp_path / "clinic.py").write_text(CLINIC)
    (tmp_path / "clinic.toml").write_text(STUDY)
    with without_report():
        yield tmp_path / "clinic.toml"


def spent(study):
    return len(numbers_in(study.with_name("calls.log")))


def said(text):
    return {"messages": [("user", text)]}


def nested(graph):
    class State(MessagesState):
        other: int

    builder = StateGraph(State).add_node("chat", graph).add_edge(START, "chat")
    return builder.compile(checkpointer=InMemorySaver())


@pytest.mark.parametrize("answer", [Command(resume="Yes"), said("yes")], ids=["resume", "message"])
@pytest.mark.parametrize("inside", [False, True], ids=["alone", "nested"])
def test_a_plain_yes_spends_once_and_every_message_appears_once(study, inside, answer):
    model = Scripted(asked=[])
    graph = sw.chat_graph(study, model=model, checkpointer=None if inside else InMemorySaver())
    graph = nested(graph) if inside else graph
    asked = graph.invoke(said("Try it.") | ({"other": 1} if inside else {}), ONE)["__interrupt__"]
    assert "spends 3 replications" in asked[0].value["plan"]
    assert not spent(study)
    messages = asyncio.run(graph.ainvoke(answer, ONE))["messages"]
    words, call, result, reply = [m for m in messages if m.type != "human"]
    assert (words.text, reply.text) == ("Off we go.", "Heard: Try it.")
    assert (call.tool_calls[0]["id"], result.artifact["spent"]) == (result.tool_call_id, 3)
    later = graph.invoke(said("Thanks."), ONE)["messages"]
    assert [m.text for m in later[len(messages) :]] == ["Thanks.", "Heard: Try it. Thanks."]
    assert (spent(study), len(model.asked)) == (3, 3)


@pytest.mark.parametrize("answer", ["no", False, {"ok": True}, "/methods"])
def test_any_other_answer_spends_nothing_and_leaves_the_thread_usable(study, answer):
    graph = sw.chat_graph(study, checkpointer=InMemorySaver())
    graph.invoke(said(TRIAL), ONE)
    texts = [message.text for message in graph.invoke(Command(resume=answer), ONE)["messages"]]
    assert "Not approved" in texts[1]
    assert ("For search" in texts[-1]) == (answer == "/methods")
    assert not spent(study)
    graph.invoke(said(TRIAL), ONE)
    graph.invoke(Command(resume=True), ONE)
    assert spent(study) == 3


def test_with_no_model_and_no_checkpointer_a_rule_reads_the_returned_messages(study):
    graph = sw.chat_graph(study)
    messages = graph.invoke(said("Run it, please."))["messages"]
    assert "no language model" in messages[-1].text
    events = [*graph.stream({"messages": [*messages, ("user", "yes")]}, stream_mode="custom")]
    assert sum("design" in e and e["type"] == "replication" for e in events) == spent(study) == 80
    assert "depends on: nurses" in graph.invoke(said("why?"))["messages"][-1].text
    assert read_request("run it with at most five nurses") is read_request("don't run") is None


def test_threads_have_their_own_conversations_and_current_runs(study):
    model, saver = Scripted(asked=[]), InMemorySaver()
    graph = sw.chat_graph(study, model=model, checkpointer=saver, auto_approve=True)
    for thread, name in ((ONE, "Ann."), (TWO, "Bo.")):
        assert graph.invoke(said(name), thread)["messages"][-1].text == f"Heard: {name}"
        graph.invoke(said("/run stop_after=2"), thread)
    assert "runs/clinic-1" in graph.invoke(said("/status"), ONE)["messages"][-1].text
    # A thread's id may be used again with another checkpointer, and then has no past.
    fresh = sw.chat_graph(study, model=model, checkpointer=InMemorySaver())
    assert fresh.invoke(said("Cy."), ONE)["messages"][-1].text == "Heard: Cy."


def test_a_given_history_is_context_and_an_edited_message_begins_a_branch(study):
    graph = sw.chat_graph(study, model=Scripted(asked=[]))
    past = [HumanMessage("Try it.", id="1"), AIMessage("Later.", id="2")]
    for text in ("Now?", "When?"):
        state = graph.invoke({"messages": [*past, HumanMessage(text, id="3")]})
        assert [m.text for m in state["messages"][3:]] == [f"Heard: Try it. {text}"]


def test_a_replay_from_any_checkpoint_pays_for_nothing_twice(study):
    model = Scripted(asked=[])
    graph = sw.chat_graph(study, model=model, checkpointer=InMemorySaver())
    graph.invoke(said("Try it."), ONE)
    whole = [m.id for m in graph.invoke(Command(resume="yes"), ONE)["messages"]]
    for snapshot in [*graph.get_state_history(ONE)][1:-1]:
        if "__interrupt__" in (state := graph.invoke(None, snapshot.config)):
            state = graph.invoke(Command(resume="yes"), ONE)
        assert [m.id for m in state["messages"]] == whole
    assert (spent(study), len(model.asked)) == (3, 2)


def test_a_yes_does_not_cover_a_plan_that_has_changed_meanwhile(study):
    graph = sw.chat_graph(study, checkpointer=InMemorySaver())
    graph.invoke(said("/run"), ONE)
    graph.invoke(said("/amend budget=5000"), TWO)
    asked = graph.invoke(Command(resume="yes"), ONE)["__interrupt__"][0].value
    assert "Budget 5" in asked["plan"]
    assert not spent(study)


def test_naming_a_file_in_a_message_does_not_allow_it(study):
    shutil.copy(study.with_name("clinic.py"), study.with_name("other.py"))
    graph = sw.chat_graph(workspace=study.parent, auto_approve=True)
    asked = graph.invoke(said("/try simulator=other.py nurses=3 doctors=2"))["__interrupt__"]
    assert asked[0].value["simulator"] == "other.py"
    assert not study.with_name("imported.log").exists()


def test_a_reply_streams_once_and_callbacks_see_each_model_call(study):
    class Counter(BaseCallbackHandler):
        calls = 0

        def on_llm_end(self, response, **details):
            self.calls += 1

    graph, counter = sw.chat_graph(study, model=Scripted(asked=[])), Counter()
    parts = graph.stream(said("Hello."), {"callbacks": [counter]}, stream_mode="messages")
    texts = [message.text for message, _ in parts]
    assert ("".join(texts), counter.calls) == ("Heard: Hello.", 1)
    assert len(texts) > 1


def test_after_an_outage_the_message_waits_and_no_key_is_in_the_state(study, monkeypatch):
    monkeypatch.setenv("CHAT_KEY", key := "zq-0123456789abcdef")
    with ScriptedServer([script.dropped("Never whole."), f"Your key is {key}."]) as server:
        model = {"name": "a", "base_url": server.url, "retries": 0, "api_key_env": "CHAT_KEY"}
        graph = sw.chat_graph(study, model=model, checkpointer=InMemorySaver())
        assert "send /retry" in graph.invoke(said("Hello."), ONE)["messages"][-1].text
        assert "Your key is" in graph.invoke(said("/retry"), ONE)["messages"][-1].text
    assert key not in repr([*graph.get_state_history(ONE)])


@pytest.mark.parametrize("given", [{"message": "hi"}, {}, {"messages": [("ai", "hi")]}, "hi"])
def test_a_wrong_input_is_told_what_would_work(study, given):
    with pytest.raises(sw.InputError, match="messages"):
        sw.chat_graph(study).invoke(given)

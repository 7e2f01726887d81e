"""A study as a user's LangGraph graph: its input, its stream, its parents and its folders."""

import asyncio
import json
import os
import random
import signal
import sys
import threading
from pathlib import Path
from typing import TypedDict

import psutil
import pytest
from langchain_core.callbacks import BaseCallbackHandler
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.checkpoint.sqlite import SqliteSaver
from langgraph.graph import END, START, StateGraph
from langgraph.graph.state import CompiledStateGraph
from langgraph.runtime import RunControl
from langgraph.types import Command

import simwright as sw
from simwright.runtime.folder import in_use
from simwright.runtime.run import Run

SPACE = {"x": sw.Real(0, 1)}
STUDY = {"minimize": "cost", "budget": 20, "method": "random", "seed": 3}
THREAD = {"configurable": {"thread_id": "1"}}


class Killed(BaseException):
    """Stands for a kill: the run gets no chance to tidy up."""


class Bowl:
    """A simulator that counts its calls, and can take a while over each."""

    def __init__(self, seconds=0.0):
        calls, pause = [], threading.Event()

        def simulate(design, seed):
            calls.append(seed)
            pause.wait(seconds)
            return {"cost": (design["x"] - 0.3) ** 2 + random.Random(seed).gauss(0, 0.01)}

        self.calls, self.simulate = calls, simulate


class Parent(TypedDict, total=False):
    model: str
    budget: int
    laps: int
    history: list
    answer: dict
    run_folder: str


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("simwright.report.page.write_report", lambda run, folder: None)


def expected(**changes):
    return json.loads(sw.optimize(Bowl().simulate, SPACE, **STUDY | changes).model_dump_json())


def parent_of(node, checkpointer=None):
    parent = StateGraph(Parent).add_node("study", node).add_edge(START, "study")
    return parent.compile(checkpointer=checkpointer)


def test_every_kind_of_call_gives_the_answer_of_optimize_and_writes_nothing():
    graph, stdout = sw.study_graph(Bowl().simulate, SPACE, **STUDY), sys.stdout
    assert isinstance(graph, CompiledStateGraph)
    assert graph.invoke({}) == {"answer": expected(), "run_folder": None}
    assert asyncio.run(graph.ainvoke({"budget": 25}))["answer"] == expected(budget=25)
    states = graph.batch([{"seed": seed} for seed in range(3)])
    assert [state["answer"] for state in states] == [expected(seed=seed) for seed in range(3)]
    assert sys.stdout is stdout
    assert not [*Path().iterdir()]
    assert "budget" in graph.get_input_jsonschema()["properties"]
    assert [*graph.get_output_jsonschema()["properties"]] == ["answer", "run_folder"]


def test_the_drawing_the_updates_and_optimize_show_the_same_real_steps():
    class Steps(BaseCallbackHandler):
        def on_chain_start(self, serialized, inputs, *, name, tags, **_):
            started.append((name, "mine" in tags))

    graph, started = sw.study_graph(Bowl().simulate, SPACE, **STUDY), []
    steps = ["prepare", "begin", "search", "race", "confirm", "publish"]
    assert [name for update in graph.stream({}) for name in update] == steps
    assert {*steps, "discover", "plan"} <= graph.get_graph().nodes.keys()
    assert "study:race" in parent_of(graph).get_graph(xray=True).nodes
    sw.optimize(Bowl().simulate, SPACE, **STUDY, config={"callbacks": [Steps()], "tags": ["mine"]})
    assert started == [(name, True) for name in ["study", *steps]]


def test_the_stream_and_progress_have_the_same_events():
    given = []
    sw.optimize(Bowl().simulate, SPACE, **STUDY, progress=given.append)
    graph = sw.study_graph(Bowl().simulate, SPACE, **STUDY)
    assert list(graph.stream({}, stream_mode="custom")) == given
    nested = parent_of(graph).stream({}, stream_mode="custom", subgraphs=True)
    assert [event for _, event in nested] == given
    replications = [event for event in given if event["type"] == "replication"]
    assert [event["done"] for event in replications] == [*range(1, 21)]
    best = [event["value"] for event in given if event["type"] == "best"]
    assert best == sorted(best, reverse=True)
    assert best[-1] == min(e["outputs"]["cost"] for e in replications if e["phase"] != "confirm")


def test_the_best_event_respects_an_outcome_constraint():
    def simulate(design, seed):
        return {"cost": design["x"], "wait": 1 - design["x"]}

    events = []
    sw.optimize(simulate, SPACE, **STUDY, constraints=["wait <= 0.5"], progress=events.append)
    best = [event["outputs"]["wait"] for event in events if event["type"] == "best"]
    assert best
    assert max(best) <= 0.5


def test_a_reader_prints_to_stdout_while_the_simulator_prints_to_stderr(capsys):
    inside, printed = threading.Event(), threading.Event()

    def simulate(design, seed):
        print("simulator")
        inside.set()
        printed.wait(10)
        return {"cost": design["x"]}

    def read():
        inside.wait(10)
        print("reader")
        printed.set()

    (reader := threading.Thread(target=read)).start()
    list(sw.study_graph(simulate, SPACE, **STUDY).stream({}, stream_mode="custom"))
    reader.join()
    assert capsys.readouterr() == ("reader\n", "simulator\n" * 20)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"budgett": 5}, "Did you mean 'budget'.*takes are: budget, .*seed"),
        ({"model": {"base_url": "http://127.0.0.1:1"}}, "cannot have the key 'model'"),
        ({"simulator": {"python": "other.py:f"}}, "cannot have the key 'simulator'"),
        ({"run_folder": "elsewhere"}, "cannot have the key 'run_folder'"),
        ({"history": "past.csv"}, "cannot name a file"),
        ({"settings": {"lgso-policy": {"policy": "../p.npz"}}}, "cannot name a file"),
        ({"budget": "many"}, "budget is 'many'"),
        ("go", "Give a dict"),
    ],
)
def test_bad_input_is_refused_before_anything_is_spent(given, message):
    graph = sw.study_graph((bowl := Bowl()).simulate, SPACE, **STUDY)
    with pytest.raises(sw.InputError, match=message):
        graph.invoke(given)
    assert not bowl.calls


def test_the_input_cannot_pass_new_text_to_a_program():
    Path("study.toml").write_text(
        f'minimize = "cost"\nbudget = 20\nsimulator.command = ["{sys.executable}", "{{script}}"]\n'
        'variables.script = { type = "choice", values = ["a.py", "b.py"] }'
    )
    other = {"script": {"type": "choice", "values": ["a.py", "other.py"]}}
    with pytest.raises(sw.InputError, match="cannot pass new text"):
        sw.study_graph("study.toml").invoke({"variables": other})


def test_a_parent_may_have_other_keys_but_a_misspelt_one_is_still_refused():
    graph = sw.study_graph(Bowl().simulate, SPACE, **STUDY)
    state = parent_of(graph).invoke({"model": "the parent's own", "budget": 25})
    assert state["answer"] == expected(budget=25)
    with pytest.raises(sw.InputError, match="Did you mean 'budget'"):
        parent_of(lambda state: graph.invoke({"budgett": 25})).invoke({})


@pytest.mark.parametrize("how", ["node", "call", "no checkpoint yet"])
def test_a_killed_parent_pays_for_nothing_twice_with_no_out_folder(how):
    def parent(saver, kill_at=None):
        def watch(event):
            if event.get("done", 0) == kill_at:
                raise Killed

        graph = sw.study_graph(bowl.simulate, SPACE, **STUDY, progress=watch)
        return parent_of((lambda state: graph.invoke({})) if how == "call" else graph, saver)

    bowl, is_lost = Bowl(), how == "no checkpoint yet"
    with SqliteSaver.from_conn_string("first.sqlite") as saver, pytest.raises(Killed):
        parent(saver, kill_at=9).invoke({}, THREAD)
    with SqliteSaver.from_conn_string("other.sqlite" if is_lost else "first.sqlite") as saver:
        state = parent(saver).invoke({} if is_lost else None, THREAD)
    assert state["answer"] == expected()
    assert len(bowl.calls) == 20
    assert [*Path("runs").absolute().iterdir()] == [Path(state["run_folder"])]


def test_a_simulators_own_graph_is_not_answered_from_another_replications_checkpoint():
    inner = StateGraph(dict).add_node("run", lambda s: Bowl().simulate(s["design"], s["seed"]))
    inner = inner.add_edge(START, "run").compile()

    def study(progress=False):
        def simulate(design, seed):
            return inner.invoke({"design": design, "seed": seed})

        return sw.study_graph(simulate, SPACE, **STUDY, checkpointer=saver, progress=progress)

    def kill(event):
        if event.get("done") == 5:
            raise Killed

    saver = InMemorySaver()
    with pytest.raises(Killed):
        study(kill).invoke({}, THREAD)
    assert study().invoke(None, THREAD)["answer"] == expected()


def test_threads_and_a_parents_loop_each_get_a_run_of_their_own():
    graph = sw.study_graph((bowl := Bowl()).simulate, SPACE, **STUDY, out="run")
    loop = StateGraph(Parent).add_node("study", graph).add_edge(START, "study")
    loop.add_node("count", lambda state: {"laps": state.get("laps", 0) + 1})
    loop.add_edge("study", "count")
    loop.add_conditional_edges("count", lambda state: "study" if state["laps"] < 2 else END)
    threads = [{"configurable": {"thread_id": name}} for name in "ab"]
    loop.compile(checkpointer=InMemorySaver()).batch([{}, {}], threads)
    assert sorted(path.name for path in Path().iterdir()) == ["run", "run-2", "run-3", "run-4"]
    assert len(bowl.calls) == 80


def test_an_input_does_not_carry_over_to_the_threads_next_run():
    graph = sw.study_graph(Bowl().simulate, SPACE, **STUDY, checkpointer=InMemorySaver())
    assert graph.invoke({"budget": 25}, THREAD)["answer"]["evaluations"] == 25
    assert graph.invoke({}, THREAD)["answer"]["evaluations"] == 20


def test_an_edited_state_cannot_point_at_another_run():
    sw.optimize(Bowl().simulate, SPACE, **STUDY, out="other")
    graph = sw.study_graph(Bowl().simulate, SPACE, **STUDY, checkpointer=InMemorySaver())
    graph.invoke({}, THREAD, interrupt_before=["race"])
    graph.update_state(THREAD, {"run_folder": "other"})
    with pytest.raises(sw.InputError, match="no longer there"):
        graph.invoke(Command(goto="race"), THREAD)


def test_leaving_a_stream_stops_the_spending_and_frees_the_run():
    graph = sw.study_graph((bowl := Bowl(0.03)).simulate, SPACE, **STUDY, out="run")
    for event in graph.stream({}, stream_mode="custom"):
        if event.get("done") == 3:
            assert len(bowl.calls) == 3
            break
    assert len(bowl.calls) == 3
    assert not in_use(Path("run"))
    assert graph.invoke({}) == {"answer": expected(), "run_folder": str(Path("run").absolute())}
    assert len(bowl.calls) == 20


def test_draining_a_parent_stops_its_study_within_the_search():
    def drain(event):
        if event.get("done") == 3 and event["type"] == "replication":
            control.request_drain()

    control, bowl = RunControl(), Bowl()
    graph = sw.study_graph(bowl.simulate, SPACE, **STUDY, progress=drain)
    parent = parent_of(graph, InMemorySaver())
    for _, event in parent.stream(
        {}, THREAD, stream_mode="custom", subgraphs=True, control=control
    ):
        if event.get("done") == 3:
            break
    assert len(bowl.calls) == 3
    assert parent.invoke(None, THREAD)["answer"] == expected()
    assert len(bowl.calls) == 20


def test_the_input_may_turn_the_goal_round():
    graph = sw.study_graph(Bowl().simulate, SPACE, **STUDY)
    assert graph.invoke({"maximize": "cost"})["answer"] == expected(minimize=None, maximize="cost")
    with pytest.raises(sw.InputError, match="minimize and maximize name"):
        graph.invoke({"minimize": "cost", "maximize": "cost"})


def test_a_missing_thread_and_a_parents_key_with_another_meaning_are_explained():
    graph = sw.study_graph(Bowl().simulate, SPACE, **STUDY, checkpointer=InMemorySaver())
    with pytest.raises(sw.InputError, match="needs a thread"):
        graph.invoke({})
    assert graph.with_config(THREAD).invoke({})["answer"] == expected()
    with pytest.raises(sw.InputError, match="The parent graph gave history"):
        parent_of(graph).invoke({"history": ["Hello."]}, THREAD)


def test_ctrl_c_stops_a_streamed_run():
    def interrupt(event):
        if event.get("done") == 2:
            os.kill(os.getpid(), signal.SIGINT)

    bowl, handler = Bowl(0.03), signal.getsignal(signal.SIGINT)
    graph = sw.study_graph(bowl.simulate, SPACE, **STUDY | {"budget": 200}, progress=interrupt)
    with pytest.raises(KeyboardInterrupt):
        list(graph.stream({}, stream_mode="custom"))
    assert len(bowl.calls) < 10
    assert signal.getsignal(signal.SIGINT) is handler


def test_cancelling_a_parent_ends_the_workers_and_frees_the_run():
    def simulate(design, seed):
        Path("began").touch()
        threading.Event().wait(600)

    async def cancel():
        task = asyncio.create_task(parent_of(graph).ainvoke({}))
        while not (Path("began").exists() or task.done()):
            await asyncio.sleep(0.02)
        workers.update({*psutil.Process().children()} - before)
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task

    graph = sw.study_graph(simulate, SPACE, **STUDY, timeout=900, out="run")
    before, workers = {*psutil.Process().children()}, set()
    asyncio.run(cancel())
    assert workers
    assert not any(worker.is_running() for worker in workers)
    assert not in_use(Path("run"))
    with Run.open(Path("run")) as run:
        assert (run.status, run.spent) == ("paused", 0)


def test_a_failed_run_raises_as_optimize_does():
    with pytest.raises(sw.SimulatorError, match="all failed"):
        sw.study_graph(lambda design, seed: design["y"], SPACE, **STUDY).invoke({})

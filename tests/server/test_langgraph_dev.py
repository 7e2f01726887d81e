"""`langgraph dev` serves the graphs in `langgraph.json`. Run these with `make test-server`."""

import contextlib
import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from langgraph_sdk import get_sync_client

import simwright as sw
from simwright.runtime.folder import in_use

pytestmark = pytest.mark.server
ROOT = Path(__file__).parents[2]
SMALL = {"budget": 30, "method": "random"}
START_SECONDS = 150


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    """A client of the server, which runs in an empty folder and contacts no other host."""
    folder = tmp_path_factory.mktemp("server")
    (folder / "examples").symlink_to(ROOT / "examples")
    (folder / "langgraph.json").write_text((ROOT / "langgraph.json").read_text())
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    environment = {k: v for k, v in os.environ.items() if not k.startswith("LANG")}
    environment |= {"LANGGRAPH_CLI_NO_ANALYTICS": "1", "LANGGRAPH_NO_VERSION_CHECK": "1"}
    environment |= {"LANGSMITH_TRACING": "false"}
    command = [Path(sys.executable).with_name("langgraph"), "dev", "--no-browser"]
    command += ["--host", "127.0.0.1", "--port", str(port)]
    with (folder / "log").open("w") as log:
        server = psutil.Popen(
            command, cwd=folder, env=environment, stdout=log, stderr=subprocess.STDOUT
        )
    try:
        client = get_sync_client(url=f"http://127.0.0.1:{port}", api_key=None)
        deadline = time.monotonic() + START_SECONDS
        while not is_ready(client):
            assert time.monotonic() < deadline, (folder / "log").read_text()
            assert server.poll() is None, (folder / "log").read_text()
            time.sleep(0.5)
        yield client
    finally:
        processes = [server, *server.children(recursive=True)]
        server.terminate()
        for survivor in psutil.wait_procs(processes, timeout=20)[1]:
            survivor.kill()


def is_ready(client):
    with contextlib.suppress(Exception):
        return bool(client.assistants.search(graph_id="study"))
    return False


def new_thread(client):
    return client.threads.create()["thread_id"]


def test_a_study_runs_and_streams_the_answer_that_run_gives(client):
    modes = ["custom", "updates"]
    parts = list(client.runs.stream(new_thread(client), "study", input=SMALL, stream_mode=modes))
    events = [part.data for part in parts if part.event == "custom"]
    assert [e["done"] for e in events if e["type"] == "replication"] == [*range(1, 31)]
    updates = [part.data for part in parts if part.event == "updates"]
    assert {"search", "race", "confirm"} <= {name for update in updates for name in update}
    expected = sw.run(ROOT / "examples/clinic/study.toml", **SMALL)
    assert updates[-1]["publish"]["answer"] == json.loads(expected.model_dump_json())


def test_the_server_draws_the_study_and_knows_its_input(client):
    assistant = client.assistants.search(graph_id="study")[0]["assistant_id"]
    assert "race" in {node["id"] for node in client.assistants.get_graph(assistant)["nodes"]}
    assert "budget" in client.assistants.get_schemas(assistant)["input_schema"]["properties"]


def test_a_client_cannot_name_a_simulator(client):
    with pytest.raises(Exception, match="cannot have the key 'simulator'"):
        client.runs.wait(new_thread(client), "study", input={"simulator": {"python": "x.py:f"}})


def test_a_client_edits_the_schedule(client):
    thread = new_thread(client)
    state = client.runs.wait(thread, "reviewed_study", input=SMALL)
    for name, reply in [("skeleton", True), ("schedule", "sobol"), ("finalists", True)]:
        assert state["__interrupt__"][0]["value"]["review"] == name
        state = client.runs.wait(thread, "reviewed_study", command={"resume": reply})
    assert state["answer"]["schedule"].startswith("sobol:")


def test_cancelling_a_run_frees_its_folder(client):
    thread = new_thread(client)
    long = {"budget": 100_000, "method": "random"}
    parts = client.runs.stream(thread, "study", input=long, stream_mode="custom")
    run_id = next(parts).data["run_id"]
    next(part for part in parts if part.data.get("type") == "replication")
    client.runs.cancel(thread, run_id, wait=True)
    folder = Path(client.threads.get_state(thread)["values"]["run_folder"])
    assert not in_use(folder)


def test_the_chat_answers_with_no_model(client):
    message = {"messages": [{"role": "user", "content": "/help"}]}
    assert client.runs.wait(new_thread(client), "chat", input=message)["messages"][-1]["content"]

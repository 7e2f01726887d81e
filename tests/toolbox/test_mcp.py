"""`simwright mcp` in a process of its own, with the SDK's real client."""

import asyncio
import json
import os
import re
import subprocess
import sys
from unittest import mock

import anyio
import pytest
from mcp import Client, MCPError, StdioServerParameters, types

from support.commands import simwright
from support.scripted_server import ScriptedServer
from support.toolbox import CLINIC, STUDY
from support.waiting import alive, numbers_in, wait_until

pytestmark = pytest.mark.integration

NOISY = CLINIC.replace('open("imported', 'NOISE\nopen("imported').replace(
    "    rng,", "    NOISE\n    rng,"
)
NOISY = NOISY.replace("import os", "import ctypes, sys, os").replace(
    "NOISE",
    'print("noise"); os.write(1, b"noise\\n"); ctypes.CDLL(None).puts(b"noise"); sys.stdin.read()',
)
DRAFT = {
    "simulator": "clinic.py",
    "minimize": "cost",
    "variables": {"nurses": [3, 8], "doctors": [1, 5]},
    "constraints": ["wait <= 19.5"],
    "baseline": {"nurses": 6, "doctors": 4},
    "method": "sobol",
    "budget": 70,
}


def client(folder, *options, **keys):
    arguments = ["-m", "simwright", "mcp", str(folder), *options]
    server = StdioServerParameters(
        command=sys.executable, args=arguments, env={"OMP_NUM_THREADS": "1"}
    )
    return Client(server, read_timeout_seconds=180, **keys)


def read(result):
    """The figures of a reply, with its text, which is all that a model is sent."""
    [content] = result.content
    assert result.structured_content is None
    return result.meta["simwright/data"] | {"summary": content.text}


def test_from_drafting_a_study_to_its_result(folder):
    (folder / "clinic.toml").unlink()
    (folder / "clinic.py").write_text(NOISY)
    (folder / "other.py").write_text(CLINIC)
    (folder / "hold").touch()
    notices, faults = [], []

    async def notice(done, total, message):
        notices.append((done, total))

    async def overhear(message):
        faults.extend([message] * isinstance(message, Exception))

    async def talk():
        async with client(folder, "--allow", "clinic.py", message_handler=overhear) as own:

            async def call(name, **arguments):
                result = await own.call_tool(name, arguments, progress_callback=notice)
                assert not result.is_error, result.content
                return read(result)

            hints = {tool.name: tool.annotations for tool in (await own.list_tools()).tools}
            spending = {name for name, hint in hints.items() if hint.destructive_hint}
            assert spending == {
                "start_run",
                "resume_run",
                "extend_run",
                "evaluate_design",
                "compare_designs",
                "try_simulator",
            }
            assert hints["show_plan"].read_only_hint
            refused = await own.call_tool("draft_study", DRAFT | {"simulator": "other.py"})
            assert refused.is_error
            assert "--allow other.py" in refused.content[0].text
            assert (await own.call_tool("start_run", {"stop_after": -1})).is_error
            with pytest.raises(MCPError, match="start_run"):
                await own.call_tool("start_runs", {})

            assert all(name in hints for name in re.findall(r"[a-z]+_[a-z]+", own.instructions))
            assert (await call("describe_simulator"))["variables"][:2] == ["nurses", "doctors"]
            await call("draft_study", **DRAFT)
            assert "Budget 70" in (await call("show_plan", tool="start_run"))["summary"]
            assert (await call("start_run"))["run"] == "runs/clinic-1"
            await asyncio.to_thread(wait_until, lambda: len(numbers_in(folder / "calls.log")) > 10)
            assert (await call("run_status", wait=1))["status"] == "running"
            assert (
                "was paused" in (await call("amend_study", constraints=["nurses <= 5"]))["summary"]
            )
            (folder / "hold").unlink()
            await call("resume_run")
            answer = await call("run_status", wait=150)
            assert answer["design"] == {"nurses": 5, "doctors": 3}
            assert notices[0][0] < notices[-1][0] == notices[-1][1] == 70
            gain = (await call("compare_designs"))["gain"]
            assert gain["low"] < 40 < gain["high"]
            assert (folder / (await call("write_report"))["report"]).exists()

    asyncio.run(talk())
    assert not faults


@pytest.mark.parametrize("mode", ["auto", "legacy"])
def test_the_user_is_asked_about_a_simulator_that_they_did_not_name(folder, mode):
    (folder / "clinic.toml").unlink()
    replies = [("decline", None), ("accept", {"approve": False}), ("accept", {"approve": True})]

    async def answer(context, params):
        assert "clinic.py" in params.message
        assert not (folder / "imported.log").exists()
        action, content = replies.pop(0)
        return types.ElicitResult(action=action, content=content)

    async def talk():
        async with client(folder, mode=mode, elicitation_callback=answer) as own:
            return [(await own.call_tool("draft_study", DRAFT)).is_error for _ in range(4)]

    assert asyncio.run(talk()) == [True, True, False, False]


@pytest.mark.parametrize("ending", ["hang up", "kill"])
def test_only_the_protocol_is_printed_and_no_run_outlives_the_server(user, ending):
    folder, pipe = user.folder, subprocess.PIPE
    (folder / "clinic.py").write_text(NOISY)
    (folder / "hold").touch()
    hello = {
        "protocolVersion": "2025-06-18",
        "capabilities": {},
        "clientInfo": {"name": "t", "version": "1"},
    }
    command = [sys.executable, "-m", "simwright", "mcp", str(folder)]
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as server:

        def send(**message):
            print(json.dumps({"jsonrpc": "2.0", **message}), file=server.stdin, flush=True)
            return json.loads(server.stdout.readline()) if "id" in message else None

        try:
            send(id=1, method="initialize", params=hello)
            send(method="notifications/initialized")
            started = send(id=2, method="tools/call", params={"name": "start_run"})
            assert started["result"]["_meta"]["simwright/data"]["status"] == "running"
            wait_until(lambda: len(user.calls) > 10)
            server.kill() if ending == "kill" else server.stdin.close()
            assert server.stdout.read() == ""
            assert server.wait(60) == (-9 if ending == "kill" else 0)
            wait_until(lambda: not alive(numbers_in(folder / "pids.log")), 20)
        finally:
            server.kill()
            (folder / "hold").unlink()
    assert user("run_status").data["status"] == "paused"
    assert len(user.rows()) == 10


# Its import waits for the file `go`. A call starts a process, and waits while `hold` is there.
SLOW = """
import os, subprocess, time

while not os.path.exists("go"):
    time.sleep(0.01)

def simulate(design, seed):
    if os.path.exists("hold"):
        helper = subprocess.Popen(["sleep", "600"], start_new_session=True)
        with open("pids.log", "a") as log:
            print(os.getpid(), helper.pid, sep="\\n", file=log)
        time.sleep(600)
    return {"cost": design["nurses"], "wait": 1}
"""


def test_slow_work_goes_on_as_a_job_and_a_cancellation_ends_its_processes(folder):
    (folder / "clinic.py").write_text(SLOW)
    trial = {"design": {"nurses": 5}, "replications": 2}

    def pids():
        return numbers_in(folder / "pids.log")

    async def talk():
        async with client(folder, "--wait", "1") as own:
            job = {"job": read(await own.call_tool("evaluate_design", trial))["job"]}
            (folder / "go").touch()
            while "job" in (result := read(await own.call_tool("collect_job", job))):
                assert "collect_job" in result["summary"]
            assert result["designs"][0]["estimate"]["mean"] == 5
            assert read(await own.call_tool("run_status", {"trial": result["trial"]})) == result

            (folder / "hold").touch()
            job = {"job": read(await own.call_tool("evaluate_design", trial))["job"]}
            await asyncio.to_thread(wait_until, lambda: len(pids()) == 2)
            with anyio.move_on_after(0.2):
                await own.call_tool("collect_job", job)
            await asyncio.to_thread(wait_until, lambda: not alive(pids()))
            assert "was stopped" in (await own.call_tool("collect_job", job)).content[0].text
            assert (await own.call_tool("stop_job", {"job": 99})).is_error

    asyncio.run(talk())


def test_the_printed_configuration_starts_the_server_from_anywhere(folder, monkeypatch):
    monkeypatch.setenv("CLINIC_KEY", key := "zq-0123456789abcdef")
    monkeypatch.chdir(folder.parent)
    with ScriptedServer([]) as endpoint:
        model = f'name = "m"\nbase_url = "{endpoint.url}"\napi_key_env = "CLINIC_KEY"\n'
        study = STUDY.replace('method = "sobol"', "")
        (folder / "clinic.toml").write_text(f"{study}\n[model]\n{model}")
        printed = simwright("mcp", "work", "--allow", "work/clinic.py", "--print-config")
        assert key not in printed.out + printed.err
        server = json.loads(printed.out)["mcpServers"]["simwright"]
        assert os.path.isabs(server["command"])  # noqa: PTH117
        assert server["env"] == {"CLINIC_KEY": "${CLINIC_KEY}"}

        async def talk():
            server["env"] |= {"PATH": ""}
            async with Client(StdioServerParameters(**server, cwd="/")) as own:
                return await own.call_tool("discover_skeleton", {})

        # This client fills in no references, and the reference must not be sent as the key.
        assert "CLINIC_KEY, which is not set" in asyncio.run(talk()).content[0].text
        assert not endpoint.requests


def test_a_missing_sdk_is_explained():
    with mock.patch("simwright.cli.assistants.find_spec", return_value=None):
        ended = simwright("mcp")
    assert (ended.code, ended.out) == (2, "")
    assert 'pip install ".[mcp]"' in ended.err

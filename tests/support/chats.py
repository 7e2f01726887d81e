"""Holding chats in tests, and a scripted model that follows a plan for each request."""

import io
import json
import os
import signal
import subprocess
import sys
from pathlib import Path
from unittest import mock

from support import scripted_server as script
from support.commands import Ended, simwright
from support.waiting import wait_until


def flags(server):
    return ["--model", "scripted", "--base-url", server.url]


def chat(*arguments, lines=()) -> Ended:
    """`simwright chat` in this process, with the lines piped in."""
    with mock.patch.object(sys, "stdin", io.StringIO("".join(f"{line}\n" for line in lines))):
        return simwright("chat", *arguments)


def follower(plans, *, native=True):
    """A script: for each request, its calls in turn and then its words. It keeps no state."""

    def reply(body):
        if "tools" in body and not native:
            return script.tools_rejected()
        if script.schema_of(body) == "Summary":
            return {"summary": "The user is staffing a clinic."}
        said = "\n".join(f"<{own['role']}>\n{own['content']}" for own in body["messages"][1:])
        since, request = max((said.rfind(f"\n{own}"), own) for own in plans)
        step = plans[request][said[since:].count("<tool>" if native else "\nOutput of ")]
        if isinstance(step, str):
            return {"tool": "reply"} if script.schema_of(body) else step
        if native:
            return script.tool_calls(step)
        return {"tool": step[0]} if script.schema_of(body) == "Choice" else json.dumps(step[1])

    return reply


class Program:
    """The real program in a process of its own. Its input stays open until `end`."""

    def __init__(self, *arguments):
        self._log = Path(f"../{id(self)}.log").absolute()
        with self._log.open("w") as log:
            self.process = start(arguments, stdin=subprocess.PIPE, stdout=log, stderr=log)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.communicate()

    @property
    def out(self):
        return self._log.read_text()

    def send(self, *lines):
        self.process.stdin.write("".join(f"{line}\n" for line in lines).encode())
        self.process.stdin.flush()

    def wait_for(self, condition):
        wait_until(lambda: condition() or self.process.poll() is not None)
        assert condition(), self.out

    def end(self):
        self.process.communicate(timeout=120)
        return self.process.returncode


def start(arguments, **streams):
    return subprocess.Popen(
        [sys.executable, "-m", "simwright", "chat", *map(str, arguments)],
        env=os.environ | {"TERM": "xterm", "PROMPT_TOOLKIT_NO_CPR": "1"},
        # The test runner may be a background job, whose children ignore Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        **streams,
    )

"""Processes that start at once, because they are forked from one that has done the slow imports."""

import multiprocessing
import os
import signal
import sys
from multiprocessing.connection import Connection

SLOW_IMPORTS = [
    "langchain_openai",
    "langgraph.graph",
    "simwright.cli.main",
    "simwright.cli.terminal",
    "simwright.graphs.chat.graph",
    "simwright.graphs.search.graph",
    "simwright.graphs.studies",
    "simwright.report.page",
    "simwright.report.analysis",
]


def start_forked(function, *arguments):
    """Call the function in a new process, and return that process."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(SLOW_IMPORTS)
    process = context.Process(target=function, args=arguments)
    process.start()
    return process


class ForkedProcess:
    """A function in a forked process, with the methods of `subprocess.Popen`.

    `streams` are the file descriptors of its standard input, output and error.
    """

    def __init__(self, function, *arguments, streams):
        # A connection is how a file descriptor is sent to another process.
        copies = [Connection(os.dup(stream)) for stream in streams]
        self._process = start_forked(_with_streams, copies, function, arguments)
        for copy in copies:
            copy.close()
        self.kill, self.terminate = self._process.kill, self._process.terminate

    def poll(self):
        return self._process.exitcode

    def send_signal(self, number):
        os.kill(self._process.pid, number)

    def wait(self, timeout=120):
        self._process.join(timeout)
        assert self.poll() is not None, f"the process still runs after {timeout} s"
        return self.poll()


def _with_streams(streams, function, arguments):
    # The test runner may be a background job, whose children ignore Ctrl-C.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for number, stream in enumerate(streams):
        os.dup2(stream.fileno(), number)
        stream.close()
    sys.stdin = os.fdopen(0, closefd=False)
    sys.stdout = os.fdopen(1, "w", buffering=1, closefd=False)
    sys.stderr = os.fdopen(2, "w", buffering=1, closefd=False)
    function(*arguments)

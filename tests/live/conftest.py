"""Serves the model that setup.sh prepared, on 127.0.0.1, for the tests marked `live`."""

import http.client
import socket
import subprocess
import time
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

import pytest

LIVE = Path(__file__).resolve().parents[2] / ".live"
NAME = "smollm2-135m"
START_SECONDS = 120


@dataclass(frozen=True)
class LiveModel:
    name: str
    base_url: str


@pytest.fixture(scope="session")
def live_model(tmp_path_factory):
    program, weights = LIVE / "llama-server", LIVE / "model.gguf"
    if not (program.exists() and weights.exists()):
        pytest.fail("The live model is not set up. Run tests/live/setup.sh.", pytrace=False)
    port, log = free_port(), tmp_path_factory.mktemp("live") / "server.log"
    command = [program, "--model", weights, "--alias", NAME, "--host", "127.0.0.1"]
    command += ["--port", str(port), "--ctx-size", "4096", "--parallel", "1", "--threads", "1"]
    # On a CPU, plain attention over a full-precision cache is the faster choice.
    command += ["--jinja", "--cache-ram", "0", "-fa", "off", "-ctk", "f32", "-ctv", "f32"]
    with log.open("w") as output:
        server = subprocess.Popen(command, stdout=output, stderr=subprocess.STDOUT)
    try:
        deadline = time.monotonic() + START_SECONDS
        while not is_ready(port):
            if server.poll() is not None or time.monotonic() > deadline:
                pytest.fail(f"llama-server did not start:\n{log.read_text()[-2000:]}")
            time.sleep(0.2)
        yield LiveModel(NAME, f"http://127.0.0.1:{port}/v1")
    finally:
        server.kill()
        server.wait()


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def is_ready(port):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=5)
    with suppress(OSError, http.client.HTTPException), closing(connection):
        connection.request("GET", "/health")
        return connection.getresponse().status == 200
    return False

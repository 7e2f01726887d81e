"""Dask, against real scheduler and worker processes."""

import ctypes
import dataclasses
import importlib
import os
import shutil
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import dask
import pytest
from distributed import Client

from simwright.core.errors import InputError, RunPaused
from simwright.runtime.execution import payload_builder
from simwright.runtime.execution.factory import open_runner
from simwright.runtime.execution.jobs import Job
from simwright.runtime.execution.program import Program
from simwright.runtime.execution.python_file import PythonFunction
from support import loopback
from support.dask_cluster import dask_cluster
from support.waiting import alive, numbers_in, wait_until

pytestmark = pytest.mark.integration

MODEL = """
import os
import rates

def simulate(design, seed):
    from parts import deep
    with open("data/base.txt") as file:
        cost = rates.RATE + deep.VALUE + int(file.read()) + seed
    return {"cost": cost, "at": os.stat(".").st_ino}
"""
STUDY = {
    "model.py": MODEL,
    "rates.py": "from units import TEN as RATE",
    "units.py": "TEN = 10",
    "parts/__init__.py": "",
    "parts/deep.py": "from .deeper import VALUE",
    "parts/deeper.py": "VALUE = 100",
    "data/base.txt": "1000",
    "run.sh": '#!/bin/sh\ncat "${1#--plan=}"',
    "plans/a.txt": "7",
    "unrelated.py": "",
}


@pytest.fixture(scope="module")
def cluster():
    with dask_cluster(workers=1, threads=2) as running:
        yield running


@pytest.fixture
def study(tmp_path):
    for name, text in STUDY.items():
        (path := tmp_path / "study" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        path.chmod(0o755)
    return tmp_path / "study"


def jobs(count):
    return [Job(position, {"plan": "a"}, position) for position in range(count)]


def test_only_the_files_in_use_are_sent(study):
    function = payload_builder.pack(PythonFunction(study / "model.py", "simulate"), remote=True)
    assert set(function.attachments.files) == set(STUDY) - {"run.sh", "plans/a.txt", "unrelated.py"}
    program = Program(["./run.sh", "--plan=plans/{plan}.txt", "{seed}", "{scratch}/x"], study)
    assert set(payload_builder.pack(program, remote=True).attachments.files) == {
        "run.sh",
        "plans/a.txt",
    }


@pytest.mark.parametrize("kind", ["function", "program", "imported"])
def test_the_simulator_arrives_with_no_shared_disk(cluster, study, monkeypatch, kind):
    def pack_and_remove(simulator, remote):
        payload = payload_builder.pack(simulator, remote=remote)
        shutil.rmtree(study)
        return payload

    monkeypatch.setattr("simwright.runtime.execution.cluster.pack", pack_and_remove)
    if kind == "function":
        simulator, expected = PythonFunction(study / "model.py", "simulate"), 1110
    elif kind == "program":
        simulator, expected = Program(["./run.sh", "--plan=plans/{plan}.txt"], study), 7
    else:
        (study / "own_units.py").write_text("def ten(): return 10")
        (study / "own_model.py").write_text("import own_units\ndef f(d, s): return own_units.ten()")
        monkeypatch.syspath_prepend(study)
        simulator, expected = importlib.import_module("own_model").f, 10
    with open_runner(simulator, ["cost"], scheduler=cluster.address) as runner:
        [outcome] = runner.run(jobs(1))
    assert (outcome.error, outcome.values.get("cost")) == (None, expected)


def without_the_disk(monkeypatch, study):
    def pack_and_move(simulator, remote):
        payload = payload_builder.pack(simulator, remote=remote)
        study.rename(study.with_name("moved"))
        return payload

    monkeypatch.setattr("simwright.runtime.execution.cluster.pack", pack_and_move)


def test_a_callable_brings_the_data_that_it_names(cluster, study, monkeypatch):
    def simulate(design, seed):
        return int(Path(f"plans/{design['plan']}.txt").read_text())

    monkeypatch.chdir(study)
    without_the_disk(monkeypatch, study)
    with open_runner(simulate, ["cost"], scheduler=cluster.address) as runner:
        [outcome] = runner.run(jobs(1))
    assert outcome.values == {"cost": 7}


def test_a_file_too_large_to_send_is_refused_by_name(cluster, study, monkeypatch):
    os.truncate(study / "data/base.txt", payload_builder.MAX_ATTACHED_BYTES + 1)
    without_the_disk(monkeypatch, study)
    simulator = PythonFunction(study / "model.py", "simulate")
    with (
        pytest.raises(InputError, match=r"data/base\.txt \(64 MiB\)"),
        open_runner(simulator, ["cost"], scheduler=cluster.address),
    ):
        pass


def test_on_a_shared_disk_the_study_folder_itself_is_used(cluster, study):
    simulator = PythonFunction(study / "model.py", "simulate")
    with open_runner(simulator, ["cost"], scheduler=cluster.address) as runner:
        [outcome] = runner.run(jobs(1))
    assert outcome.values["at"] == float(study.stat().st_ino)


def test_time_outs_and_crashes_spare_the_cluster_and_a_users_client_is_left_clean(
    cluster, tmp_path
):
    def simulate(design, seed):
        with (tmp_path / "pids").open("a") as log:
            log.write(f"{os.getpid()}\n")
        return time.sleep(600) if seed == 0 else ctypes.string_at(0) if seed == 1 else seed

    with Client(cluster.address, set_as_default=False) as client:
        with open_runner(simulate, ["cost"], timeout=2, scheduler=client) as runner:
            outcomes = sorted(runner.run(jobs(3)), key=lambda outcome: outcome.position)
        plugins = client.run(lambda dask_worker: list(dask_worker.plugins))
    causes = [outcome.error and outcome.error.splitlines()[0] for outcome in outcomes]
    assert causes == ["timed out after 2 s", "killed by SIGSEGV", None]
    pids = numbers_in(tmp_path / "pids")
    assert (len(pids), alive(pids)) == (3, [])
    assert len(plugins) == 1
    assert "simwright" not in str(plugins)


def test_a_killed_coordinator_leaves_nothing_and_used_only_the_given_address(cluster, tmp_path):
    (tmp_path / "coordinator.py").write_text(
        f"""
from simwright.runtime.execution.jobs import Job
from simwright.runtime.execution.factory import open_runner
from simwright.runtime.execution.program import Program
program = Program(["sh", "-c", "echo $$ $PPID > pids; exec sleep 600"], ".")
with open_runner(program, ["cost"], scheduler={cluster.address!r}) as runner:
    list(runner.run([Job(0, {{}}, 0)]))
"""
    )
    coordinator = subprocess.Popen(
        [sys.executable, "-P", loopback.__file__, "strays", "coordinator"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
    )
    try:
        wait_until(lambda: numbers_in(tmp_path / "pids"))
    finally:
        coordinator.kill()
        coordinator.wait()
    wait_until(lambda: not alive(numbers_in(tmp_path / "pids")))
    assert not (tmp_path / "strays").exists()


def test_a_simulator_that_workers_cannot_load_is_refused(cluster, tmp_path):
    (tmp_path / "model.py").write_text("import only_on_the_laptop")
    simulator = PythonFunction(tmp_path / "model.py", "simulate")
    with (
        pytest.raises(InputError, match="only_on_the_laptop"),
        open_runner(simulator, ["cost"], scheduler=cluster.address),
    ):
        pass


def test_lost_workers_lose_no_result_and_a_lost_cluster_pauses_the_run(tmp_path):
    def simulate(design, seed):
        (tmp_path / f"{os.getpid()}.pid").touch()
        while seed >= 2 and not (tmp_path / "go").exists():
            time.sleep(0.01)
        return seed

    def children():
        return [int(file.stem) for file in tmp_path.glob("*.pid")]

    with dask_cluster(workers=3) as own:
        with open_runner(simulate, ["cost"], scheduler=own.address) as runner:
            running = runner.run(jobs(12))
            outcomes = [next(running)]
            wait_until(lambda: len(children()) == 3)
            own.workers[0].kill()
            own.workers[1].terminate()
            wait_until(lambda: len(alive(children())) == 1)
            (tmp_path / "go").touch()
            outcomes += running
        results = sorted((outcome.position, outcome.values.get("cost")) for outcome in outcomes)
        assert results == [(seed, seed) for seed in range(12)]

        with open_runner(simulate, ["cost"], scheduler=own.address) as runner:
            own.workers[2].kill()
            with (
                dask.config.set({"simwright.worker-wait": "1s"}),
                pytest.raises(RunPaused, match="no workers for 1 s"),
            ):
                list(runner.run(jobs(2)))
            threading.Timer(0.5, own.scheduler.kill).start()
            with pytest.raises(RunPaused, match="was lost"):
                list(runner.run(jobs(2)))


def test_an_unreachable_scheduler_is_refused():
    with socket.socket() as unused, dask.config.set({"simwright.connect-wait": 0.5}):
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        with (
            pytest.raises(InputError, match="No Dask scheduler answered"),
            open_runner(max, ["cost"], scheduler=address),
        ):
            pass


@pytest.mark.parametrize("address", ["", ":8786", "tcp://", 8786])
def test_an_address_with_no_host_never_reaches_dask(monkeypatch, address):
    monkeypatch.setattr(Client, "__init__", lambda *_, **__: pytest.fail("Dask was called"))
    monkeypatch.delattr(Client, "__del__")
    with pytest.raises(InputError, match="with a host"), open_runner(max, ["c"], scheduler=address):
        pass


def test_bytecode_is_never_run_by_another_python(tmp_path):
    payload = payload_builder.pack(lambda design, seed: seed, remote=True)
    assert payload.unpack(tmp_path)({}, 3) == 3
    with pytest.raises(InputError, match=r"sent from Python 3\.0"):
        dataclasses.replace(payload, python="3.0").unpack(tmp_path)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with (
        pytest.raises(InputError, match=r"pip install .*\[dask\]"),
        open_runner(max, ["cost"], scheduler=object()),
    ):
        pass

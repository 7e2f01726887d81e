"""Real `dask scheduler` and `dask worker` processes, confined to 127.0.0.1."""

import itertools
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from support.waiting import wait_until

# Even with the dashboard off Dask serves HTTP, and on every interface unless told otherwise.
LOCAL = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class DaskCluster:
    """`address` is the scheduler's. `scheduler` and `workers` are processes, free to be killed."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.address = ""
        self.workers: list[subprocess.Popen] = []
        self.strays = folder / "strays.log"
        self._numbers = itertools.count()
        self._started: list[subprocess.Popen] = []

    def start_scheduler(self) -> None:
        file = self.folder / "scheduler.json"
        self.scheduler, log = self._start("scheduler", "--port", "0", "--scheduler-file", file)
        wait_until(lambda: "Scheduler at" in log.read_text() or self.scheduler.poll() is not None)
        assert self.scheduler.poll() is None, log.read_text()
        wait_until(lambda: file.exists() and file.read_text().rstrip().endswith("\n}"))
        self.address = json.loads(file.read_text())["address"]

    def add_workers(self, count: int = 1, threads: int = 1) -> None:
        """Start workers and wait until they join. With no nanny, a killed one stays dead."""
        options = ["--nthreads", threads, "--no-nanny", "--memory-limit", "0"]
        options += ["--local-directory", self.folder]
        started = [self._start("worker", self.address, *options) for _ in range(count)]
        for process, log in started:
            wait_until(
                lambda process=process, log=log: (
                    "Registered to" in log.read_text() or process.poll() is not None
                )
            )
            assert process.poll() is None, log.read_text()
            self.workers.append(process)

    def close(self) -> None:
        for process in self._started:
            process.kill()
        for process in self._started:
            process.wait()

    def _start(self, role: str, *options: object) -> tuple[subprocess.Popen, Path]:
        log = self.folder / f"{role}-{next(self._numbers)}.log"
        guard = [sys.executable, "-P", Path(__file__).with_name("loopback.py"), self.strays]
        with log.open("w") as file:
            process = subprocess.Popen(
                [str(part) for part in (*guard, "dask", role, *options, *LOCAL)],
                cwd=self.folder,
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
            )
        self._started.append(process)
        return process, log


@contextmanager
def dask_cluster(workers: int = 2, threads: int = 1) -> Iterator[DaskCluster]:
    """A running cluster. On leaving, checks that none of it tried any other address."""
    with tempfile.TemporaryDirectory(prefix="dask-", ignore_cleanup_errors=True) as folder:
        cluster = DaskCluster(Path(folder))
        try:
            cluster.start_scheduler()
            cluster.add_workers(workers, threads)
            yield cluster
        finally:
            cluster.close()
        assert not cluster.strays.exists(), cluster.strays.read_text()

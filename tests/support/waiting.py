"""Waiting for other processes, with deadlines long enough for a loaded machine."""

import time
from collections.abc import Callable, Iterable
from pathlib import Path

import psutil


def wait_until(condition: Callable[[], object], seconds: float = 90) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"still waiting after {seconds} s"
        time.sleep(0.02)


def numbers_in(log: Path) -> list[int]:
    """The integers, such as seeds or process ids, that a simulator has logged so far."""
    return [int(word) for word in log.read_text().split()] if log.exists() else []


def alive(pids: Iterable[int]) -> list[int]:
    """Those of the processes that still run. A zombie does not, once its other threads are gone."""
    running = []
    for pid in pids:
        try:
            process = psutil.Process(pid)
            if process.status() != psutil.STATUS_ZOMBIE or process.num_threads() > 1:
                running.append(pid)
        except psutil.NoSuchProcess:
            continue
    return running

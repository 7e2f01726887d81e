"""Wall time and peak memory of `simwright demo` and `simwright --help`, each in a new process."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from harness import measured, print_table, where

REPEATS = {"demo": 3, "--help": 9}


def measure(command, repeat):
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        child = subprocess.Popen(
            [Path(sys.executable).with_name("simwright"), command],
            cwd=folder,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        _, status, usage = os.wait4(child.pid, 0)
    assert status == 0
    return {"seconds": round(time.perf_counter() - started, 3), "mb": usage.ru_maxrss // 1024}


def main():
    cases = [{"command": c, "repeat": n} for c, count in REPEATS.items() for n in range(count)]
    rows, lines = measured("startup", cases, measure), []
    for command in REPEATS:
        seconds, memory = zip(
            *((r["seconds"], r["mb"]) for r in where(rows, command=command)), strict=True
        )
        lines.append(
            [command, f"{statistics.median(seconds):.3g}", f"{max(seconds):.3g}", max(memory)]
        )
    print_table(["Command", "Median s", "Slowest s", "Peak MB"], lines)


if __name__ == "__main__":
    main()

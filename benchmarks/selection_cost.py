"""What a selection itself costs, in CPU time and memory, with a simulator that takes no time."""

import random
import resource
import subprocess
import sys
import time

from harness import measured, print_table

import simwright as sw


def timed(size, budget):
    noise, rows = random.Random(1), [{"plan": plan} for plan in range(size)]
    guesses = [plan / 10 + noise.uniform(-0.2, 0.2) for plan in range(size)]
    started = time.process_time()
    sw.select(
        lambda design, seed: noise.gauss(design["plan"] / 10, 1.6),
        rows,
        maximize="profit",
        budget=budget,
        predictions=guesses,
    )
    return time.process_time() - started


def call(size, budget):
    """In a process of its own: the first call's seconds, a later one's, and the peak memory."""
    command = [sys.executable, __file__, str(size), str(budget)]
    first, seconds, peak = map(float, subprocess.check_output(command).split())
    return {"first": round(first, 2), "seconds": round(seconds, 3), "megabytes": round(peak)}


def main():
    sizes = [
        (2, 20),
        (10, 500),
        (1000, 3000),
        (25_000, 75_000),
        (50_000, 150_000),
        (10**5, 300_000),
    ]
    rows = measured("selection_scale", [{"size": s, "budget": b} for s, b in sizes], call)
    lines = [[f"{r['size']:,}", f"{r['budget']:,}", r["seconds"], r["megabytes"]] for r in rows]
    print_table(["Alternatives", "Budget", "Seconds", "Peak MB"], lines)
    print(f"The first call of a process takes {min(row['first'] for row in rows)} s more.")


if __name__ == "__main__":
    if sys.argv[1:]:
        first, seconds = timed(2, 20), timed(*map(int, sys.argv[1:]))
        print(first, seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    else:
        main()

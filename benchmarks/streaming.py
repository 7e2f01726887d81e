"""What it costs to stream a study's events, with a simulator that costs nothing.

Each study runs in turn through `sw.optimize`, through its graph's `invoke`, and through `stream`
with every event read. A figure is the least of several repeats, after one that pays for the
imports. Processor time counts all of the process's threads.
"""

import time

from harness import measured, print_table

import simwright as sw

NAMES = "abcde"
REPEATS = 7
CASES = [
    {"method": "auto", "budget": 60},
    {"method": "ga", "budget": 500},
    {"method": "random", "budget": 1000},
]


def simulate(design, seed):
    return sum((design[name] - 0.3) ** 2 for name in NAMES) + seed % 100 / 1000


def measure(method, budget):
    variables = {name: sw.Real(0, 1) for name in NAMES}
    keys = {"minimize": "cost", "method": method, "budget": budget}
    graph = sw.study_graph(simulate, variables, **keys)
    ways = {
        "optimize": lambda: sw.optimize(simulate, variables, **keys),
        "invoke": lambda: graph.invoke({}),
        "stream": lambda: sum(1 for _ in graph.stream({}, stream_mode="custom")),
    }
    ways["optimize"]()
    least = {}
    for _ in range(REPEATS):
        for name, way in ways.items():
            wall, cpu = time.perf_counter(), time.process_time()
            way()
            taken = {"wall": time.perf_counter() - wall, "cpu": time.process_time() - cpu}
            for clock, seconds in taken.items():
                key = f"{name}_{clock}"
                least[key] = min(least.get(key, seconds), seconds)
    return least


if __name__ == "__main__":
    print_table(
        [
            "Method",
            "Budget",
            "`optimize`, CPU s",
            "`invoke`",
            "`stream`",
            "Added CPU",
            "Added wall",
        ],
        [
            [
                row["method"],
                row["budget"],
                *(f"{row[f'{way}_cpu']:.3f}" for way in ("optimize", "invoke", "stream")),
                *(f"{row[f'stream_{c}'] / row[f'optimize_{c}'] - 1:+.1%}" for c in ("cpu", "wall")),
            ]
            for row in measured("streaming", CASES, measure)
        ],
    )

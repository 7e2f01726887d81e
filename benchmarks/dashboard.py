"""The dashboard in Chromium: how soon a result shows, a long run opens, and what watching costs.

    python benchmarks/dashboard.py delay | opening | watching

Every server is a new process on 127.0.0.1. The browser is refused any other address.
"""

import contextlib
import json
import random
import re
import socket
import sqlite3
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
from harness import measured, print_table, where

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.chromium import launched

VARIABLES = [f"x{index}" for index in range(5)]
STUDY = 'minimize = "y"\nsimulator = { python = "model.py:simulate" }\n[variables]\n' + "".join(
    f'{name} = {{ type = "real", low = 0, high = 1 }}\n' for name in VARIABLES
)
MODEL = """
import random, time

def simulate(design, seed):
    until = time.process_time() + {seconds}
    while time.process_time() < until:
        pass
    return {{"y": sum((x - 0.3) ** 2 for x in design.values()) + random.Random(seed).gauss(0, 0.1)}}
"""
# Runs a study, and prints its answer with the time that it would have taken on a core of its own.
TIMED_RUN = """
import json, sys, time
import simwright as sw
import simwright.graphs.search.graph, simwright.graphs.studies, simwright.report.page

def clocks():
    queued = int(open("/proc/thread-self/schedstat").read().split()[1]) / 1e9
    return time.monotonic(), time.process_time(), queued

before = clocks()
answer = sw.run("study.toml", out="run", **json.loads(sys.argv[1]))
wall, cpu, queued = (after - first for after, first in zip(clocks(), before))
print(json.dumps({"wall": wall, "cpu": cpu, "unqueued": wall - queued,
                  "answer": [answer.design, answer.estimate.mean]}))
"""
WORKLOADS = {
    "default search": (0.02, {"budget": 80}),
    "2,000 quick replications": (0.001, {"budget": 2000, "method": "random"}),
}
WATCHED_PAIRS = [("default search", 1), ("default search", 2), ("2,000 quick replications", 1)]
PATIENCE_MS = 40_000
# How long optuna-dashboard is waited for, and where its page asks for the trials.
OPTUNA_SECONDS, TRIALS_ADDRESS = 45, re.compile(r"/api/studies/1\b(?!/)")


def random_result(rng):
    design = {name: rng.random() for name in VARIABLES}
    return design, sum((x - 0.3) ** 2 for x in design.values()) + rng.gauss(0, 0.1)


@contextlib.contextmanager
def process(*command, **options):
    started = subprocess.Popen([sys.executable, *map(str, command)], text=True, **options)
    try:
        yield started
    finally:
        started.kill()
        started.wait()


@contextlib.contextmanager
def dashboard(folder):
    """Yield the dashboard's address and its process."""
    command = ("-m", "simwright", "dashboard", folder, "--no-browser")
    with process(*command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as server:
        yield server.stdout.readline().strip(), psutil.Process(server.pid)


@contextlib.contextmanager
def new_page():
    with launched() as chromium:
        page = chromium.new_page()
        page.set_default_timeout(PATIENCE_MS)
        page.route(lambda url: not url.startswith("http://127.0.0.1:"), lambda route: route.abort())
        yield page


def cpu_seconds(server):
    return sum(server.cpu_times()[:2])


@contextlib.contextmanager
def long_run(folder, size):
    """Yield a function that adds a result to a run that has `size` already, and is being held."""
    import simwright as sw
    from simwright.runtime.folder import new_journal
    from simwright.runtime.journal import Evaluation
    from simwright.runtime.segments import begin_run
    from simwright.runtime.setup import prepare

    variables, rng = {name: sw.Real(0, 1) for name in VARIABLES}, random.Random(1)
    study = {"variables": variables, "minimize": "y", "budget": size + 1000, "method": "random"}
    with new_journal(folder, lambda draft: begin_run(draft, prepare(study), folder)) as journal:

        def add(position):
            design, y = random_result(rng)
            asked = (position, "search", "random", design, rng.getrandbits(31), None)
            journal.put_evaluation(Evaluation(*asked, "ok", {"y": y}, None, 0.01))

        with journal.transaction():
            for position in range(size):
                add(position)
        yield add


def delay(size, results):
    """The seconds from the journalling of each result until the open overview lists it."""
    rng, delays = random.Random(2), []
    with (
        tempfile.TemporaryDirectory() as folder,
        long_run(Path(folder, "run"), size) as add,
        dashboard(folder) as (address, _),
        new_page() as page,
    ):
        page.goto(f"{address}overview?run=run")
        page.wait_for_selector("#progress img")
        for position in range(size, size + results):
            time.sleep(rng.uniform(0, 1.2))
            add(position)
            began = time.monotonic()
            shown = (
                "number => document.querySelector('#latest tbody th').innerText.startsWith(number)"
            )
            page.wait_for_function(shown, arg=f"{position + 1:,} ", polling=20)
            delays.append(round(time.monotonic() - began, 3))
    return {"delays": delays}


def open_simwright(folder, size):
    """The seconds until the status is shown, and until the chart of all the results is too."""
    with long_run(folder / "run", size):
        pass
    with dashboard(folder) as (address, server), new_page() as page:
        page.goto(address + "dashboard.js")
        began, before = time.monotonic(), cpu_seconds(server)
        page.goto(f"{address}overview?run=run")
        page.wait_for_selector("#best b")
        first = time.monotonic() - began
        page.wait_for_selector("#progress img")
        whole, cpu = time.monotonic() - began, cpu_seconds(server) - before
        began = time.monotonic()
        page.goto(f"{address}table?run=run&sort=y&order=up")
        return {"first": first, "whole": whole, "cpu": cpu, "sorted": time.monotonic() - began}


def write_optuna_study(path, size):
    """Insert the trials in bulk, as Optuna would have stored them one by one."""
    import optuna

    optuna.create_study(storage=f"sqlite:///{path}", study_name="long")
    distribution = optuna.distributions.FloatDistribution(0, 1)
    stored, rng = optuna.distributions.distribution_to_json(distribution), random.Random(1)
    results = list(enumerate((random_result(rng) for _ in range(size)), 1))
    when = "2026-01-01 00:00:00.000000"
    with contextlib.closing(sqlite3.connect(path)) as database, database:
        database.executemany(
            "INSERT INTO trials (trial_id, number, study_id, state, datetime_start, "
            "datetime_complete) VALUES (?, ?, 1, 'COMPLETE', ?, ?)",
            ((trial, trial - 1, when, when) for trial, _ in results),
        )
        database.executemany(
            "INSERT INTO trial_params (trial_id, param_name, param_value, distribution_json) "
            "VALUES (?, ?, ?, ?)",
            ((trial, *item, stored) for trial, (design, _) in results for item in design.items()),
        )
        database.executemany(
            "INSERT INTO trial_values (trial_id, objective, value, value_type) "
            "VALUES (?, 0, ?, 'FINITE')",
            ((trial, y) for trial, (_, y) in results),
        )


def open_optuna(folder, size):
    """The seconds until its page has been sent any trials, before which it can show none."""
    write_optuna_study(folder / "study.db", size)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    serve = "from optuna_dashboard._cli import main; main()"
    options = (f"sqlite:///{folder / 'study.db'}", "--host", "127.0.0.1", "--port", port, "--quiet")
    with process("-c", serve, *options) as started, new_page() as page:
        server = psutil.Process(started.pid)
        while not server.net_connections():
            time.sleep(0.1)
        began, before = time.monotonic(), cpu_seconds(server)
        with page.expect_request(TRIALS_ADDRESS):
            page.goto(f"http://127.0.0.1:{port}/dashboard/studies/1")
        answers = []
        page.on("response", lambda reply: answers.extend(TRIALS_ADDRESS.findall(reply.url)))
        while not answers and time.monotonic() < began + OPTUNA_SECONDS:
            page.wait_for_timeout(100)
        first, cpu = time.monotonic() - began, cpu_seconds(server) - before
        return {"first": first, "cpu": cpu, "gave_up": not answers}


def opening(tool, size):
    with tempfile.TemporaryDirectory() as folder:
        return {"simwright": open_simwright, "optuna": open_optuna}[tool](Path(folder), size)


def timed_run(workload, seed, watched):
    seconds, keys = WORKLOADS[workload]
    with tempfile.TemporaryDirectory() as name, contextlib.ExitStack() as stack:
        folder = Path(name)
        (folder / "model.py").write_text(MODEL.format(seconds=seconds))
        (folder / "study.toml").write_text(STUDY)
        if watched:
            address, server = stack.enter_context(dashboard(folder))
            page = stack.enter_context(new_page())
            page.goto(address)
            before = cpu_seconds(server)
        command = ("-c", TIMED_RUN, json.dumps(keys | {"seed": seed}))
        run = stack.enter_context(process(*command, cwd=folder, stdout=subprocess.PIPE))
        if watched:
            page.get_by_role("link", name="run", exact=True).click()
            page.wait_for_selector(".state.finished")
        row = json.loads(run.communicate()[0])
        return row | ({"server_cpu": cpu_seconds(server) - before} if watched else {})


def report_delay():
    cases = [{"size": size, "results": 15} for size in (100, 100_000)]
    lines = [
        (f"{row['size']:,}", f"{statistics.median(row['delays']):.2f}", f"{max(row['delays']):.2f}")
        for row in measured("dashboard_delay", cases, delay)
    ]
    print_table(("Replications", "Median, s", "Longest of 15, s"), lines)


def report_opening():
    tools = ("simwright", "optuna")
    cases = [{"tool": t, "size": 100_000} for t in tools]
    rows, keys = measured("dashboard_opening", cases, opening), ("first", "whole", "cpu", "sorted")
    lines = [
        (
            row["tool"],
            *("over " * row.get("gave_up", 0) + f"{row[k]:.1f}" if k in row else "" for k in keys),
        )
        for row in rows
    ]
    print_table(("Tool", "First results, s", "With the chart, s", "Server CPU s", "Sort, s"), lines)


def report_watching():
    lines = []
    for workload, seed in WATCHED_PAIRS:
        # Which of a pair goes first alternates with the seed.
        order = (seed % 2 == 0, seed % 2 == 1)
        cases = [{"workload": workload, "seed": seed, "watched": each} for each in order]
        rows = measured("dashboard_watching", cases, timed_run)
        [alone], [watched] = (where(rows, watched=each) for each in (False, True))
        ratios = (f"{watched[key] / alone[key]:.3f}" for key in ("unqueued", "wall"))
        same = "yes" if alone["answer"] == watched["answer"] else "no"
        seconds, server = f"{alone['unqueued']:.1f}", f"{watched['server_cpu']:.1f}"
        lines.append((workload, seed, seconds, *ratios, server, same))
    header = ("Run", "Seed", "Alone, s", "Ratio", "Ratio on the clock", "Server CPU s", "Same")
    print_table(header, lines)


if __name__ == "__main__":
    {"delay": report_delay, "opening": report_opening, "watching": report_watching}[sys.argv[1]]()

"""Whether a run's peak memory stays flat when agents with memories play ten times the rounds.

Each case has a new process, which searches or plays a world through the public API, with a
baseline, the report, and then the export of the whole transcript. The figure is that process's
peak resident memory, imports included. The model is a script, and no language model is called.
"""

import contextlib
import json
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from harness import measured, print_table
from langchain_core.language_models import SimpleChatModel

import simwright as sw
from simwright.cli.main import main

MEMORY = 3
# The function, who plays, the number of agents, and the shorter of the two budgets in rounds.
SIZES = [("optimize", "rules", 1000, 60), ("play", "rules", 1000, 20), ("play", "script", 10, 20)]


class Script(SimpleChatModel):
    @property
    def _llm_type(self):
        return "scripted"

    def _call(self, messages, *args, **kwargs):
        if "about to forget" in messages[-1].content:
            return json.dumps({"notes": "The road was busy. " * 30})
        return json.dumps({"reason": "As before. " * 15, "trips": 1, "mode": "car"})


def commute(view, rng):
    jams = [past.sees["jam"] for past in view.memory.rounds]
    usual = view.memory.summary.sees.get("jam", 0)
    expected = (sum(jams) + usual) / (len(jams) + 1)
    trips = 3 - view.design["toll"] - 0.3 * expected + rng.normal(0, 0.1)
    return {"trips": min(max(trips, 0), 4), "mode": "car" if trips > 1.5 else "bus"}


def town(agents):
    def jam(scene, rng):
        return {"jam": sum(action["trips"] for action in scene.actions.values()) / agents}

    def score(scene):
        delay = scene.environment["jam"]
        return {"welfare": {name: a["trips"] * (3 - delay) for name, a in scene.actions.items()}}

    commuter = sw.AgentRole(
        brief="You commute.",
        count=agents,
        actions={"trips": sw.Real(0, 4), "mode": sw.Choice(["car", "bus"])},
        sees={"jam": "yesterday's delay"},
        rule=commute,
        after=jam,
        memory=MEMORY,
    )
    return sw.World(
        roles={"commuter": commuter},
        variables={"toll": sw.Real(0, 2)},
        environment={"jam": 0.0},
        score=score,
        objective="welfare",
        maximize=True,
    )


def whole_run(function, players, agents, rounds):
    model = {"chat_model": Script(), "max_calls": 2 * agents * rounds}
    keys = {"seed": 1, "baseline": {"toll": 0}, "model": model if players == "script" else None}
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "run"
        if function == "play":
            answer = sw.play(town(agents), {"toll": 1}, rounds // 2, out=out, **keys)
        else:
            answer = sw.optimize(town(agents), budget=rounds, out=out, **keys)
        assert answer.status == "finished", answer.message
        sys.argv = ["simwright", "export", str(out), "--transcript"]
        with (Path(folder) / "moves.csv").open("w") as table:
            with contextlib.redirect_stdout(table), contextlib.suppress(SystemExit):
                main()
            assert table.tell() > 20 * agents * rounds, "the export is incomplete"
        return {
            "peak_mb": round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024),
            "journal_mb": round((out / "journal.sqlite").stat().st_size / 2**20, 1),
            "summaries": sum(answer.agents.summaries.values()),
            "cpu_seconds": round(time.process_time()),
        }


def in_new_process(**case):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(whole_run, **case).result()


if __name__ == "__main__":
    cases = [
        {"function": function, "players": players, "agents": agents, "rounds": rounds * factor}
        for factor in (1, 10)
        for function, players, agents, rounds in SIZES
    ]
    # A third length for the scripted model, whose peak still rises between the first two.
    cases.append(cases[-1] | {"rounds": 3 * cases[-1]["rounds"]})
    rows = measured("world_memory", cases, in_new_process)
    rows.sort(key=lambda row: (row["players"], row["function"]))
    header = [
        "Call",
        "Played by",
        "Agents",
        "Rounds",
        "Peak MB",
        "Journal MB",
        "Summaries",
        "CPU s",
    ]
    print_table(header, [[f"{v:,}" if isinstance(v, int) else v for v in r.values()] for r in rows])

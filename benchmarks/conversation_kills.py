"""SIGKILL at random moments of a search in which a scripted model haggles.

Each run is killed and resumed again and again, a few calls apart, and must end as its unbroken twin
does. No question whose reply the journal holds may be sent again. A request that is under way at a
kill has no reply to keep, and those are counted apart.
"""

import json
import multiprocessing
import os
import random
import signal
import tempfile
import threading
import time
import zlib
from collections import Counter
from pathlib import Path
from unittest import mock

from harness import measured, print_table
from langchain_core.language_models import SimpleChatModel

import simwright as sw
from simwright.agents.worlds.bargaining import bargaining
from simwright.core.rounds import ROUND
from simwright.core.usage import MODEL_CALL
from simwright.runtime.folder import JOURNAL, read_journal

SEEDS = range(1, 9)
WORLD = bargaining(pairs=2, max_turns=6)
STUDY = {"budget": 18, "confirm": 2}
# A life ends within this many calls, and at a uniform moment within two replies' time of the last.
MOST_CALLS, REPLY_SECONDS = 16, 0.005


class Haggler(SimpleChatModel):
    """Logs each question, and gives a reply that the question fixes. Some need a correction."""

    log: Path
    calls_left: int = -1
    delay: float = 0.0

    @property
    def _llm_type(self):
        return "scripted"

    def _call(self, messages, stop=None, run_manager=None):
        question = zlib.crc32(messages[-1].content.encode())
        with self.log.open("a") as log:
            log.write(f"{question}\n")
        self.calls_left -= 1
        if self.calls_left == 0:
            threading.Timer(self.delay, os.kill, (os.getpid(), signal.SIGKILL)).start()
        time.sleep(REPLY_SECONDS)
        move = ("accept", "talk", *["offer"] * 5)[question % 7] if question % 23 else "leave"
        price = 30 + question % 5000 / 100 if move == "offer" else None
        return json.dumps({"reason": str(question), "move": move, "price": price})


def coordinate(out, seed, model):
    with mock.patch("simwright.report.page.write_report"):
        if (out / JOURNAL).exists():
            sw.resume(out, WORLD, models={"Haggler": model})
        else:
            sw.optimize(WORLD, **STUDY, seed=seed, model=model, out=out)


def live(out, seed, **kill):
    """Start or resume the run in a forked process. Return what it asked, and if it was killed."""
    log = out.with_suffix(".log")
    log.write_text("")
    context = multiprocessing.get_context("fork")
    process = context.Process(target=coordinate, args=(out, seed, Haggler(log=log, **kill)))
    process.start()
    process.join()
    assert process.exitcode in (0, -signal.SIGKILL)
    return Counter(log.read_text().split()), process.exitcode != 0


def stored(out):
    """The questions whose replies the journal holds, and its rounds."""
    with read_journal(out) as journal:
        calls = journal.all(MODEL_CALL).values()
        answered = Counter(json.loads(call["reply"])["reason"] for call in calls)
        return answered, journal.all(ROUND)


def measure(seed):
    rng = random.Random(seed)
    with tempfile.TemporaryDirectory() as scratch:
        whole, broken = Path(scratch, "whole"), Path(scratch, "broken")
        coordinate(whole, seed, Haggler(log=Path(scratch, "log")))
        needed, rounds = stored(whole)
        row, answered, killed = Counter(calls=needed.total()), Counter(), True
        while killed:
            kill = {
                "calls_left": rng.randint(2, MOST_CALLS),
                "delay": rng.uniform(0, 2 * REPLY_SECONDS),
            }
            asked, killed = live(broken, seed, **kill)
            row["repaid"] += (asked - (needed - answered)).total()
            before, (answered, played) = answered, stored(broken)
            row["in_flight"] += asked.total() - (answered - before).total()
            row["kills"] += killed
        results = [json.loads((out / "result.json").read_text()) for out in (whole, broken)]
        same = all(
            results[0][key] == results[1][key] for key in ("design", "estimate", "model_calls")
        )
        return {**row, "equal": same and played == rounds}


if __name__ == "__main__":
    rows = measured("conversation_kills", [{"seed": seed} for seed in SEEDS], measure)
    keys = ("equal", "calls", "kills", "repaid", "in_flight")
    print_table(["Runs", *keys], [[len(rows), *(sum(row[key] for row in rows) for key in keys)]])

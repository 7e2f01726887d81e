"""SIGKILL in the middle of every call of a model or a tool, and at random moments, then resume.

The shops are those of the tests, played by a rule, a scripted model, or that model inside an agent
from `create_agent`. A call is paid for twice if it ended both before and after the kill.
"""

import contextlib
import multiprocessing
import os
import random
import sys
import tempfile
import time
from pathlib import Path

from harness import measured, print_table

import simwright as sw

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support import shops

PLAYERS = {"rule": "A rule", "model": "A scripted model", "own": "Your own agent, scripted"}
# At random moments, each call takes this long. A real one takes far longer, beside the same
# moment between its end and its record, so this overstates the share that is paid twice.
RANDOM_KILLS, CALL_SECONDS = 15, 0.2


def play_slowly(player, count):
    os.environ["CALL_SECONDS"] = str(CALL_SECONDS)
    shops.play_or_resume(player, "run", count)


def outcome(player, count, whole, kill):
    """Whether a killed and resumed run ends as the `whole` one, and its calls that ended twice.

    Last comes how many of those calls the journal already held at the kill.
    """
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        kill(multiprocessing.get_context("fork"))
        stopped = sw.load("run").answer
        journalled, before = stopped.model_calls + stopped.agents.tool_calls, len(shops.logged())
        resumed = shops.play_or_resume(player, "run", count)
        same = resumed.outputs == whole.outputs and resumed.transcript().equals(whole.transcript())
        paid, needed = len(shops.logged()), len({*shops.logged()})
        return same, paid - needed, paid - before - (needed - journalled)


def measure(player, count, when):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        whole = shops.play_or_resume(player, "run", count)
        calls = len(shops.logged())
    rng = random.Random(1)

    def in_call(number):
        def kill(context):
            Path("die").write_text(str(number))
            process = context.Process(target=shops.play_or_resume, args=(player, "run", count))
            process.start()
            process.join()
            assert process.exitcode == -9

        return kill

    def at_random(context):
        process = context.Process(target=play_slowly, args=(player, count))
        process.start()
        while not shops.logged("begin"):
            time.sleep(0.01)
        time.sleep(rng.uniform(0, calls * CALL_SECONDS))
        process.kill()
        process.join()

    kills = [*map(in_call, range(calls))] if when == "in each call" else [at_random] * RANDOM_KILLS
    same, twice, held = zip(*(outcome(player, count, whole, kill) for kill in kills), strict=True)
    return {"kills": len(kills), "same": sum(same), "paid_twice": sum(twice), "held": sum(held)}


def main():
    cases = [
        {"player": player, "count": count, "when": when}
        for when, count in (("in each call", 1), ("in each call", 2), ("at random", 1))
        for player in PLAYERS
    ]
    header = ["Played by", "Agents", "Killed", "Kills", "Same result", "Paid twice"]
    header.append("Of those, in the journal")
    rows = measured("tool_kills", cases, measure)
    print_table(header, [[PLAYERS[row["player"]], *[*row.values()][1:]] for row in rows])


if __name__ == "__main__":
    main()

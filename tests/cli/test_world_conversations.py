"""Whole runs in the bargaining world, where a scripted model buys from rule-based sellers."""

import runpy
import signal
import sys
import threading
from collections import Counter
from pathlib import Path

import pytest

from simwright.agents.worlds import bargaining
from support.commands import Command, simwright
from support.haggling import scripted_haggler
from support.journals import records
from support.scripted_server import ScriptedServer, prompt_of

STUDY = """
budget = 18
seed = 1
agents = {{ seller = "rule", buyer = "model" }}
simulator = {{ world = "bargaining", pairs = 2, max_turns = 6 }}
model = {{ name = "scripted", base_url = "{url}", concurrency = 1 }}
"""
WORDS = "=1+1 <script>alert(1)</script>"


def run(*options, out="out"):
    return simwright("run", "study.toml", "--out", out, "--json", *options)


def test_a_run_that_is_killed_or_capped_in_mid_conversation_pays_for_no_call_twice():
    hold, held = threading.Event(), threading.Event()

    def script(body):
        if hold.is_set() and len(server.requests) > 8 and "2. buyer" in prompt_of(body):
            held.set()
            server.stopping.wait(60)
        return scripted_haggler(body)

    with ScriptedServer(script) as server:
        Path("study.toml").write_text(STUDY.format(url=server.url))
        whole, asked = run(out="whole").json, Counter(map(prompt_of, server.requests))
        server.requests.clear()
        hold.set()
        with Command("run", "study.toml", "--out", "out") as command:
            assert held.wait(120)
            command.end(signal.SIGKILL)
        hold.clear()
        paid = Counter(call["prompt"] for call in records(Path("out"), "model_call").values())
        server.requests.clear()
        capped = simwright("resume", "out", "--max-calls", paid.total() + 3, "--json").json
        assert (capped["status"], len(server.requests)) == ("paused", 3)
        assert simwright("resume", "out", "--max-calls", 1000, "--json").json == whole
        assert paid + Counter(map(prompt_of, server.requests)) == asked
    assert records(Path("out"), "round") == records(Path("whole"), "round")


@pytest.mark.usefixtures("with_report")
def test_conversations_are_forecast_exported_reported_and_replayed(monkeypatch):
    def script(body):
        return scripted_haggler(body) | {"message": WORDS}

    with ScriptedServer(script) as server:
        Path("study.toml").write_text(STUDY.format(url=server.url))
        checked = simwright("check", "study.toml").out
        assert "about 108 model calls" in checked
        assert "if every conversation goes on until its last turn" in checked
        answer = run().json
    rows = simwright("export", "out", "--transcript").rows
    assert Counter(row["by"] for row in rows) == answer["agents"]["by"]
    assert {row["message"] for row in rows if row["role"] == "buyer"} - {""} == {f"'{WORDS}"}
    assert sum(bool(row["ended"]) for row in rows) == 2 * answer["evaluations"]
    table = ""
    for row in rows:
        table = row["offer.price"] or table
        assert row["agreed.price"] == (table if row["ended"] == "agreed" else "")

    page = Path("out/report.html").read_text()
    assert "How the conversations ended" in page
    assert page.count(">agreed: price") == sum(row["ended"] == "agreed" for row in rows) > 0
    assert "<script>alert" not in page

    assert simwright("replay", "out", "--json").json == answer
    monkeypatch.setattr(bargaining, "wanted_gain", lambda *_: 20)
    departed = simwright("replay", "out")
    assert departed.code == 1
    assert "haggle/seller_1/0" in departed.err


def test_the_recorded_round_replays_with_no_key_as_the_docs_show_it(monkeypatch, capsys):
    root = Path(__file__).parents[2]
    monkeypatch.setattr(sys, "argv", ["replay.py"])
    monkeypatch.setattr(sys, "path", [*sys.path])
    runpy.run_path(str(root / "examples/bargaining/replay.py"), run_name="__main__")
    page = (root / "docs/conversations.md").read_text(encoding="utf-8")
    shown = page.partition("```text\n")[2].partition("```")[0]
    assert "Welfare of a pair" in shown
    assert " ".join(shown.split()) in " ".join(capsys.readouterr().out.split())

"""The report of a run in a world, from journals whose every move the test chose."""

import html
import random
import re
import tracemalloc

import numpy as np
import pytest

import simwright as sw
from simwright.core.persona import Persona
from simwright.core.rounds import ROUND
from simwright.kinds.world import transcript
from simwright.kinds.world.charts import ActionCharts
from simwright.kinds.world.report import template_values
from simwright.report.page import write_report
from simwright.report.presenter import summarise
from simwright.report.summary import confirm_advice
from simwright.runtime.folder import REPORT
from simwright.runtime.journal import Journal
from simwright.runtime.run import Run
from support.world_journals import TEXT, begin_world, move, role

PAIR = {
    "seller": role("seller", hears_later={"buyer": ["price"]}),
    "buyer": role("buyer", hears={"seller": ["price"]}),
}
MODE = {"mode": {"type": "choice", "values": ["car", "bus"]}}


@pytest.fixture
def journal():
    with Journal() as journal:
        yield journal


@pytest.fixture
def report(journal, tmp_path):
    def words():
        write_report(Run(journal), tmp_path)
        page = (tmp_path / REPORT).read_text(encoding="utf-8")
        sections = re.findall(r'<section id="(\w+)".*?>(.*?)</section>', page, re.DOTALL)
        return {
            name: " ".join(html.unescape(re.sub("<.*?>", "", text, flags=re.DOTALL)).split())
            for name, text in sections
        }

    return words


def facts(journal):
    record = Run(journal)
    return template_values(record, record.answer())


def drawn(chart, mark=-1):
    """The corners of a chart's mark, in the units of its y axis."""
    at, labels = zip(*chart.y_ticks, strict=True)
    slope, level = np.polyfit(at, [float(label.strip("%")) for label in labels], 1)
    return slope * chart._marks[mark].path.vertices[:, 1] / 10 + level


def test_a_finished_run_says_how_it_was_confirmed_and_that_rules_played(journal, report):
    run = begin_world(journal, PAIR)
    for step in range(12):
        run.play({"buyer": move(reason=f"thought {step}")})
        run.recommend({"tax": 0.25 + step / 20})
    run.play({}, branch="confirm")
    run.finish({"tax": 0.8})
    page = report()
    assert [*page] == ["answer", "path", "cast", "actions", "transcript", "spending", "study"]
    assert "Every agent was a rule." in page["answer"]
    assert "5 fresh runs of 30 rounds" in page["answer"]
    assert "leaves out its first 12 rounds" in page["answer"]
    assert "From 0.25 to 0.8" in page["path"]
    assert re.search("Turn 1 seller .* Later learns buyer.s price .* Hears seller.s", page["cast"])
    assert "Every move" in page["transcript"]
    assert all(f"thought {step}" in page["transcript"] for step in range(12))
    assert "replication" not in " ".join(page.values()).lower()


def test_models_are_named_and_mended_moves_are_counted(journal, report):
    poet = Persona(name="Ann", role="seller", text="Haggles in verse.")
    run = begin_world(journal, PAIR, personas=[poet])
    for step in range(10):
        amiss = {"clipped": ["price"] * (step < 3), "fallback": "not JSON" * (step == 9)}
        run.play({"buyer": move("big-1", **amiss), "seller": move(persona="Ann")})
    page = report()
    assert "language model big-1. The rest were rules." in page["answer"]
    assert "3 (15.0%) had to be clipped" in page["answer"]
    assert "1 (5.0%) fell back" in page["answer"]
    assert "out of range and clipped (30% for buyer)" in page["answer"]
    assert "Haggles in verse. A rule plays this persona" in page["cast"]
    assert "fell back not JSON" in page["transcript"]


def test_a_run_with_no_rounds_and_one_with_only_failures(journal, report):
    run = begin_world(journal, PAIR)
    page = report()
    assert [*page] == ["answer", "path", "cast", "spending", "study"]
    assert "No round has given a result yet." in page["path"]
    for count in range(3):
        run.fail(f"KeyError: stall {count}\nTraceback")
    journal.put("answer", "0/", {"status": "failed", "message": "The world failed."})
    page = report()
    assert "The world failed." in page["answer"]
    assert "3 of 3 rounds failed" in page["failures"]
    assert "First in round 1," in page["failures"]


def test_an_extended_run_with_every_kind_of_variable(journal, report):
    variables = {
        "rate": sw.Real(0.001, 10, log=True),
        "lanes": sw.Integer(1, 4),
        "plan": sw.Choice(["flat", "peak"]),
        "mix": sw.Shares(["bus", "road"]),
    }
    start = {"rate": 1.0, "lanes": 1, "plan": "flat", "mix": {"bus": 0.5, "road": 0.5}}
    run = begin_world(journal, PAIR, variables, start)
    run.play({}, y=1.7e308)
    run.finish(start)
    segment = {"index": 1, "start": 1, "size": 200, "budget": 400, "graph_version": 2}
    journal.put("leg", "1", segment)
    run.play({"buyer": move(action={"price": -1.7e308})}, y=-1.7e308)
    run.recommend(start | {"lanes": 3, "plan": "peak", "mix": {"bus": 0.9, "road": 0.1}})
    page = report()
    assert "has not finished" in page["answer"]
    for text in ("From flat to peak so far", "From 1 to 3", "mix.busFrom 0.5 to 0.9", "extended"):
        assert text in page["path"]


def test_the_pictures_follow_the_main_trajectory_if_there_is_one(journal):
    run = begin_world(journal, PAIR)

    def play(steps):
        for step in steps:
            run.play({"seller": move(action={"price": 99.0})}, y=50, branch="plus")
            run.play({"seller": move(action={"price": float(step)})}, y=7)
            run.recommend({"tax": 0.75})
        return facts(journal)

    assert drawn(play(range(3))["role_charts"][0].panels[0].chart, 1) == pytest.approx(
        [99, 0, 99, 1, 99, 2], abs=0.1
    )
    later = play(range(3, 40))
    assert drawn(later["role_charts"][0].panels[0].chart) == pytest.approx(range(40), abs=0.1)
    assert drawn(later["over_time"].chart) == pytest.approx([7] * 40, abs=0.5)
    assert drawn(later["paths"][0].chart) == pytest.approx([0.25] + [0.75] * 40, abs=0.002)


def test_a_crowd_has_a_median_a_band_shares_and_its_single_agents():
    seats = [f"driver_{at}" for at in range(11)]
    kinds = MODE | {"minutes": {"type": "integer"}, "excuse": TEXT}
    actions = ActionCharts(
        {"one_shot": False, "roles": {"driver": role(*seats, actions=kinds)}}, 1000
    )
    chosen = [{"mode": "car" if at < 3 else "bus", "minutes": at**2} for at in range(11)]
    moves = {seat: move(action=own) for seat, own in zip(seats, chosen, strict=True)}
    for position in range(1000):
        actions.add(position, moves)
    (part,) = actions.by_role()
    mode, minutes = (panel.chart for panel in part.panels)
    assert set(drawn(minutes).round()) == {25}
    assert set(drawn(minutes, -2).round()) == {1, 81}
    assert set(drawn(mode, -2).round()) == {0, 27}
    assert [spark.caption for spark in part.singles["driver_2"]] == ["car 100%", "mean 4"]
    assert [spark.caption for spark in part.singles["driver_9"]] == ["bus 100%", "mean 81"]


def test_a_one_shot_world_pools_its_seats_and_shows_who_sat_in_them(journal, report):
    run = begin_world(journal, {"runner": role("runner_1", "runner_2")}, one_shot=True)
    run.play({"runner_1": move(attributes={"grit": 0.25}, own={"ability": 1.5})}, branch="fresh")
    page = report()
    assert "middle 80% of 2 agents" in page["actions"]
    assert "by itself" not in page["actions"]
    assert "grit 0.25 ability 1.5" in page["transcript"]


def test_a_long_transcript_keeps_the_ends_the_repaired_and_the_models(journal, report, monkeypatch):
    for name, value in (("MAX_BYTES", 60_000), ("REPAIRED_BYTES", 15_000), ("MAX_MOVES", 300)):
        monkeypatch.setattr(transcript, name, value)
    run = begin_world(journal, PAIR)
    for step in range(1000):
        seller = move(clipped=["price"] * (step % 100 == 50))
        run.play({"seller": seller, "buyer": move("m", "why", fallback="cut" * (step == 333))})
    kept = {(p.number, line.agent) for p in facts(journal)["transcript"] for line in p.lines}
    sellers = {number for number, agent in kept if agent == "seller"}
    buyers = sorted(number for number, agent in kept if agent == "buyer")
    assert sellers == {*range(1, 11), *range(991, 1001), *range(51, 1000, 100)}
    assert 334 in buyers
    assert len(buyers) > 200
    assert np.diff(buyers).max() <= 8
    assert f"a selection: {len(kept)} of 2,000 moves" in report()["transcript"]


def test_the_order_in_which_rounds_were_stored_changes_nothing(journal, report):
    run = begin_world(journal, PAIR)
    for step in range(40):
        run.play({"buyer": move("m", f"thought {step}", {"price": step})})
    before, records = report(), list(journal.each(ROUND))
    journal._db.execute("DELETE FROM records WHERE kind = ?", (ROUND,))
    random.Random(0).shuffle(records)
    for key, played in records:
        journal.put(ROUND, key, played)
    assert report() == before


@pytest.mark.parametrize(
    ("agents", "rounds", "reason", "whole"),
    [(4, 750, "A fair price, all told. " * 12, True), (100, 60, "<'待'>" * 200, False)],
    ids=["typical", "wordy"],
)
def test_the_page_is_small_and_a_typical_run_whole(
    journal, report, tmp_path, agents, rounds, reason, whole
):
    seats = [f"buyer_{at}" for at in range(agents)]
    run = begin_world(journal, {"buyer": role(*seats)})
    for _ in range(rounds):
        run.play(dict.fromkeys(seats, move("some-model-8b", reason)))
    assert ("Every move" in report()["transcript"]) == whole
    assert (tmp_path / REPORT).stat().st_size < 2_000_000


def test_memory_does_not_grow_with_the_rounds(journal, monkeypatch):
    monkeypatch.setattr(transcript, "MAX_MOVES", 1000)
    run, peaks = begin_world(journal, PAIR), []
    for rounds in (1000, 3000):
        for _ in range(rounds):
            run.play({}, branch="fresh")
        tracemalloc.start()
        facts(journal)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 300_000


def test_a_real_run_leaves_a_page_that_agrees_with_its_answer(tmp_path):
    study = tmp_path / "study.toml"
    study.write_text('budget = 120\n[simulator]\nworld = "supply-chain"\n')
    answer = sw.run(study, out=tmp_path / "run")
    page = " ".join((tmp_path / "run" / REPORT).read_text(encoding="utf-8").split())
    assert f"Of {answer.agents.actions} moves" in page
    assert page.count("<p data-a=") == answer.agents.actions
    assert f"to {answer.design['tax']:.6g}</figcaption>" in page
    assert "consumer: quantity" in page
    assert "Yours for" in page


def test_the_summary_counts_rounds_as_confirm_does(journal):
    run = begin_world(journal, PAIR)
    run.play({"buyer": move()})
    run.finish({"tax": 0.8})
    answer = Run(journal).answer()
    assert "from 5 fresh runs of the world, 150 rounds in all." in summarise(answer)
    assert "Method: otl for 1 round." in summarise(answer)
    assert confirm_advice(answer) == "raise `confirm` to 600"

"""Playing a world at one design, and results by group. The agents are rules or scripted models."""

import dataclasses
import html
import json
from pathlib import Path

import pytest

import simwright as sw
from support.commands import exported, run_until_killed, simwright, without_report
from support.scripted_server import ScriptedServer
from support.small_world import SOURCE, STUDY, market, scripted_agent

PEOPLE = [{"name": "<b>poor</b>", "weight": 3, "income": 1}, {"name": "rich", "income": 5}]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("market.py").write_text(SOURCE)


def town(count=4, income=None, payoff=None, **keys):
    """A flat tax is handed back in equal shares, so those with less than the mean income gain."""

    def score(scene):
        incomes = {name: action["work"] for name, action in scene.actions.items()}
        tax, mean = scene.design["tax"], sum(incomes.values()) / count
        kept = {name: (1 - tax) * each + tax * mean for name, each in incomes.items()}
        return {"payoff": payoff(scene) if payoff else kept, "revenue": tax * mean * count}

    person = sw.AgentRole(
        count=count,
        attributes={"income": income or sw.Real(0, 10)},
        actions={"work": sw.Real(-1e3, 1e3)},
        rule=lambda view, rng: {"work": view.attributes["income"] + rng.normal(0, 0.05)},
    )
    variables = {"tax": sw.Real(0, 0.5)}
    keys = {"objective": "revenue", "maximize": True} | keys
    return sw.World(roles={"person": person}, variables=variables, score=score, **keys)


def by_persona(answer):
    return {g.group: g for g in answer.groups if (g.output, g.by) == ("payoff", "persona")}


def test_the_interval_is_of_the_long_run_and_the_transcript_is_one_trajectory():
    played = sw.play(market(), {"tax": 3}, seed=1)
    revenue = played.outputs["revenue"]
    # The sellers start at a price of 0, so the first rounds sell far more than the later ones.
    assert revenue.low < 9.1 < revenue.high < played.play.means["revenue"] + 0.1
    assert revenue.high - revenue.low < 3
    assert (played.evaluations, played.play.interval_of) == (30, "long-run average")
    moves = played.transcript().query("agent == 'seller_1'")
    assert [*moves["round"]] == [*range(1, 31)]
    assert moves["action.price"].round().tolist()[3:] == [5] * 27
    assert {*played.split("agent")["group"]} == {"seller_1", "seller_2"}
    assert "rule-based agent" in sw.summarize(played)


def test_a_play_shows_who_gains_and_who_loses():
    played = sw.play(town(), {"tax": 0.5}, baseline={"tax": 0}, personas=PEOPLE, runs=2, out="run")
    groups = [*by_persona(played).values()]
    assert [group.agents for group in groups] == [3, 1]
    assert [group.estimate.mean for group in groups] == pytest.approx([1.5, 3.5], abs=0.05)
    assert [group.difference.mean for group in groups] == pytest.approx([0.5, -1.5], abs=0.05)
    assert played.split("income", "action.work")["mean"].round().tolist() == [1, 5]
    moves = played.transcript()
    assert moves.groupby(["branch", "run"])["round"].max().tolist() == [30] * 4
    assert moves.query("branch == 'main'")["output.payoff"].mean() == pytest.approx(2, abs=0.05)
    assert [*moves] == [*simwright("export", "run", "--transcript").rows[0]]
    assert simwright("export", "run", "--groups").rows[1]["group"] == "<b>poor</b>"
    assert json.loads(Path("run/result.json").read_text())["groups"][1]["difference"]["low"] > 0
    page = Path("run/report.html").read_text()
    assert html.escape("<b>poor</b>") in page
    assert "<b>poor</b>" not in page
    with pytest.raises(sw.InputError, match="Did you mean 'income'"):
        played.split("incme")


def test_a_search_s_answer_has_each_group_s_gain_over_the_baseline():
    answer = sw.optimize(town(), budget=120, baseline={"tax": 0}, personas=PEOPLE)
    tax, rich = answer.design["tax"], by_persona(answer)["rich"]
    assert rich.difference.low < -3 * tax < rich.difference.high < 0
    assert "persona: rich " in sw.summarize(answer).partition("By group, payoff")[2]


def test_a_group_s_mean_is_for_a_member_even_if_its_size_bears_on_the_payoff():
    def own_kind(scene):
        personas = [agent.persona for agent in scene.agents.values()]
        return {name: personas.count(agent.persona) for name, agent in scene.agents.items()}

    world = town(5, payoff=own_kind, one_shot=True)
    rich = by_persona(sw.play(world, rounds=600, personas=PEOPLE))["rich"]
    # Each has four neighbours, of whom a quarter are rich. The mean of the rounds' means is 1.64.
    assert 1.8 < rich.estimate.low < 2 < rich.estimate.high
    assert rich.agents == pytest.approx(1.25, abs=0.1)


def test_a_small_group_s_interval_allows_for_a_prize_that_only_others_have_won():
    def prizes(scene):
        work = {name: action["work"] for name, action in scene.actions.items()}
        return {name: 100.0 if value < 0.95 else value % 0.01 for name, value in work.items()}

    world = town(payoff=prizes, one_shot=True)
    rich = by_persona(sw.play(world, rounds=20, personas=PEOPLE))["rich"].estimate
    assert rich.mean < 0.01
    assert rich.high > 5


@pytest.mark.parametrize(
    ("income", "labels"),
    [
        (sw.Real(0, 80), ["under 20", "20 to under 40", "40 to under 60", "60 or more"]),
        (sw.Integer(1, 16), ["under 5", "5 to 8", "9 to 12", "13 or more"]),
        (sw.Integer(1, 3), ["1", "2", "3"]),
    ],
)
def test_a_number_with_many_values_is_cut_at_round_values_near_its_quartiles(income, labels):
    table = sw.play(town(200, income, one_shot=True), rounds=4).split("income", "payoff")
    assert [*table["group"]] == labels
    assert table["agents"].sum() == pytest.approx(200)
    assert table["agents"].min() > 30
    assert table["mean"].is_monotonic_increasing


def test_an_agent_may_lack_an_output_but_a_wrong_name_or_value_is_refused():
    some = town(payoff=lambda scene: {"person_1": 4, "person_2": None}, objective="payoff")
    assert sw.play(some, rounds=3).outputs["payoff"].mean == 4
    for given, message in (("persn_2", "Did you mean 'person_2'"), ("person_2", "not a number")):
        world = town(payoff=lambda scene, given=given: {"person_1": 4, given: "much"})
        with pytest.raises(sw.InputError, match=message):
            sw.play(world)


def test_one_round_gives_its_values_and_claims_no_interval():
    played = sw.play(market(), {"tax": 2}, 1, baseline={"tax": 0})
    assert (played.outputs["revenue"].confidence, played.gain.mean) == (0, played.estimate.mean)
    assert "One round gives no interval" in sw.summarize(played)


def test_failed_rounds_are_counted_and_a_world_that_mostly_fails_gives_no_answer():
    def fragile(share):
        def begin(scene, rng):
            return {"ratio": 1 / int(rng.random() > share)}

        return dataclasses.replace(town(), begin=begin)

    assert 0 < sw.play(fragile(0.2), seed=1).failure_rate.mean < 0.5
    with pytest.raises(sw.SimulatorError, match="ZeroDivisionError"):
        sw.play(fragile(0.8), seed=1)


def test_a_killed_play_resumes_and_an_extended_one_is_the_same_as_a_longer_one():
    Path("study.toml").write_text('method = "otl"\n' + STUDY)
    command = ["play", "study.toml", "tax=3", "--baseline", "tax=1", "--runs", 2, "--json"]
    with without_report():
        whole = simwright(*command, "--rounds", 9, "--out", "whole").json
        run_until_killed([*command, "--rounds", 6, "--out", "run"], replications=10)
        assert simwright("resume", "run", "--json").json["evaluations"] == 24
        assert "multiple of 4" in simwright("resume", "run", "--budget", 35).err
        assert "give a higher budget" in simwright("resume", "run", "--confirm", 50).err
        assert simwright("resume", "run", "--budget", 36, "--json").json == whole
    assert exported("run") == exported("whole")
    assert simwright("replay", "run", "--json").json == whole


def test_model_calls_are_estimated_first_capped_and_never_repeated():
    with ScriptedServer(scripted_agent) as server, without_report():
        command = ["play", "market.py:world", "--rounds", 3, "--agents", "buyer=rule"]
        command += ["--model", "scripted", "--base-url", server.url, "--out", "run"]
        assert "about 6 model calls" in simwright(*command, "--check").out
        assert (server.requests, Path("run").exists()) == ([], False)
        assert simwright(*command, "--max-calls", 3).code == 1
        ended = simwright("resume", "run", "--max-calls", 10, "--budget", 4, "--json")
    assert ended.json["agents"]["by"] == {"rule": 4, "scripted": 8}
    assert len(server.requests) == 8
    assert simwright("replay", "run").code == 0


def test_the_summary_of_a_paused_run_says_why_it_paused():
    with ScriptedServer(scripted_agent) as server:
        model = {"name": "scripted", "base_url": server.url, "max_calls": 0}
        paused = sw.play("contest", rounds=3, model=model)
    assert "max_calls is 0" in sw.summarize(paused)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"design": {"tx": 1}}, "design: .*tax"),
        ({"design": {"tax": 9}}, "design: .*tax"),
        ({"design": [1]}, "Give a dict"),
        ({"rounds": 0}, "rounds is 0"),
        ({"runs": 1.5}, "runs is 1.5"),
        ({"budget": 50}, "Give rounds instead"),
        ({"method": "otl"}, "method is for a search"),
        ({"persona": "x"}, "Did you mean 'personas'"),
        ({"model": {"max_calls": 5}}, "model.name is missing"),
        ({"world": print}, "Give a simwright.World"),
        ({"world": "contset"}, "Did you mean 'contest'"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(arguments, message):
    with pytest.raises(sw.InputError, match=message):
        sw.play(**{"world": market(), "out": "run"} | arguments)
    assert not Path("run").exists()

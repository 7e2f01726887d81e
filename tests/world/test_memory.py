"""What people remember: over rounds, across roles and seats, along branches and after a pause."""

import json
import re
import zlib
from collections import Counter
from dataclasses import replace

import pytest

import simwright as sw
from simwright.agents.worlds.cast import Cast
from simwright.agents.worlds.engine import RoundEngine
from simwright.agents.worlds.forecast import forecast_round
from simwright.core.contract import CallContext
from simwright.core.model_settings import ModelSettings
from simwright.core.persona import CastList, Persona
from support.function_model import FunctionModel
from support.market import DESIGN, market

TEMPLATE = "{{ 6 * 7 }}\n{% raw %}"


def counter(views=None, **changes):
    """Each saver's deposit is the number of its round, which the bank then tells it."""

    def save(view, rng):
        if views is not None:
            views.append(view)
        return {"deposit": view.sees["day"], "mood": "glad", "reason": f"{view.attributes}"}

    saver = sw.AgentRole(
        actions={"deposit": sw.Real(0, 1000), "mood": sw.Choice(["glad", "sad"])},
        sees={"day": "the day"},
        rule_sees=["secret"],
        hears_later={"bank": ["total"]},
        rule=save,
    )
    bank = sw.AgentRole(
        actions={"total": sw.Real(0, 1e4)},
        hears={"saver": ["deposit"]},
        rule=lambda view, rng: {"total": sum(m["deposit"] for m in view.messages.values())},
    )
    return sw.World(
        roles={"saver": replace(saver, **changes), "bank": bank},
        variables={"tax": sw.Real(0, 1)},
        environment={"day": 0, "secret": 987654},
        begin=lambda scene, rng: {"day": scene.environment["day"] + 1},
        score=lambda scene: scene.actions["bank"]["total"] * (scene.design["tax"] - 0.3) ** 2,
        objective="loss",
    )


def play(world, rounds, cast=None, state=None, design=DESIGN, seed=0):
    engine = RoundEngine(world, Cast(world, cast or CastList(), seed))
    state = state or engine.initial
    for step in range(rounds):
        state = engine.play(design, state, CallContext(str(step), step)).state
    return state


def people(*names, roles=("saver",), weights=None, **cast):
    weights = weights or [1] * len(names)
    personas = [
        Persona(name=name, role=role, attributes={"who": name}, weight=weight)
        for name, weight in zip(names, weights, strict=True)
        for role in roles
    ]
    return CastList(personas=personas, **cast)


def scripted_saver():
    """Every reply depends on the whole prompt, so a memory that differs changes the result."""

    def answer(text):
        draw = zlib.crc32(text.encode()) % 1000
        if "about to forget" in text:
            return {"notes": f"note {draw} {TEMPLATE}"}
        return {"deposit": draw, "mood": "sad", "reason": f"why {draw} {TEMPLATE}"}

    return FunctionModel(answer=answer, asked=[])


def test_a_rule_has_its_latest_rounds_in_full_and_the_others_as_figures():
    play(counter(views := [], memory=2, count=3), 8)
    memory = views[-1].memory
    assert [past.action["deposit"] for past in memory.rounds] == [5, 6, 7]
    assert [past.rounds_ago for past in memory.rounds] == [3, 2, 1]
    assert memory.rounds[0].messages == {"bank": {"total": 15}}
    assert memory.rounds[0].sees == {"day": 5, "secret": 987654}
    assert memory.rounds[-1].action == views[-1].last.action
    summary = memory.summary
    assert (summary.rounds, summary.action) == (4, {"deposit": 2.5, "mood": {"glad": 4}})
    assert (summary.sees, summary.messages) == ({"day": 2.5}, {"bank": {"total": 7.5}})


def test_memory_stays_bounded_and_loses_no_round():
    play(counter(views := [], memory=3), 40)
    assert max(len(view.memory.rounds) for view in views) == 6
    assert [len(v.memory.rounds) + v.memory.summary.rounds for v in views] == [*range(40)]


def test_a_world_that_asks_for_no_memory_keeps_none():
    assert not play(counter(views := []), 5).memories
    assert not any(view.memory.rounds for view in views)


def test_a_branch_takes_the_memory_along_and_leaves_the_others_alone():
    world = counter(views := [], memory=4)
    fork = play(world, 2, design={"tax": 0})
    for tax in (0.5, 1):
        play(world, 2, state=fork, design={"tax": tax})
        assert [past.design["tax"] for past in views[-1].memory.rounds] == [0, 0, tax]
    assert fork == play(world, 2, design={"tax": 0})


@pytest.mark.parametrize(("memory", "population"), [(0, None), (2, "each round")])
def test_where_seats_are_drawn_anew_each_person_recalls_only_their_own_rounds(memory, population):
    world = counter(views := [], memory=memory)
    play(world, 30, people("ann", "bo", "cy", population=population))
    days = {name: [0] for name in ("ann", "bo", "cy")}
    for view in views:
        own = days[view.attributes["who"]]
        assert view.last.action["deposit"] == own[-1]
        assert {past.action["deposit"] for past in view.memory.rounds} <= {*own}
        own.append(view.sees["day"])
    assert min(map(len, days.values())) > 3


def test_a_cast_that_the_first_release_stored_keeps_its_memory_in_the_seat():
    play(counter(views := []), 12, people("ann", "bo", "cy", format=1))
    assert len({view.attributes["who"] for view in views}) == 3
    assert [view.last.action["deposit"] for view in views] == [*range(12)]


@pytest.mark.parametrize(
    ("world", "population"), [(counter(memory=1), None), (counter(), "once"), (market(1), None)]
)
def test_people_are_drawn_once_if_asked_or_if_they_have_something_to_keep(world, population):
    role = "saver" if "saver" in world.roles else "buyer"
    listed = people("ann", "bo", roles=[role], weights=[3, 1], population=population)
    drawn = Counter()
    for seed in range(400):
        cast = Cast(world, listed, seed)
        assert cast.seat(1) == cast.seat(2)
        drawn[cast.seat(1)[role].persona] += 1
    assert drawn["ann"] / 400 == pytest.approx(0.75, abs=0.08)


def test_a_large_population_is_drawn_without_repeats_and_alike_for_a_person_s_roles():
    world = counter(count=10)
    world = replace(world, roles=world.roles | {"bank": replace(world.roles["bank"], count=10)})
    agents = Cast(world, people(*map(str, range(50)), roles=["saver", "bank"]), 3).seat(0)
    savers, banks = ({agents[s].person for s in seats} for seats in world.seats.values())
    assert len(savers) == 10
    assert savers == banks
    with pytest.raises(sw.InputError, match="has several roles"):
        Cast(world, people(*"abcdefghijklmno", roles=world.roles, population="each round"), 0)


def test_one_person_in_two_roles_has_one_memory():
    world, seen = counter(views := [], memory=2), []
    rule = lambda view, rng: seen.append(view) or {"total": 9}  # noqa: E731
    world = replace(world, roles=world.roles | {"bank": replace(world.roles["bank"], rule=rule)})
    play(world, 6, people("ann", roles=["saver", "bank"]))
    as_saver, as_bank = views[-1].memory, seen[-1].memory
    assert as_bank.rounds[:-1] == tuple(as_saver.rounds)
    assert {past.role for past in as_saver.rounds} == {"saver", "bank"}
    just_now = as_bank.rounds[-1]
    assert (just_now.role, just_now.rounds_ago, just_now.action["deposit"]) == ("saver", 0, 6)
    assert as_bank.summary.action == {"total": 9}
    assert as_bank.summaries["saver"] == as_saver.summary


def talkers(views, memory=1):
    def speak(view, rng):
        views.append(view)
        if view.conversation.offer:
            return {"move": "accept"}
        return {"move": "offer", "price": 4, "message": f"Trust me. {TEMPLATE}"}

    talk = sw.Conversation(roles=["a", "b"], terms={"price": sw.Real(0, 9)}, rule=speak)
    return sw.World(
        roles=dict.fromkeys("ab", sw.AgentRole(memory=memory)),
        conversations={"deal": talk},
        variables={"tax": sw.Real(0, 1)},
        score=lambda scene: 1,
        objective="deals",
    )


def test_conversations_are_remembered_and_summarised():
    play(talkers(views := []), 5)
    memory = views[-1].memory
    assert memory.rounds[0].conversations[0].turns[0].message.startswith("Trust me.")
    assert memory.summary.conversations == {"deal": {"ended": {"agreed": 2}, "terms": {"price": 4}}}


def test_someone_who_has_changed_seats_knows_which_of_their_last_turns_were_their_own():
    world = talkers([], memory=0)
    talk = replace(world.conversations["deal"], roles=["a"], max_turns=2)
    world = replace(world, roles={"a": sw.AgentRole(count=2)}, conversations={"deal": talk})
    model = FunctionModel(
        answer=lambda text: {"move": "talk", "message": re.findall(r"I am (\w+)", text)[0]},
        asked=[],
    )
    personas = [{"name": name, "text": f"I am {name}."} for name in ("ann", "bo", "cy")]
    sw.play(world, rounds=8, model=model, personas=personas, seed=1)
    recalled = [text for text in model.asked if "In the last round" in text]
    assert len(recalled) > 8
    for text in recalled:
        assert re.findall(r'\(you\) said: "(\w+)"', text) == re.findall(r"I am (\w+)", text)


def test_a_model_that_only_talks_writes_its_notes_once_in_a_round():
    model = FunctionModel(
        answer=lambda text: {"notes": "b is slow"} if "to forget" in text else {"move": "talk"},
        asked=[],
    )
    played = sw.play(talkers([]), rounds=4, model=model, agents={"a": "rule"})
    (asked_for_notes, _) = [text for text in model.asked if "to forget" in text]
    assert json.dumps(f"Trust me. {TEMPLATE}") in asked_for_notes
    assert '"b is slow"' in model.asked[-1]
    assert played.agents.summaries == {"rule": 2, "scripted": 2}


@pytest.fixture(scope="module")
def whole():
    model = scripted_saver()
    keys = {"rounds": 9, "agents": {"bank": "rule"}, "seed": 1}
    return sw.play(counter(memory=2), model=model, **keys), model.asked, keys


def test_a_model_reads_its_memory_as_quoted_text_and_the_outputs_say_who_summarised(whole):
    played, asked, _ = whole
    moves = played.transcript().query("role == 'saver'")
    notes = moves["summary"].dropna()
    assert [*moves["round"][notes.index]] == [5, 7, 9]
    assert (played.agents.summaries, played.model_calls) == ({"scripted": 3}, 12)
    last = asked[-2]
    assert f"Your notes on those rounds: {json.dumps(notes.iloc[1])}" in last
    assert json.dumps(notes.iloc[1]) in asked[-1]
    assert re.findall(r"(\d) rounds ago", last) == ["4", "3", "2"]
    assert f"deposit = {moves['action.deposit'][:4].mean():g}" in last
    assert not any("987654" in text or "\n{% raw" in text for text in asked)


@pytest.mark.parametrize("cap", [5, 8])
def test_a_capped_run_resumes_and_replays_with_no_call_paid_twice(whole, tmp_path, cap):
    played, asked, keys = whole
    world, model = counter(memory=2), scripted_saver()
    capped = {"chat_model": model, "max_calls": cap}
    assert sw.play(world, model=capped, out=tmp_path / "run", **keys).status == "paused"
    assert len(model.asked) == cap
    resumed = sw.resume(tmp_path / "run", world, model=capped | {"max_calls": 99})
    assert resumed.transcript().equals(played.transcript())
    assert sw.replay(tmp_path / "run", world).outputs == played.outputs
    assert model.asked == asked


def test_the_rule_summarises_if_no_notes_are_wanted_or_none_can_be_used():
    model = FunctionModel(answer=lambda text: {"deposit": 1, "mood": "sad"}, asked=[])
    keys = {"rounds": 4, "model": model, "agents": {"bank": "rule"}}
    unasked = sw.play(counter(memory=1, summary_chars=0), **keys)
    assert (unasked.agents.summaries, unasked.model_calls) == ({"rule": 2}, 4)
    failed = sw.play(counter(memory=1), **keys)
    assert failed.agents.summaries == {"rule": 2}
    assert "for 2 of 2 summaries" in str(failed.notes)


def test_the_forecast_counts_the_summaries_and_the_longer_prompts():
    study = ModelSettings(name="scripted", base_url="http://127.0.0.1:1/v1")
    (without,), (with_memory,) = (
        forecast_round(
            Cast(counter(memory=n, count=2), CastList(models={"saver": {}}), 0), DESIGN, study
        )
        for n in (0, 4)
    )
    assert (without.calls, with_memory.calls) == (2, 2.5)
    assert with_memory.input_tokens > 2 * without.input_tokens


def test_the_round_graph_carries_memory_in_plain_data_to_the_user_s_own_agent():
    requests = []

    def own(request):
        requests.append(request)
        return {"deposit": request["sees"]["day"], "mood": "sad"}

    graph, state = sw.round_graph(counter(memory=1), roles={"saver": own}), None
    for _ in range(5):
        state = json.loads(json.dumps(graph.invoke({"world_state": state})["world_state"]))
    memory = requests[-1]["memory"]
    assert [past["action"]["deposit"] for past in memory["rounds"]] == [3, 4]
    assert memory["summary"]["action"] == {"deposit": 1.5, "mood": {"sad": 2}}
    with pytest.raises(sw.InputError, match="memory that cannot be read"):
        graph.invoke({"world_state": state | {"memory": {"format": 1}}})


def test_the_round_graph_keeps_its_people_when_each_round_has_another_seed():
    personas = [{"role": "saver", "name": f"p{i}", "attributes": {"id": i}} for i in range(40)]
    graph, state = sw.round_graph(counter(views := [], memory=2), personas=personas), None
    views.clear()
    for seed in range(3):
        state = graph.invoke({"seed": seed, "world_state": state})["world_state"]
    assert [past.reason for past in views[-1].memory.rounds] == [f"{views[-1].attributes}"] * 2


def test_the_report_has_a_row_for_each_person_and_not_for_each_seat_that_they_drew(tmp_path):
    personas = [{"role": "saver", "name": f"p{i}"} for i in range(5)]
    sw.play(counter(count=3), rounds=12, personas=personas, seed=1, out=tmp_path / "run")
    page = (tmp_path / "run" / "report.html").read_text("utf-8")
    rows = re.findall(r'<th scope="row">saver\w*<br><span class="quiet">(p\d)</span>', page)
    assert sorted(rows) == [persona["name"] for persona in personas]


def test_a_drawn_population_and_its_further_attributes_reach_the_answer():
    ages = [{"role": "saver", "name": f"p{i}", "town": "ab"[i % 2]} for i in range(40)]
    played = sw.play(counter(count=12), rounds=3, personas=ages, population="once")
    moves = played.transcript().query("role == 'saver'")
    assert moves["persona"].nunique() == 12
    assert {*moves["attribute.town"]} == {g.group for g in played.groups if "town" in g.by}
    assert "leave out the luck of that draw" in str(played.notes)


@pytest.mark.parametrize("memory", [-1, 2.5, True, 1001])
def test_a_faulty_memory_is_refused(memory):
    with pytest.raises(sw.InputError, match="memory is"):
        counter(memory=memory)
    with pytest.raises(sw.InputError, match="one_shot"):
        replace(counter(memory=1), one_shot=True)

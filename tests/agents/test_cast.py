from collections import Counter

import pytest

from simwright.agents.models.client import ModelPool
from simwright.agents.worlds.cast import Cast
from simwright.agents.worlds.engine import RoundEngine
from simwright.agents.worlds.forecast import forecast_round
from simwright.core.contract import CallContext
from simwright.core.errors import RunPaused
from simwright.core.model_settings import ModelSettings
from simwright.core.persona import CastList, Persona
from simwright.core.variables import Real
from support.market import DESIGN, market
from support.memory_records import MemoryRecords
from support.scripted_server import ScriptedServer, prompt_of, server_error

GOOD = {"reason": "Hungry.", "items": 4, "mood": "sad"}


def buyers(*weights, models=()):
    attributes = {"thrift": 0.5, "values": "plain"}
    return CastList(
        population="each round",
        personas=[
            Persona(name=f"p{i}", role="buyer", attributes=attributes, weight=weight, model=model)
            for i, (weight, model) in enumerate(
                zip(weights, [*models, *["rule"] * 9], strict=False)
            )
        ],
    )


def play(script, listed=None, world=None, rounds=1):
    world, listed = world or market(buyers=1), listed or CastList(models={"buyer": {}})
    with (
        ScriptedServer(script) as server,
        ModelPool(server.settings(retries=0), MemoryRecords()) as models,
    ):
        engine = RoundEngine(world, Cast(world, listed, 0, models))
        state = engine.initial
        for step in range(rounds):
            played = engine.play(DESIGN, state, CallContext(str(step), step))
            state = played.state
    return played.moves, server.requests


def seated(world, listed, seed):
    agents = Cast(world, listed, 0).seat(seed)
    return [agents[seat].persona for seat in world.seats["buyer"]]


def test_a_model_gives_a_typed_move_with_a_reason():
    moves, (request,) = play([GOOD])
    move = moves["buyer"]
    assert (dict(move.action), move.reason) == ({"items": 4, "mood": "sad"}, "Hungry.")
    assert (move.by, move.clipped, move.fallback) == ("scripted", (), "")
    assert moves["seller"].by == "rule"
    assert request["response_format"]["json_schema"]["schema"]["properties"] == {
        "reason": {"type": "string"},
        "items": {"type": "integer"},
        "mood": {"enum": ["glad", "sad"], "type": "string"},
    }


def test_a_number_out_of_range_is_clipped_and_not_asked_again():
    moves, requests = play([GOOD | {"items": 999.5}])
    assert (moves["buyer"].action["items"], moves["buyer"].clipped) == (7, ("items",))
    assert len(requests) == 1


def test_unusable_replies_repeat_the_last_action():
    bad = ["no", GOOD | {"mood": "cross"}, GOOD | {"items": "nan"}]
    moves, requests = play([GOOD, *bad], rounds=2)
    assert dict(moves["buyer"].action) == {"items": 4, "mood": "sad"}
    assert "no usable reply" in moves["buyer"].fallback
    assert len(requests) == 4


def test_a_one_shot_world_falls_back_on_the_initial_action_within_its_bounds():
    moves, _ = play([GOOD, "", "", ""], world=market(buyers=1, one_shot=True), rounds=2)
    assert dict(moves["buyer"].action) == {"items": 1, "mood": "glad"}
    assert moves["buyer"].fallback
    assert not moves["buyer"].clipped


def test_an_outage_never_becomes_an_action():
    with pytest.raises(RunPaused):
        play([server_error()])


def test_an_action_may_have_a_name_that_pydantic_keeps():
    actions = {"model_config": Real(0, 1), "copy": Real(0, 1)}
    world = market(buyers=1, actions={**market().roles["buyer"].actions, **actions})
    moves, _ = play([GOOD | {"model_config": 0.5, "copy": 1}], world=world)
    assert (moves["buyer"].action["model_config"], moves["buyer"].action["copy"]) == (0.5, 1)


def test_rules_and_several_models_share_a_role():
    listed = buyers(1, 1, 1, models=[{}, {"name": "other"}])
    moves, requests = play([GOOD, GOOD], listed, market(buyers=3))
    assert [moves[f"buyer_{i}"].by for i in (1, 2, 3)] == ["scripted", "other", "rule"]
    assert [request["model"] for request in requests] == ["scripted", "other"]


def test_the_forecast_matches_what_is_sent():
    listed, world = buyers(2, 1, 1, models=[{}, {"name": "other"}]), market(buyers=4)
    _, requests = play([GOOD] * 3, listed, world)
    study = ModelSettings(name="scripted", base_url="http://127.0.0.1/v1", api_key_env="UNSET")
    forecast = forecast_round(Cast(world, listed, 0), DESIGN, study)
    assert [(one.settings.name, one.calls) for one in forecast] == [("scripted", 2), ("other", 1)]
    chars = sum(len(prompt_of(request)) for request in requests)
    assert sum(one.input_tokens for one in forecast) == pytest.approx(chars / 3, rel=0.02)
    drawn = Cast(market(buyers=1), buyers(1, 3, models=[{}]), 0)
    assert forecast_round(drawn, DESIGN, study)[0].calls == 0.25
    assert drawn.has_models
    assert not Cast(world, buyers(1), 0).has_models


@pytest.mark.parametrize(
    ("seats", "one_shot", "weights", "counts"),
    [
        (4, False, (3, 1), [3, 1]),
        (4, True, (0.3, 0.1), [3, 1]),
        (10, False, (1, 1, 1), [4, 3, 3]),
        (10, True, (1, 1, 1), None),
        (3, False, (1, 1), None),
        (10, False, (100, 1), None),
        (2, False, (1, 1, 1), None),
    ],
)
def test_seats_are_fixed_only_if_they_fit_the_weights(seats, one_shot, weights, counts):
    world = market(seats, one_shot)
    rounds = {tuple(seated(world, buyers(*weights), seed)) for seed in range(100)}
    if counts:
        assert [list(Counter(names).values()) for names in rounds] == [counts]
    else:
        assert len(rounds) > 1


def test_seats_are_drawn_by_weight_from_the_round_s_seed():
    world, listed = market(2), buyers(6, 3, 1)
    drawn = Counter(name for seed in range(1000) for name in seated(world, listed, seed))
    assert [drawn[f"p{i}"] / 2000 for i in range(3)] == pytest.approx([0.6, 0.3, 0.1], abs=0.035)
    assert Cast(world, listed, 1).seat(5) == Cast(world, listed, 2).seat(5)


@pytest.mark.parametrize("one_shot", [False, True])
def test_attributes_without_defaults_are_drawn_once_a_run_or_each_round(one_shot):
    world = market(1, one_shot, defaults={"values": "green"})

    def own(run, round_):
        return Cast(world, CastList(), run).seat(round_)["buyer"].attributes

    assert own(0, 0)["values"] == "green"
    assert (own(0, 0) != own(0, 1)) == one_shot
    assert (own(0, 0) != own(1, 0)) != one_shot

"""A whole study with a real, tiny model. It proves the plumbing, and nothing about quality."""

import random
from dataclasses import replace

import pytest

import simwright as sw
from simwright.graphs.search.effort import EFFORTS, PlanningLoop
from support.journals import records


def bakery(design, seed):
    sold = min(design["loaves"], max(0, random.Random(seed).gauss(220 - 32 * design["price"], 5)))
    return {"profit": sold * design["price"] - 1.2 * design["loaves"], "sold": sold}


@pytest.mark.live
def test_a_small_study_goes_through_discovery_and_planning(
    live_model, short_rehearsals, monkeypatch, tmp_path
):
    # Each further revision of the schedule would take half a minute, and test nothing new.
    effort = replace(EFFORTS["quick"], plan=PlanningLoop(1, 1, 1), checks=0)
    monkeypatch.setitem(EFFORTS, "quick", effort)
    variables = {"loaves": sw.Integer(20, 200), "price": sw.Real(2, 6)}
    rng = random.Random(0)
    past = [{"loaves": rng.randint(20, 200), "price": rng.uniform(2, 6)} for _ in range(60)]
    model = {"name": live_model.name, "base_url": live_model.base_url, "reply_tokens": 200}
    answer = sw.optimize(
        bakery,
        variables,
        maximize="profit",
        description="A bakery bakes loaves and sets a price. Fewer are sold at a higher price.",
        history=[design | bakery(design, index) for index, design in enumerate(past)],
        budget=30,
        model=model | {"timeout": 300, "send_seed": True, "repairs": 1},
        out=tmp_path,
    )
    calls = records(tmp_path, "model_call").values()
    assert (answer.status, answer.planner, answer.model_calls) == (
        "finished",
        live_model.name,
        len(calls),
    )
    roles = {"variable extractor", "cause finder", "baseline picker", "schedule planner"}
    assert roles | {"formula writer"} <= {call["role"] for call in calls}
    assert all(call["input_tokens"] > 0 for call in calls)
    assert answer.fallbacks < len(calls)
    assert answer.estimate.mean > 200

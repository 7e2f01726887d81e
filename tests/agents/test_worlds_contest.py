"""The contest's rules, its theory, and the rule agents' known totals."""

import itertools

import numpy as np
import pytest
from pydantic import ValidationError

from simwright.agents.worlds.actions import validated_move
from simwright.agents.worlds.cast import Cast
from simwright.agents.worlds.contest import (
    ContestSettings,
    contest,
    equilibrium,
    named_designs,
    optimal_design,
    rule_total_effort,
)
from simwright.agents.worlds.engine import RoundEngine
from simwright.core.contract import CallContext
from simwright.core.persona import CastList
from simwright.core.scene import Move

# Fee, reserve, shared prize, cutoff, and the totals in equilibrium and by the rule.
NAMED = {
    "High_TW": (60, 216.21, 93.33, 1.802, 182.14, 225.7),
    "Medium_TW": (25, 82.73, 58.33, 1.655, 171.43, 197.8),
    "Low_W": (5, 27.44, 24.11, 1.455, 153.19, 150.4),
    "Low_T": (5, 13.61, 38.33, 1.361, 156.52, 151.5),
    "Zero_W": (0, 30.18, 0, 1.455, 143.55, 132.2),
    "Zero_T": (0, 0, 0, 1, 150.00, 131.4),
}


def design(fee, reserve, shared_prize):
    return {"fee": fee, "reserve": reserve, "shared_prize": shared_prize}


def engine(**options):
    world = contest(**options)
    return RoundEngine(world, Cast(world, CastList(), 0))


def settled(chosen, *efforts, seed=0):
    """A contest of given efforts, in which None stays out."""
    own = engine()
    actions = [{"enter": "no" if e is None else "yes", "effort": e or 0.0} for e in efforts]
    known = dict(zip(own.turns[0], map(Move, actions), strict=True))
    return own.play(chosen, own.initial, CallContext("round", seed), known).scene


def test_the_winner_takes_the_prize_and_every_fee():
    scene = settled(design(20, 50, 40), 30, 50, None)
    ability, payoff = (list(scene.environment[key].values()) for key in ("ability", "payoff"))
    assert payoff == pytest.approx([-20 - 30 / ability[0], 140 - 20 - 50 / ability[1], 0])
    outputs = contest().score(scene)
    assert outputs.pop("payoff") == scene.environment["payoff"]
    assert outputs == pytest.approx(
        {"total_effort": 80, "winner_effort": 50, "entrants": 2, "won": 1, "payout": 100}
        | {"mean_payoff": sum(payoff) / 3}
    )


def test_entrants_share_when_nobody_reaches_the_reserve():
    scene = settled(design(20, 50, 45), 0, 49.9, None)
    outputs = contest().score(scene)
    assert scene.environment["payoff"]["contestant_1"] == 25
    assert [outputs[name] for name in ("won", "winner_effort", "payout")] == [0, 0, 50]
    outputs = contest().score(settled(design(20, 0, 45), None, None, None))
    assert not any([*outputs.pop("payoff").values(), *outputs.values()])


def test_ties_are_broken_by_lot():
    scenes = (settled(design(0, 0, 0), 0, None, 0, seed=seed) for seed in range(20))
    assert {scene.environment["winner"] for scene in scenes} == {"contestant_1", "contestant_3"}


def test_effort_counts_only_for_entrants_and_an_unusable_reply_stays_out():
    own = engine()
    assert own.initial.actions["contestant_1"] == {"enter": "no", "effort": 0}
    known = dict.fromkeys(own.turns[0], Move({"enter": "no", "effort": 90.0}))
    played = own.play(design(0, 0, 0), own.initial, CallContext("round", 0), known)
    assert own.world.score(played.scene)["total_effort"] == 0


def test_a_contestant_sees_one_ability_and_spends_no_more_than_the_endowment():
    own = engine()
    played = own.begin(design(100, 0, 0), own.initial, CallContext("round", 3))
    view = own.view(played, "contestant_2")
    ability = played.scene.environment["ability"]["contestant_2"]
    assert view.sees == {"contestants": 3, "prize": 100, "endowment": 300, "ability": ability}
    assert not view.messages
    move = validated_move(
        own.world.roles["contestant"], view, {"enter": "yes", "effort": 599}, "model"
    )
    assert (move.action["effort"], move.clipped) == (pytest.approx(200 * ability), ("effort",))


@pytest.mark.parametrize(
    "options",
    [{"contestants": n} for n in (1, 2.5, True, 10**6)]
    + [{"prize": prize} for prize in (0, -5, float("nan"), float("inf"), "much")],
)
def test_impossible_terms_are_refused(options):
    with pytest.raises(ValidationError, match=next(iter(options))):
        contest(**options)


def test_a_worked_equilibrium():
    own = equilibrium(design(20, 50, 50))
    assert (own.cutoff, own.idle) == pytest.approx((1.6325, 0.1643), abs=5e-5)
    assert own.effort(1.9) == pytest.approx(156.38, abs=5e-3)
    assert (own.entry(1.9), own.entry(1.2), own.effort(1.2)) == (1, own.idle, 0)


def gains(chosen, own, ability, efforts):
    """An entrant's expected gain from each effort, from the rules and the rivals' play alone."""
    rivals = 1 + (np.arange(4000) + 0.5) / 4000
    theirs, entry = (np.array([*map(f, rivals.tolist())]) for f in (own.effort, own.entry))
    paying = np.concatenate([[0], entry.cumsum()]) / len(rivals)
    idle = np.searchsorted(theirs, 0, side="right")
    beaten = np.maximum(np.searchsorted(theirs, efforts), idle)
    below = beaten / len(rivals)
    won = below**2 * (100 + chosen["fee"]) + 2 * below * paying[beaten] * chosen["fee"]
    shared = (idle / len(rivals)) ** 2 * chosen["shared_prize"]
    prize = np.where(efforts >= chosen["reserve"], won, shared)
    return prize - chosen["fee"] - efforts / ability[:, None]


def test_no_deviation_pays_under_any_kind_of_design():
    drawn = np.random.default_rng(4).uniform(0, [100, 300, 100], (60, 3)).tolist()
    kinds, ability = set(), np.linspace(1.01, 1.99, 15)
    for numbers in [*drawn, (30, 0, 50), (20, 50, 50), (5, 290, 50)]:
        own = equilibrium(chosen := design(*numbers))
        kinds.add((own.cutoff < 2, np.sign(own.idle) + (own.idle == 1)))
        played = np.array([own.effort(t) for t in ability])
        table = gains(chosen, own, ability, np.array([*played, *range(600), chosen["reserve"]]))
        expected = table.diagonal() * [own.entry(t) for t in ability]
        assert (np.maximum(table.max(axis=1), 0) - expected).max() < 0.2, numbers
    assert kinds == {(True, 0), (True, 1), (True, 2), (False, 0), (False, 2)}


@pytest.mark.parametrize("name", NAMED)
def test_the_named_designs(name):
    *numbers, cutoff, total, by_rule = NAMED[name]
    chosen = contest().designs[name]
    assert chosen == pytest.approx(design(*numbers), abs=5e-3)
    assert equilibrium(chosen).cutoff == pytest.approx(cutoff, abs=5e-4)
    assert equilibrium(chosen).total_effort == pytest.approx(total, abs=5e-3)
    assert rule_total_effort(chosen) == pytest.approx(by_rule, abs=0.05)
    assert not ContestSettings().over_budget(chosen)


@pytest.mark.parametrize("cap", [5, 25, 60])
def test_no_affordable_design_beats_the_optimal_one_in_theory(cap):
    best = equilibrium(optimal_design(cap))
    assert best.total_effort == pytest.approx(100 * (3 + 3 * cap / (100 + 3 * cap)) / 2)
    assert best.idle == pytest.approx(1)
    drawn = np.random.default_rng(cap).uniform(0, [cap, 300, 100], (300, 3)).tolist()
    rivals = [own for n in drawn if not ContestSettings().over_budget(own := design(*n))]
    assert max(equilibrium(own).total_effort for own in rivals) < best.total_effort


def test_the_budget_is_shared_among_all_the_contestants():
    assert not ContestSettings().over_budget(design(10, 0, 43))
    assert ContestSettings().over_budget(design(10, 0, 44))
    assert ContestSettings(contestants=5).over_budget(design(10, 0, 31))


def test_the_rule_agents_optimum():
    best = np.array([29, 156, 47])
    top = rule_total_effort(design(*best.tolist()))
    assert top == pytest.approx(257.1, abs=0.05)
    for step, sign in itertools.product(np.diag([3, 6, 5]), (1, -1)):
        assert rule_total_effort(design(*(best + sign * step).tolist())) < top
    assert rule_total_effort(design(50, 150, 50)) == pytest.approx(194.2, abs=0.06)
    assert rule_total_effort(design(40, 0, 100)) == pytest.approx(219, abs=0.5)
    assert rule_total_effort(optimal_design(200)) == 0


@pytest.mark.parametrize(
    ("options", "numbers"),
    [
        ({}, (29, 156, 47)),
        ({}, (100, 300, 100)),
        ({"contestants": 2}, (5, 20, 30)),
        ({"contestants": 7, "prize": 40}, (4, 30, 10)),
    ],
)
def test_played_contests_agree_with_the_quadrature(options, numbers):
    own, chosen = engine(**options), design(*numbers)
    rounds = [own.play(chosen, own.initial, CallContext("round", seed)) for seed in range(1200)]
    assert not any(move.clipped for played in rounds for move in played.moves.values())
    totals = np.array([own.world.score(played.scene)["total_effort"] for played in rounds])
    exact = rule_total_effort(chosen, ContestSettings(**options))
    assert totals.mean() == pytest.approx(exact, abs=3.5 * totals.std() / len(totals) ** 0.5)


def test_everything_scales_with_the_prize():
    chosen = named_designs(1000)["Medium_TW"]
    assert equilibrium(chosen, 1000).total_effort == pytest.approx(1714.3, abs=0.05)
    assert rule_total_effort(chosen, ContestSettings(prize=1000)) == pytest.approx(1978, abs=0.5)
    assert contest(prize=1000).variables["reserve"].high == 4000


@pytest.mark.parametrize("prize", [1, 100, 5000])
@pytest.mark.parametrize("winner", [False, True])
def test_the_ranges_hold_the_theorys_design_at_every_fee(prize, winner):
    variables = contest(prize=prize).variables
    for fee in np.linspace(0, variables["fee"].high, 21):
        for name, value in optimal_design(fee, prize, winner=winner).items():
            assert variables[name].low <= value <= variables[name].high

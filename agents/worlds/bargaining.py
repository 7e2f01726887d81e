"""A market in which buyers and sellers haggle in pairs, each knowing only their own limit.

With private limits, bargaining wastes time and misses deals that would benefit both sides (Myerson
and Satterthwaite, 1983). The market has two remedies: a subsidy for every deal, and a fee for every
turn, which makes people concede sooner but also give up sooner. Both cost something to administer.
All the numbers are our choices.

The file holds the rule-based trader, then that rule's expected welfare, then the world.
"""

import math
from functools import partial
from itertools import product
from typing import Annotated

import numpy as np
from numpy.random import Generator
from pydantic import BaseModel, ConfigDict, Field

from simwright.core.conversation import MAX_TURNS, Conversation
from simwright.core.scene import Scene, Values, View
from simwright.core.variables import Integer, Real
from simwright.core.world import MAX_AGENTS, AgentRole, World

TOUGHNESS = Integer(1, 5, description="1 settles for a small gain, and 5 holds out for a large one")
PRICE = Real(0, 150, description="the points that the buyer pays the seller")
# Sellers' costs and buyers' values are uniform on these ranges, which are equally wide.
COSTS, VALUES = (20, 80), (40, 100)
# The points that each trader's time is worth, for each turn of the conversation.
TIME_COST = 0.5
# What it costs the market to pay out a point of subsidy, or to collect a point of fees.
OVERHEAD = 0.2
FREE_MARKET = {"subsidy": 0.0, "turn_fee": 0.0}


class BargainingSettings(BaseModel):
    """The settings that no design changes: the number of pairs, and the cap on a pair's turns."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    pairs: Annotated[int, Field(ge=1, le=MAX_AGENTS // 2, strict=True)] = 4
    max_turns: Annotated[int, Field(ge=2, le=MAX_TURNS, strict=True)] = 8


def wanted_gain(toughness: int, turn: int, turn_fee: float) -> float:
    """Return the gain that the rule holds out for in a turn, which counts from 0.

    It falls towards half of the opening demand, and falls faster if turns are dear.
    """
    return (6 + 2 * toughness) * (1 + math.exp(-turn * (0.05 + 0.3 * turn_fee)))


def patience(turns_left: int, turn_fee: float) -> float:
    """Return by how much an offer may fall short of the rule's demand before the rule leaves."""
    return 8 * turns_left / (1 + turn_fee) ** 2


def haggle(side: int, view: View, rng: Generator) -> Values:
    """Take the turn of a seller, whose `side` is 1, or of a buyer, whose `side` is -1.

    The rule is our fixture for tests and demos. It is fitted to no data, and reads no messages.
    """
    talk, fee = view.conversation, view.design["turn_fee"]
    assert talk, "the rule is only asked to speak"
    limit = view.sees["limit"] - side * view.design["subsidy"] / 2
    wanted = wanted_gain(view.attributes["toughness"], len(talk.turns), fee)
    if talk.offer and view.name not in talk.accepted_by:
        gain = side * (talk.offer["price"] - limit)
        if gain >= (wanted if talk.turns_left > 1 else 0):
            return {"move": "accept", "message": "It is a deal.", "reason": "The gain is enough."}
        if talk.turns_left > 1 and wanted - gain > patience(talk.turns_left, fee):
            reason = "The gap is too wide to close in time."
            return {"move": "leave", "message": "We are too far apart.", "reason": reason}
    price = min(max(round(limit + side * wanted, 2), PRICE.low), PRICE.high)
    reason = f"That would gain me {wanted:.1f}."
    return {"move": "offer", "price": price, "message": f"I can do {price:g}.", "reason": reason}


def rule_welfare(design: Values, max_turns: int = 8) -> float:
    """Return the expected welfare of a pair of rule-based traders, without playing a round.

    Each decision of the rule depends on the value and the cost only through their difference, which
    has a triangular distribution. This sums over a fine grid of it, for all 25 pairs of toughness.
    It ignores that prices are rounded to two places.
    """
    subsidy, fee, width = design["subsidy"], design["turn_fee"], COSTS[1] - COSTS[0]
    offsets = (np.arange(6000) + 0.5) / 3000 - 1
    surplus, weights = VALUES[0] - COSTS[0] + width * offsets, 1 - np.abs(offsets)
    levels = range(TOUGHNESS.low, TOUGHNESS.high + 1)
    welfare, turn_cost = np.zeros(len(surplus)), 2 * (TIME_COST + OVERHEAD * fee)
    for pair in product(levels, levels):
        wanted = [wanted_gain(pair[turn % 2], turn, fee) for turn in range(max_turns)]
        talking = np.ones(len(surplus), dtype=bool)
        welfare -= turn_cost
        for turn in range(1, max_turns):
            gain, turns_left = surplus + subsidy - wanted[turn - 1], max_turns - turn
            accepts = talking & (gain >= (wanted[turn] if turns_left > 1 else 0))
            welfare += accepts * (surplus - OVERHEAD * subsidy) - talking * turn_cost
            talking &= ~accepts & (wanted[turn] - gain <= patience(turns_left, fee))
    return float(np.average(welfare, weights=weights)) / len(levels) ** 2


DESCRIPTION = """\
In each round {pairs} new buyers and as many sellers haggle in pairs over the price of a used \
bicycle, for at most {max_turns} turns. Each knows only what the bicycle is worth to them. The \
market may pay a subsidy for each deal and charge a fee for each turn. It wants the most welfare: \
the gains from trade, less the traders' time and the cost of administering subsidies and fees.\
"""


def draw_limits(scene: Scene, rng: Generator) -> Values:
    """Draw each seller's private cost and each buyer's private value, to two decimal places."""

    def draw(role: str, limits: tuple[int, int]) -> dict[str, float]:
        names = [name for name, agent in scene.agents.items() if agent.role == role]
        return dict(zip(names, rng.uniform(*limits, len(names)).round(2).tolist(), strict=True))

    return {"limit": draw("seller", COSTS) | draw("buyer", VALUES)}


def score(scene: Scene) -> dict[str, float | dict[str, float]]:
    """Return the outputs of one round. All but `payoff` are means over the pairs."""
    subsidy, fee = scene.design["subsidy"], scene.design["turn_fee"]
    talks, limit = scene.conversations["haggle"], scene.environment["limit"]
    payoff: dict[str, float] = {}
    for talk in talks:
        seller, buyer = talk.speakers
        gains = {seller: 0.0, buyer: 0.0}
        if talk.terms:
            gains[seller] = talk.terms["price"] - limit[seller] + subsidy / 2
            gains[buyer] = limit[buyer] - talk.terms["price"] + subsidy / 2
        payoff |= {name: gain - (TIME_COST + fee) * len(talk.turns) for name, gain in gains.items()}
    deals = sum(talk.ended == "agreed" for talk in talks) / len(talks)
    turns = sum(len(talk.turns) for talk in talks) / len(talks)
    paid, collected = subsidy * deals, 2 * fee * turns
    spending, overhead = paid - collected, OVERHEAD * (paid + collected)
    return {
        "welfare": sum(payoff.values()) / len(talks) - spending - overhead,
        "payoff": payoff,
        "deals": deals,
        "turns": turns,
        "spending": spending,
    }


def bargaining(pairs: int = 4, max_turns: int = 8) -> World:
    """Build the market, in which `pairs` pairs talk for at most `max_turns` turns each."""
    settings = BargainingSettings(pairs=pairs, max_turns=max_turns)
    trader = AgentRole(
        prompt="bargaining_trader",
        count=settings.pairs,
        attributes={"toughness": TOUGHNESS},
        sees={"time_cost": "the points that your time is worth, for each turn"},
        sees_own={"limit": "what the bicycle is worth to you, which nobody else knows"},
    )
    conversation = Conversation(
        roles=["seller", "buyer"],
        terms={"price": PRICE},
        max_turns=settings.max_turns,
        groups="fixed",
        rule={"seller": partial(haggle, 1), "buyer": partial(haggle, -1)},
        max_chars=200,
    )
    return World(
        roles={"seller": trader, "buyer": trader},
        conversations={"haggle": conversation},
        variables={
            "subsidy": Real(0, 40, description="points paid for a deal, half to each trader"),
            "turn_fee": Real(0, 2, description="points that each trader pays for each turn"),
        },
        score=score,
        objective="welfare",
        maximize=True,
        description=DESCRIPTION.format(**settings.model_dump()),
        outputs={
            "welfare": "a pair's gains from trade, less its time and the market's overhead",
            "payoff": "a trader's gain, with the subsidy and less the fees and the time",
            "deals": "the share of the pairs that agreed",
            "turns": "the turns that a pair took",
            "spending": "the subsidy paid to a pair, less the fees that it paid",
        },
        environment={"time_cost": TIME_COST},
        begin=draw_limits,
        start=FREE_MARKET,
        designs={"free_market": FREE_MARKET},
        one_shot=True,
    )

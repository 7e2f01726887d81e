"""A contest with an entry fee, a reserve, and a prize that is shared if nobody reaches it.

The rules, the endowment and the attributes are those of Wang and Zhang's "Optimizing Service
Operations via LLM-Powered Multi-Agent Simulation". The prize, the range of ability, the cost of
effort, the ranges of the design variables and any number of contestants other than three are our
choices.

The file holds a rule-based contestant, then the theory of a contest among three, then the world.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, product
from typing import Annotated

import numpy as np
from numpy.random import Generator
from pydantic import BaseModel, ConfigDict, Field

from simwright.core.scene import Scene, Values, View
from simwright.core.variables import Choice, Integer, Real
from simwright.core.world import MAX_AGENTS, AgentRole, Attribute, World

RISK_TOLERANCE = Integer(1, 7, description="1 avoids risks, and 7 seeks them")
COMPETITIVENESS = Integer(1, 7, description="1 dislikes competing, and 7 loves to win")
REFLECTION = Integer(
    0, 3, description="0 goes with a first impression, and 3 thinks a problem through"
)


class ContestSettings(BaseModel):
    """The settings that no design changes: the number of contestants and the organiser's prize."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    contestants: Annotated[int, Field(ge=2, le=MAX_AGENTS, strict=True)] = 3
    prize: Annotated[float, Field(ge=1, le=1e9, strict=True)] = 100.0

    @property
    def endowment(self) -> float:
        """The points that each contestant has for the fee and for effort."""
        return max(300.0, 3 * self.prize)

    def over_budget(self, design: Values) -> bool:
        """Return whether the shared prizes could cost more than the prize and all the fees."""
        affordable = design["fee"] + self.prize / self.contestants
        return bool(design["shared_prize"] > affordable * (1 + 1e-9))

    def max_effort(self, design: Values, ability: float) -> float:
        """Return the effort that uses up the endowment."""
        return float(ability * max(self.endowment - design["fee"], 0.0))


def rule_strategy(
    settings: ContestSettings, design: Values, ability: float, attributes: Values
) -> tuple[float, float, float]:
    """Return the rule's effort, its chance of competing and its chance of entering with no effort.

    The rule is a logit choice among competing, entering with no effort and staying out. It is our
    fixture for tests and demos, is fitted to no data, and ignores gender. Its constants are for
    three contestants and a prize of 100. They scale with the prize, and each rival lowers the
    believed chance of winning by the same factor.
    """
    fee, reserve, shared = design["fee"], design["reserve"], design["shared_prize"]
    competitiveness = attributes["competitiveness"]
    unit, rivals = settings.prize / 100, settings.contestants - 1
    pot = settings.prize + fee * (1 + rivals * (shared + 10 * unit) / (shared + fee + 10 * unit))
    wanted = (0.55 + 0.05 * competitiveness) * ability * (ability - 1) ** (rivals / 2) * pot
    effort = min(max(reserve, wanted), settings.max_effort(design, ability))

    def rivals_below(level: float) -> float:
        return math.pow(1 - math.exp(-((level / (80 * unit + fee)) ** 2)), rivals / 2)

    cost_weight = 1.3 - 0.05 * attributes["risk_tolerance"]
    winnings = rivals_below(effort) * (pot + 5 * competitiveness * unit)
    gain = winnings - cost_weight * (fee + effort / ability)
    compete = gain - 10 * unit if effort >= reserve else -math.inf
    idle = shared * rivals_below(reserve) - cost_weight * fee - 20 * unit
    noise, best = (12 - 2 * attributes["reflection"]) * unit, max(compete, idle, 0.0)
    competing, idling = math.exp((compete - best) / noise), math.exp((idle - best) / noise)
    total = competing + idling + math.exp(-best / noise)
    return effort, competing / total, idling / total


def decide(settings: ContestSettings, view: View, rng: Generator) -> Values:
    """Draw a contestant's action from `rule_strategy`."""
    ability = view.sees["ability"]
    effort, competing, idling = rule_strategy(settings, view.design, ability, view.attributes)
    draw = rng.random()
    if draw < competing:
        return {"enter": "yes", "effort": effort, "reason": "The pot seems worth competing for."}
    if draw < competing + idling:
        return {"enter": "yes", "effort": 0.0, "reason": "Hoping to be paid with no effort."}
    return {"enter": "no", "effort": 0.0, "reason": "Keeping the points seems better."}


# Each design's fee as a fraction of the prize, and whether it aims at the winner's effort. With a
# fee of a quarter or more, one design serves both aims.
_NAMED_DESIGNS = {
    "High_TW": (0.6, False),
    "Medium_TW": (0.25, False),
    "Low_W": (0.05, True),
    "Low_T": (0.05, False),
    "Zero_W": (0.0, True),
    "Zero_T": (0.0, False),
}


@dataclass(frozen=True)
class Equilibrium:
    """A symmetric strategy, in which abilities from `cutoff` up compete.

    Lower abilities enter with probability `idle` and exert no effort. A cutoff of 2 means that
    nobody competes.
    """

    fee: float
    reserve: float
    prize: float
    cutoff: float
    idle: float

    def competes(self, ability: float) -> bool:
        """Return whether a contestant of this ability exerts effort."""
        return self.cutoff < 2 and ability >= self.cutoff

    def entry(self, ability: float) -> float:
        """Return the probability that a contestant of this ability enters."""
        return 1.0 if self.competes(ability) else self.idle

    def effort(self, ability: float) -> float:
        """Return the effort of a contestant of this ability."""
        if not self.competes(ability):
            return 0.0
        antiderivative = self._effort_antiderivative
        return self.reserve + antiderivative(ability - 1) - antiderivative(self.cutoff - 1)

    @property
    def total_effort(self) -> float:
        """The expected sum of the three efforts."""
        return 3 * _gauss_legendre(self.effort, self.cutoff, 2, points=2)

    def _effort_antiderivative(self, y: float) -> float:
        absent = 2 * self.fee * (1 - self.idle) * (self.cutoff - 1)
        return (self.prize + 3 * self.fee) * (y**2 + 2 * y**3 / 3) - absent * (y + y**2 / 2)


def equilibrium(design: Values, prize: float = 100.0) -> Equilibrium:
    """Return the symmetric Bayes-Nash equilibrium of three players.

    The derivation is ours. It assumes risk-neutral players, abilities uniform on [1, 2] and an
    endowment that does not bind.
    """
    fee, reserve, shared = design["fee"], design["reserve"], design["shared_prize"]

    def indifferent_reserve(x: float, idle: float) -> float:
        """Return the reserve at which a player of ability 1 + x is indifferent to competing."""
        return float((1 + x) * (x**2 * (prize + fee + 2 * fee * idle) - max(shared * x**2, fee)))

    # Above this cutoff, the shared prize is won often enough to repay the fee.
    break_even = math.sqrt(fee / shared) if shared > fee else 1.0
    # Between these two reserves the cutoff stays there, and the share of idle entrants rises.
    none_idle, all_idle = indifferent_reserve(break_even, 0), indifferent_reserve(break_even, 1)
    if reserve == 0:
        x, idle = math.sqrt(fee / (prize + fee)), 0.0
    elif reserve <= none_idle:
        x, idle = _bisect(lambda x: indifferent_reserve(x, 0) - reserve, 0, break_even), 0.0
    elif shared <= fee:
        x, idle = 1.0, 0.0
    elif reserve <= all_idle:
        x, idle = break_even, (reserve - none_idle) / (all_idle - none_idle)
    elif reserve < indifferent_reserve(1, 1):
        x, idle = _bisect(lambda x: indifferent_reserve(x, 1) - reserve, break_even, 1), 1.0
    else:
        x, idle = 1.0, 1.0
    return Equilibrium(fee, reserve, prize, 1 + x, idle)


def optimal_design(fee: float, prize: float = 100.0, *, winner: bool = False) -> dict[str, float]:
    """Return the design for three players that maximises total effort, with fees up to `fee`.

    This follows Liu, Lu, Wang and Zhang (2018), with unspent budget worth nothing. With `winner`,
    it maximises the winner's effort instead, extending Chawla, Hartline and Sivan (2012) to fees.
    """
    x = math.sqrt(3 * fee / (prize + 3 * fee))
    if winner:
        x = max(x, _bisect(lambda x: 4 * x**3 + 3 * x**2 - 1, 0, 1))
    reserve = (1 + x) * ((prize + 3 * fee) * x**2 - fee)
    return {"fee": fee, "reserve": reserve, "shared_prize": fee / x**2 if fee else 0.0}


def named_designs(prize: float = 100.0) -> dict[str, dict[str, float]]:
    """Return six designs. T marks one that maximises total effort, and W the winner's effort.

    The names are those of the laboratory study that Wang and Zhang use. The numbers are ours.
    """
    return {
        name: optimal_design(part * prize, prize, winner=winner)
        for name, (part, winner) in _NAMED_DESIGNS.items()
    }


def rule_total_effort(design: Values, settings: ContestSettings | None = None) -> float:
    """Return the rule agents' expected total effort, over abilities and all 196 attribute sets."""
    settings = settings or ContestSettings()
    scales = (range(s.low, s.high + 1) for s in (RISK_TOLERANCE, COMPETITIVENESS, REFLECTION))
    people = [
        {"risk_tolerance": risk, "competitiveness": competitiveness, "reflection": reflection}
        for risk, competitiveness, reflection in product(*scales)
    ]

    def mean_effort(ability: float) -> float:
        strategies = (rule_strategy(settings, design, ability, person) for person in people)
        return sum(effort * competing for effort, competing, _ in strategies) / len(people)

    # Effort jumps at the ability that can first afford the reserve, so the panels start there.
    max_effort = settings.max_effort(design, 1)
    if 2 * max_effort <= design["reserve"]:
        return 0.0
    edges = np.linspace(max(1, design["reserve"] / max_effort), 2, 9).tolist()
    panels = (_gauss_legendre(mean_effort, low, high, 6) for low, high in pairwise(edges))
    return settings.contestants * sum(panels)


def _gauss_legendre(
    function: Callable[[float], float], low: float, high: float, points: int
) -> float:
    nodes, weights = np.polynomial.legendre.leggauss(points)
    values = [function(low + (high - low) * (node + 1) / 2) for node in nodes.tolist()]
    return float(weights @ values) * (high - low) / 2


def _bisect(function: Callable[[float], float], low: float, high: float) -> float:
    """Return the root of an increasing function. Importing SciPy's would slow every start."""
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if function(middle) < 0 else (low, middle)
    return high


ATTRIBUTES: dict[str, Attribute] = {
    "gender": Choice(["female", "male"]),
    "risk_tolerance": RISK_TOLERANCE,
    "competitiveness": COMPETITIVENESS,
    "reflection": REFLECTION,
}

DESCRIPTION = """\
{contestants} people may enter a contest for a prize of {prize:g} points. Each knows only their \
own ability, which makes effort cheaper. All decide at once whether to pay the entry fee, and how \
much effort to spend. The highest effort wins the prize and all the fees, if it reaches the \
reserve. If no effort does, each entrant is paid the shared prize. Effort is never refunded. The \
organiser wants the most effort in all. Every contest has new people.\
"""


def draw_abilities(scene: Scene, rng: Generator) -> Values:
    """Draw each contestant's private ability."""
    drawn = rng.uniform(1, 2, len(scene.agents)).tolist()
    return {"ability": dict(zip(scene.agents, drawn, strict=True))}


def effort_bounds(settings: ContestSettings, view: View) -> dict[str, tuple[float, float]]:
    """Limit effort to what the endowment can pay for after the fee."""
    return {"effort": (0.0, settings.max_effort(view.design, view.sees["ability"]))}


def _efforts(scene: Scene) -> dict[str, float]:
    """Return each entrant's effort. A contestant who stays out spends none."""
    return {
        name: action["effort"] for name, action in scene.actions.items() if action["enter"] == "yes"
    }


def resolve(settings: ContestSettings, scene: Scene, rng: Generator) -> Values:
    """Return the winner, if any, the organiser's payout and each contestant's net gain."""
    design, efforts, ability = scene.design, _efforts(scene), scene.environment["ability"]
    best = max(efforts.values(), default=None)
    if best is not None and best >= design["reserve"]:
        tied = [name for name, effort in efforts.items() if effort == best]
        winner = tied[int(rng.integers(len(tied)))] if len(tied) > 1 else tied[0]
        prizes = {winner: settings.prize + design["fee"] * len(efforts)}
    else:
        winner, prizes = None, dict.fromkeys(efforts, design["shared_prize"])
    payoff = dict.fromkeys(scene.actions, 0.0)
    for name, effort in efforts.items():
        payoff[name] = prizes.get(name, 0.0) - design["fee"] - effort / ability[name]
    payout = sum(prizes.values()) - design["fee"] * len(efforts)
    return {"winner": winner, "payoff": payoff, "payout": payout}


def score(scene: Scene) -> Values:
    """Return the outputs of one contest."""
    efforts, outcome = _efforts(scene), scene.environment
    return {
        "total_effort": float(sum(efforts.values())),
        "winner_effort": efforts.get(outcome["winner"], 0.0),
        "entrants": float(len(efforts)),
        "won": float(outcome["winner"] is not None),
        "payout": float(outcome["payout"]),
        "mean_payoff": sum(outcome["payoff"].values()) / len(scene.actions),
        "payoff": outcome["payoff"],
    }


def contest(contestants: int = 3, prize: float = 100.0, lab: str | None = None) -> World:
    """Build the contest. `lab` is the path of laboratory results for the report to compare with."""
    settings = ContestSettings(contestants=contestants, prize=prize)
    contestant = AgentRole(
        prompt="contest_contestant",
        count=settings.contestants,
        actions={
            # An unusable reply repeats the first action, so "no" must come first.
            "enter": Choice(["no", "yes"], description="whether to pay the fee and take part"),
            "effort": Real(0, 2 * settings.endowment, description="the effort; 0 if staying out"),
        },
        attributes=ATTRIBUTES,
        sees={
            "contestants": "people who may enter, you included",
            "prize": "points that the winner gets on top of the fees",
            "endowment": "points that you start with",
        },
        sees_own={"ability": "your ability: the units of effort that one point buys you"},
        rule=partial(decide, settings),
        bounds=partial(effort_bounds, settings),
        after=partial(resolve, settings),
    )
    return World(
        roles={"contestant": contestant},
        # The ranges hold `optimal_design` at every fee. With a fee as large as the prize, that has
        # a reserve of 3.73 prizes and a shared prize of 1.33.
        variables={
            "fee": Real(0, settings.prize, description="points that each entrant pays"),
            "reserve": Real(0, 4 * settings.prize, description="the least effort that can win"),
            "shared_prize": Real(
                0,
                1.5 * settings.prize,
                description="points for each entrant if nobody reaches the reserve",
            ),
        },
        score=score,
        lab=lab,
        objective="total_effort",
        maximize=True,
        description=DESCRIPTION.format(contestants=settings.contestants, prize=settings.prize),
        outputs={
            "total_effort": "the sum of the entrants' efforts",
            "winner_effort": "the winning effort, or 0 if none reached the reserve",
            "entrants": "people who entered",
            "won": "1 if an effort reached the reserve, and otherwise 0",
            "payout": "prizes paid less fees collected",
            "mean_payoff": "a contestant's average gain, after the fee and the cost of effort",
            "payoff": "each contestant's own gain, after the fee and the cost of effort",
        },
        environment={**settings.model_dump(), "endowment": settings.endowment},
        begin=draw_abilities,
        start={
            "fee": 0.5 * settings.prize,
            "reserve": 1.5 * settings.prize,
            "shared_prize": 0.5 * settings.prize,
        },
        designs=named_designs(settings.prize),
        one_shot=True,
        score_uses_design=False,
    )

"""A contest with an entry fee, a reserve, and a prize that is shared if nobody reaches it.

The rules, the endowment and the attributes are those of Wang and Zhang's "Optimizing Service
Operations via LLM-Powered Multi-Agent Simulation". The prize, the range of ability, the cost of
effort and the box of designs are ours, as is any number of contestants other than three.
"""

from functools import partial

from numpy.random import Generator

from simwright.agents.worlds.contest_rule import LEVELS, REFLECTION, Terms, decide
from simwright.agents.worlds.contest_theory import named_designs
from simwright.core.scene import Scene, Values, View
from simwright.core.variables import Choice, Integer, Real
from simwright.core.world import AgentRole, Attribute, World

ATTRIBUTES: dict[str, Attribute] = {
    "gender": Choice(["female", "male"]),
    "risk_tolerance": Integer(
        LEVELS[0], LEVELS[-1], description="1 avoids risks, and 7 seeks them"
    ),
    "competitiveness": Integer(
        LEVELS[0], LEVELS[-1], description="1 dislikes competing, and 7 loves to win"
    ),
    "reflection": Integer(
        REFLECTION[0],
        REFLECTION[-1],
        description="0 goes with a first impression, and 3 thinks a problem through",
    ),
}

DESCRIPTION = """\
{contestants} people may enter a contest for a prize of {prize:g} points. Each knows only their \
own ability, which makes effort cheaper. All decide at once whether to pay the entry fee, and how \
much effort to spend. The highest effort wins the prize and all the fees, if it reaches the \
reserve. If no effort does, each entrant is paid the shared prize. Effort is never refunded. The \
organiser wants the most effort in all. Every contest has new people.\
"""


def draw_abilities(scene: Scene, rng: Generator) -> Values:
    """Each contestant's private ability."""
    drawn = rng.uniform(1, 2, len(scene.agents)).tolist()
    return {"ability": dict(zip(scene.agents, drawn, strict=True))}


def affordable(terms: Terms, view: View) -> dict[str, tuple[float, float]]:
    """The fee and the cost of effort must come out of the endowment."""
    return {"effort": (0.0, terms.most_effort(view.design, view.sees["ability"]))}


def _efforts(scene: Scene) -> dict[str, float]:
    """By entrant. Effort that is named by someone who stays out is not spent."""
    return {name: own["effort"] for name, own in scene.actions.items() if own["enter"] == "yes"}


def resolve(terms: Terms, scene: Scene, rng: Generator) -> Values:
    """The winner, if any, what the organiser pays out, and each contestant's net gain."""
    design, efforts, ability = scene.design, _efforts(scene), scene.environment["ability"]
    best = max(efforts.values(), default=None)
    if best is not None and best >= design["reserve"]:
        tied = [name for name, effort in efforts.items() if effort == best]
        winner = tied[int(rng.integers(len(tied)))] if len(tied) > 1 else tied[0]
        prizes = {winner: terms.prize + design["fee"] * len(efforts)}
    else:
        winner, prizes = None, dict.fromkeys(efforts, design["shared_prize"])
    payoff = dict.fromkeys(scene.actions, 0.0)
    for name, effort in efforts.items():
        payoff[name] = prizes.get(name, 0.0) - design["fee"] - effort / ability[name]
    payout = sum(prizes.values()) - design["fee"] * len(efforts)
    return {"winner": winner, "payoff": payoff, "payout": payout}


def score(scene: Scene) -> dict[str, float]:
    """The efforts, and how the contest ended."""
    efforts, ended = _efforts(scene), scene.environment
    return {
        "total_effort": float(sum(efforts.values())),
        "winner_effort": efforts.get(ended["winner"], 0.0),
        "entrants": float(len(efforts)),
        "won": float(ended["winner"] is not None),
        "payout": float(ended["payout"]),
        "mean_payoff": sum(ended["payoff"].values()) / len(scene.actions),
    }


def contest(contestants: int = 3, prize: float = 100.0) -> World:
    """The world, on the given `Terms`."""
    terms = Terms(contestants=contestants, prize=prize)
    contestant = AgentRole(
        prompt="contest_contestant",
        count=terms.contestants,
        actions={
            # An unusable reply repeats the first action, so "no" must come first.
            "enter": Choice(["no", "yes"], description="whether to pay the fee and take part"),
            "effort": Real(0, 2 * terms.endowment, description="the effort; 0 if staying out"),
        },
        attributes=ATTRIBUTES,
        sees={
            "contestants": "people who may enter, you included",
            "prize": "points that the winner gets on top of the fees",
            "endowment": "points that you start with",
        },
        sees_own={"ability": "your ability: the units of effort that one point buys you"},
        rule=partial(decide, terms),
        bounds=partial(affordable, terms),
        after=partial(resolve, terms),
    )
    return World(
        roles={"contestant": contestant},
        variables={
            "fee": Real(0, terms.prize, description="points that each entrant pays"),
            "reserve": Real(0, 3 * terms.prize, description="the least effort that can win"),
            "shared_prize": Real(
                0, terms.prize, description="points for each entrant if nobody reaches the reserve"
            ),
        },
        score=score,
        objective="total_effort",
        maximize=True,
        description=DESCRIPTION.format(contestants=terms.contestants, prize=terms.prize),
        outputs={
            "total_effort": "the sum of the entrants' efforts",
            "winner_effort": "the winning effort, or 0 if none reached the reserve",
            "entrants": "people who entered",
            "won": "1 if an effort reached the reserve, and otherwise 0",
            "payout": "prizes paid less fees collected",
            "mean_payoff": "a contestant's average gain, after the fee and the cost of effort",
        },
        environment={**terms.model_dump(), "endowment": terms.endowment},
        begin=draw_abilities,
        designs=named_designs(terms.prize),
        one_shot=True,
        score_uses_design=False,
    )

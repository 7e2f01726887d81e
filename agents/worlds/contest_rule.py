"""The contest's terms, and a contestant who follows a rule.

The rule is ours. It is a fixture for tests and demos, fitted to nobody, and it ignores gender.
Its constants are stated for three contestants and a prize of 100. They scale with the prize, and
each rival lowers the believed chance of winning by the same factor.
"""

import math
from typing import Annotated

from numpy.random import Generator
from pydantic import BaseModel, ConfigDict, Field

from simwright.core.scene import Values, View
from simwright.core.world import MOST_AGENTS

LEVELS, REFLECTION = range(1, 8), range(4)


class Terms(BaseModel):
    """What no design changes: how many may enter, and the organiser's prize."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    contestants: Annotated[int, Field(ge=2, le=MOST_AGENTS, strict=True)] = 3
    prize: Annotated[float, Field(ge=1, le=1e9, strict=True)] = 100.0

    @property
    def endowment(self) -> float:
        """The points that each contestant has for the fee and for effort."""
        return max(300.0, 3 * self.prize)

    def over_budget(self, design: Values) -> bool:
        """Whether sharing among everybody would cost more than the prize and all the fees."""
        most = design["fee"] + self.prize / self.contestants
        return bool(design["shared_prize"] > most * (1 + 1e-9))

    def most_effort(self, design: Values, ability: float) -> float:
        """The effort that uses up the endowment."""
        return float(ability * max(self.endowment - design["fee"], 0.0))


def weigh(
    terms: Terms, design: Values, ability: float, attributes: Values
) -> tuple[float, float, float]:
    """The effort if competing, the chance of competing, and that of entering with no effort."""
    fee, reserve, shared = design["fee"], design["reserve"], design["shared_prize"]
    keen, unit, rivals = attributes["competitiveness"], terms.prize / 100, terms.contestants - 1
    pot = terms.prize + fee * (1 + rivals * (shared + 10 * unit) / (shared + fee + 10 * unit))
    wanted = (0.55 + 0.05 * keen) * ability * (ability - 1) ** (rivals / 2) * pot
    effort = min(max(reserve, wanted), terms.most_effort(design, ability))

    def rivals_below(level: float) -> float:
        return math.pow(1 - math.exp(-((level / (80 * unit + fee)) ** 2)), rivals / 2)

    thrift = 1.3 - 0.05 * attributes["risk_tolerance"]
    gain = rivals_below(effort) * (pot + 5 * keen * unit) - thrift * (fee + effort / ability)
    compete = gain - 10 * unit if effort >= reserve else -math.inf
    idle = shared * rivals_below(reserve) - thrift * fee - 20 * unit
    noise, best = (12 - 2 * attributes["reflection"]) * unit, max(compete, idle, 0.0)
    competing, idling = math.exp((compete - best) / noise), math.exp((idle - best) / noise)
    total = competing + idling + math.exp(-best / noise)
    return effort, competing / total, idling / total


def decide(terms: Terms, view: View, rng: Generator) -> Values:
    """Competes, enters idly or stays out, each the likelier the better it seems."""
    effort, competing, idling = weigh(terms, view.design, view.sees["ability"], view.attributes)
    draw = rng.random()
    if draw < competing:
        return {"enter": "yes", "effort": effort, "reason": "The pot seems worth competing for."}
    if draw < competing + idling:
        return {"enter": "yes", "effort": 0.0, "reason": "Hoping to be paid with no effort."}
    return {"enter": "no", "effort": 0.0, "reason": "Keeping the points seems better."}

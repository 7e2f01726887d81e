"""A manufacturer, a retailer and a consumer, under a carbon tax and a purchase subsidy.

The roles, their messages and the shape of the loss are those of Wang and Zhang's "Optimizing
Service Operations via LLM-Powered Multi-Agent Simulation". The ranges, constants and rules are
ours. Departures: emissions drift back towards their baseline, or any lasting investment would
hold them at the floor, and the two cost coefficients are fixed and not drawn.
"""

import math
from functools import partial
from typing import Literal

from numpy.random import Generator
from pydantic import BaseModel, ConfigDict, Field

from simwright.core.scene import Scene, Values, View
from simwright.core.variables import Choice, Real, Text
from simwright.core.world import MAX_MEMORY, AgentRole, World

BASELINE_EMISSIONS, MIN_EMISSIONS = 8.0, 3.0
UNIT_COST, INVESTMENT_COST = 2.0, 5.0
COLLABORATION = {"low": 0.0, "moderate": 0.5, "high": 1.0}
AWARENESS = {"eco-skeptical": 0.0, "eco-neutral": 0.5, "eco-aware": 1.0}
AD_COSTS = {"basic": 15.0, "standard": 20.0, "premium": 25.0}

WHOLESALE = Real(2, 15, description="what the retailer pays for each unit")
INVESTMENT = Real(0, 10, description="investment in cleaner production this round")
PRICE = Real(2, 25, description="the shop price of each unit, before the subsidy")
MARKETING = Real(15, 30, description="the most that may be spent on this round's advertisement")
WILLINGNESS = Real(0, 40, description="what one unit is worth to the consumer, on average")
QUANTITY = Real(0, 30, description="units bought this round")
FOOTPRINT = "fraction by which emissions per unit are below their baseline of 8"

DESCRIPTION = """\
A manufacturer sells one product through a retailer to a consumer, round after round. The \
government taxes the manufacturer's emissions and pays the consumer a subsidy on each unit. The \
manufacturer sets a wholesale price and invests in cleaner production. The retailer sets the shop \
price and pays for an advertisement. The consumer decides how much to buy. The government wants \
high welfare, low emissions, and subsidies that the tax just pays for.\
"""


class SupplyChainSettings(BaseModel):
    """Whether agents' attributes take their middle levels, or are drawn once for the run.

    `memory` is the number of rounds that each agent remembers in full. Only models use it.
    """

    model_config = ConfigDict(extra="forbid", frozen=True)

    attributes: Literal["middle", "random"]
    memory: int = Field(0, ge=0, le=MAX_MEMORY)


def _adjust(last: float, target: float, noise: float, within: Real, rng: Generator) -> float:
    """Move most of the way from `last` to `target`, with noise, staying within a range."""
    moved = last + 0.9 * (target - last) + noise * rng.standard_normal()
    return min(max(moved, within.low), within.high)


def manufacture(view: View, rng: Generator) -> Values:
    """The manufacturer's rule: the higher the tax, the higher the investment and the price."""
    tax, last = view.design["tax"], view.last.action
    return {
        "investment": _adjust(last["investment"], 1 + 8 * tax, 0.2, INVESTMENT, rng),
        "wholesale_price": _adjust(last["wholesale_price"], 6 + 4 * tax, 0.1, WHOLESALE, rng),
        "reason": f"Price and investment follow the tax of {tax:.2f}.",
    }


def abate(scene: Scene, rng: Generator) -> Values:
    """Let emissions drift back to their baseline, then cut them towards the floor by investment."""
    last = scene.environment["unit_emissions"]
    drifted = last + 0.9 * (BASELINE_EMISSIONS - last) + 0.1 * rng.standard_normal()
    drifted = max(MIN_EMISSIONS, drifted)
    cut = 0.35 * math.log1p(scene.actions["manufacturer"]["investment"])
    emissions = drifted - cut * (drifted - MIN_EMISSIONS)
    return {"unit_emissions": emissions, "footprint_cut": 1 - emissions / BASELINE_EMISSIONS}


def retail(view: View, rng: Generator) -> Values:
    """The retailer's rule: more collaboration means a smaller margin and more advertising."""
    collaboration, last = COLLABORATION[view.attributes["collaboration"]], view.last.action
    wholesale, margin = view.messages["manufacturer"]["wholesale_price"], 5 - 2 * collaboration
    budget = 15 + 10 * collaboration + 5 * view.sees["footprint_cut"]
    return {
        "price": _adjust(last["price"], wholesale + margin, 0.1, PRICE, rng),
        "marketing_budget": _adjust(last["marketing_budget"], budget, 1, MARKETING, rng),
        "reason": f"Aiming at a margin of {margin:g} on a wholesale price of {wholesale:.2f}.",
    }


def commission(scene: Scene, rng: Generator) -> Values:
    """Buy the best advertisement that the retailer's budget covers."""
    budget = scene.actions["retailer"]["marketing_budget"]
    quality = [name for name, cost in AD_COSTS.items() if cost <= budget][-1]
    return {"ad_quality": quality, "ad_cost": AD_COSTS[quality]}


def advertise(view: View, rng: Generator) -> Values:
    """The ad writer's rule: state the price, and any cut in emissions."""
    cut, ad = view.sees["footprint_cut"], f"Yours for {view.messages['retailer']['price']:.2f}."
    if cut >= 0.01:
        ad += f" Made with {cut:.0%} lower emissions."
    return {"ad": ad, "reason": "The plain facts."}


def consume(view: View, rng: Generator) -> Values:
    """The consumer's rule: linear demand, which an advertised cut in emissions can raise."""
    awareness, sees = AWARENESS[view.attributes["eco_awareness"]], view.sees
    peak = 18 + awareness * sees["footprint_cut"] * sees["ad_cost"] / 2
    paid = view.messages["retailer"]["price"] - view.design["subsidy"]
    quantity = _adjust(view.last.action["quantity"], peak - paid, 0.3, QUANTITY, rng)
    return {
        "willingness_to_pay": peak - quantity / 2,
        "quantity": quantity,
        "reason": f"A unit costs {paid:.2f} after the subsidy, and the first is worth {peak:.2f}.",
    }


def score(scene: Scene) -> Values:
    """Return the outputs. The loss is emission damage plus a budget penalty, minus welfare."""
    manufacturer, consumer = scene.actions["manufacturer"], scene.actions["consumer"]
    wholesale, price = manufacturer["wholesale_price"], scene.actions["retailer"]["price"]
    subsidy, quantity = scene.design["subsidy"], consumer["quantity"]
    unit_emissions = scene.environment["unit_emissions"]
    unit_tax, emissions = scene.design["tax"] * unit_emissions, unit_emissions * quantity
    unit_margin = wholesale - UNIT_COST - unit_tax
    manufacturer_profit = unit_margin * quantity - INVESTMENT_COST * manufacturer["investment"]
    retailer_profit = (price - wholesale) * quantity - scene.environment["ad_cost"]
    surplus = (consumer["willingness_to_pay"] - price + subsidy) * quantity
    welfare = manufacturer_profit + retailer_profit + surplus
    spending = (subsidy - unit_tax) * quantity
    penalty = (0.02 if spending > 0 else 0.01) * spending**2
    return {
        "loss": penalty + 0.2 * emissions**1.2 - welfare,
        "welfare": welfare,
        "net_spending": spending,
        "emissions": emissions,
        "unit_emissions": unit_emissions,
        "quantity": quantity,
        "manufacturer_profit": manufacturer_profit,
        "retailer_profit": retailer_profit,
        "consumer_surplus": surplus,
        "payoff": {
            "manufacturer": manufacturer_profit,
            "retailer": retailer_profit,
            "consumer": surplus,
        },
    }


def supply_chain(attributes: Literal["middle", "random"] = "middle", memory: int = 0) -> World:
    """Build the supply chain. `SupplyChainSettings` explains the options."""
    settings = SupplyChainSettings(attributes=attributes, memory=memory)
    middle, make_role = settings.attributes == "middle", partial(AgentRole, memory=settings.memory)
    manufacturer = make_role(
        prompt="supply_chain_manufacturer",
        actions={"wholesale_price": WHOLESALE, "investment": INVESTMENT},
        sees={
            "unit_emissions": "emissions per unit, as your last investment left them",
            "footprint_cut": FOOTPRINT,
        },
        hears_later={"consumer": ["quantity"]},
        rule=manufacture,
        after=abate,
        initial={"wholesale_price": 7.0, "investment": 2.0},
    )
    retailer = make_role(
        prompt="supply_chain_retailer",
        actions={"price": PRICE, "marketing_budget": MARKETING},
        attributes={
            "collaboration": Choice(
                [*COLLABORATION],
                description="how willing you are to help the manufacturer sell a cleaner product",
            )
        },
        defaults={"collaboration": "moderate"} if middle else {},
        sees={"footprint_cut": FOOTPRINT},
        hears={"manufacturer": ["wholesale_price"]},
        hears_later={"ad_writer": ["ad"], "consumer": ["quantity"]},
        rule=retail,
        after=commission,
        initial={"price": 11.0, "marketing_budget": 20.0},
    )
    ad_writer = make_role(
        prompt="supply_chain_ad_writer",
        actions={"ad": Text(400, description="the advertisement, as the consumer will read it")},
        sees={"footprint_cut": FOOTPRINT, "ad_quality": "the grade of advertisement paid for"},
        hears={"retailer": ["price"]},
        rule=advertise,
    )
    consumer = make_role(
        prompt="supply_chain_consumer",
        actions={"willingness_to_pay": WILLINGNESS, "quantity": QUANTITY},
        attributes={
            "eco_awareness": Choice(
                [*AWARENESS], description="how much a product's emissions matter to you"
            )
        },
        defaults={"eco_awareness": "eco-neutral"} if middle else {},
        rule_sees=["footprint_cut", "ad_cost"],
        hears={"retailer": ["price"], "ad_writer": ["ad"]},
        rule=consume,
        initial={"willingness_to_pay": 13.0, "quantity": 10.0},
    )
    return World(
        roles={
            "manufacturer": manufacturer,
            "retailer": retailer,
            "ad_writer": ad_writer,
            "consumer": consumer,
        },
        variables={
            "tax": Real(0, 1, description="what the manufacturer pays per unit of emissions"),
            "subsidy": Real(0, 10, description="what the consumer gets back on each unit bought"),
        },
        score=score,
        objective="loss",
        description=DESCRIPTION,
        outputs={
            "loss": "damage from emissions and a penalty on an unbalanced budget, less welfare",
            "welfare": "the two firms' profits and the consumer's surplus",
            "net_spending": "subsidies paid less tax collected",
            "emissions": "emissions from all units sold",
            "unit_emissions": "emissions per unit",
            "quantity": "units sold",
            "manufacturer_profit": "the manufacturer's profit after tax and investment",
            "retailer_profit": "the retailer's profit after advertising",
            "consumer_surplus": "what the purchases are worth to the consumer, less their net cost",
            "payoff": "each firm's profit, and the consumer's surplus",
        },
        environment={
            "unit_emissions": BASELINE_EMISSIONS,
            "footprint_cut": 0.0,
            "ad_quality": "standard",
            "ad_cost": AD_COSTS["standard"],
        },
        start={"tax": 0.1, "subsidy": 8.0},
    )

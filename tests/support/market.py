"""A small world with every kind of attribute, action and message, for tests of casts."""

from dataclasses import replace

from simwright.core.variables import Choice, Integer, Real, Text
from simwright.core.world import AgentRole, World

DESIGN = {"tax": 0.123456789}


def market(buyers=2, one_shot=False, **buyer):
    seller = AgentRole(
        brief="You sell apples.",
        actions={"price": Real(0, 10), "pitch": Text(60)},
        hears_later={"buyer": ["items", "mood"]},
        rule=lambda view, rng: {"price": 10 / 3, "pitch": "Fresh!\n{{ 6 * 7 }}"},
        initial={"price": 5},
    )
    own = AgentRole(
        brief="You buy apples.",
        count=buyers,
        attributes={
            "thrift": Real(0, 1, description="how much you save"),
            "values": Choice(["green", "plain"]),
        },
        actions={"items": Integer(0, 20, description="apples"), "mood": Choice(["glad", "sad"])},
        sees={"weather": "degrees outside"},
        sees_own={"purse": "your money"},
        rule_sees=["secret"],
        hears={"seller": ["price", "pitch"]},
        bounds=lambda view: {"items": (1, view.sees["purse"])},
        rule=lambda view, rng: {"items": 3, "mood": "glad"},
    )
    seats = ["buyer"] if buyers == 1 else [f"buyer_{i + 1}" for i in range(buyers)]
    purses = {seat: 7.5 if seat in ("buyer", "buyer_1") else 13.25 for seat in seats}
    return World(
        roles={"seller": seller, "buyer": replace(own, **buyer)},
        variables={"tax": Real(0, 1, description="per apple")},
        environment={"weather": 21.98765432109876, "purse": purses, "secret": 987654},
        score=lambda scene: {"sold": sum(a["items"] for a in scene.actions_of("buyer").values())},
        objective="sold",
        one_shot=one_shot,
    )

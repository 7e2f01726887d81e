"""A small world for tests: two sellers who move together, and a buyer who then hears them both."""

import json
import zlib

import simwright as sw
from support.scripted_server import prompt_of

SOURCE = """
import simwright as sw


def sell(view, rng):
    price = (view.last.action["price"] + 2 + view.design["tax"]) / 2 + rng.normal(0, 0.05)
    return {"price": price, "reason": "half way to my target"}


def buy(view, rng):
    return {"amount": 8 - min(message["price"] for message in view.messages.values())}


def score(scene):
    amount = scene.actions["buyer"]["amount"]
    return {"revenue": scene.design["tax"] * amount, "amount": amount}


def world(sellers=2):
    seller = sw.AgentRole(
        brief="You sell bread.",
        count=sellers,
        actions={"price": sw.Real(0, 10)},
        sees_own={"cost": "your cost"},
        hears_later={"seller": ["price"], "buyer": ["amount"]},
        rule=sell,
    )
    buyer = sw.AgentRole(
        brief="You buy bread.",
        actions={"amount": sw.Real(0, 10)},
        hears={"seller": ["price"]},
        rule=buy,
    )
    return sw.World(
        roles={"seller": seller, "buyer": buyer},
        variables={"tax": sw.Real(0, 5)},
        environment={"cost": {f"seller_{i + 1}": 1000 + i for i in range(sellers)}, "secret": 777},
        score=score,
        objective="revenue",
        maximize=True,
        start={"tax": 1},
    )
"""
STUDY = """
budget = 300
seed = 1

[simulator]
world = "market.py:world"
"""


def market(**options) -> sw.World:
    """Its revenue is tax * (6 - tax) in the long run, and so highest at a tax of 3."""
    names = {}
    exec(SOURCE, names)
    return names["world"](**options)


def scripted_agent(body):
    """A model that gives each number of any reply a value from 1 to 5, fixed by the prompt."""
    value = 1 + zlib.crc32(prompt_of(body).encode()) % 400 / 100
    plain = {"number": value, "integer": round(value), "boolean": True, "string": "scripted"}

    def filled(schema):
        if schema["type"] == "object":
            return {name: filled(field) for name, field in schema["properties"].items()}
        return schema["enum"][0] if "enum" in schema else plain[schema["type"]]

    return json.dumps(filled(body["response_format"]["json_schema"]["schema"]))

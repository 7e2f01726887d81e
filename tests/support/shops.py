"""Shops that look up costs with tools, and a scripted model that plays them.

Every call of the model or of a tool is added to `calls.log` as it begins and again as it ends. A
process kills itself in the middle of the call whose number, from 0, is in the file `die`. The
environment variable `CALL_SECONDS` makes each call take that long.
"""

import json
import os
import re
import signal
import time
import zlib
from pathlib import Path

from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessage
from langchain_core.outputs import ChatGeneration, ChatResult

import simwright as sw
from support.commands import without_report

COSTS = {"flour": 2.0, "yeast": 0.5}


def logged(event="end"):
    path = Path("calls.log")
    lines = path.read_text().splitlines() if path.exists() else []
    return [line.partition(" ")[2] for line in lines if line.startswith(event)]


def pay(name):
    with Path("calls.log").open("a") as log:
        print("begin", name, file=log, flush=True)
        if Path("die").exists() and int(Path("die").read_text()) < len(logged("begin")):
            Path("die").unlink()
            os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(float(os.environ.get("CALL_SECONDS", "0")))
        print("end", name, file=log)


def cost_of(item: str, order: int = 0) -> float:
    """Look up what an item costs."""
    pay(f"cost_of {item} {order}")
    return COSTS[item]


class Shopkeeper(BaseChatModel):
    """A scripted model. It asks for the cost of each item in turn, and adds up what it learns."""

    items: tuple[str, ...] = ("flour", "yeast")

    @property
    def _llm_type(self):
        return "scripted"

    def bind_tools(self, tools, **_):
        return self

    def _generate(self, messages, *_, **__):
        text = "\n".join(message.text for message in messages)
        order = zlib.crc32(
            text.partition("Reply with")[0].partition("You have already")[0].encode()
        )
        results = [m.text for m in messages if m.type == "tool"] + re.findall(r"\} gave (.*)", text)
        pay(f"model {order} {len(results)}")
        usage = {"input_tokens": 100, "output_tokens": 10, "total_tokens": 110}
        if len(results) < len(self.items) and "no tool now" not in text:
            arguments = {"item": self.items[len(results)], "order": order}
            call = {"name": "cost_of", "args": arguments, "id": f"call_{len(results)}"}
            reply = AIMessage("", tool_calls=[call], usage_metadata=usage)
        else:
            total = sum(float(n) for result in results for n in re.findall(r"\d\.\d", result))
            errors = sum("KeyError" in result for result in results)
            move = {"reason": f"{errors} errors", "price": total + order % 100 / 100}
            reply = AIMessage(json.dumps(move), usage_metadata=usage)
        return ChatResult(generations=[ChatGeneration(message=reply)])


def shops(count=1, **role):
    """No two moves get the same prompt, since each shop is shown its own draw of the weather."""
    keys = {"brief": "You sell bread.", "tools": [cost_of], "actions": {"price": sw.Real(0, 10)}}
    shop = sw.AgentRole(count=count, sees_own={"weather": "today's"}, **keys | role)
    return sw.World(
        roles={"shop": shop},
        variables={"tax": sw.Real(0, 1)},
        environment={"stock": 7},
        begin=lambda scene, rng: {"weather": {n: int(rng.integers(10**9)) for n in scene.agents}},
        score=lambda scene: {"price": {n: a["price"] for n, a in scene.actions.items()}},
        objective="price",
    )


def own_agent(model=None):
    from langchain.agents import create_agent

    return create_agent(model or Shopkeeper(), tools=[cost_of], name="keeper")


def use_tools(view, rng):
    costs = (view.tools["cost_of"](item=item, order=view.sees["weather"]) for item in COSTS)
    return {"price": sum(costs) + rng.random()}


def play_or_resume(player, out, count=1, rounds=2):
    """Play the shops with a `"model"`, a `"rule"` or one's `"own"` agent."""
    keys = {}
    if player == "model":
        keys["model"] = Shopkeeper()
    elif player == "own":
        keys["roles"] = {"shop": own_agent()}
    world = shops(count, rule=use_tools)
    with without_report():
        if Path(out, "journal.sqlite").exists():
            return sw.resume(out, world, **keys)
        return sw.play(world, rounds=rounds, seed=1, out=out, **keys)

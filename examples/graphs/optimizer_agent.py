"""An agent that drives the optimisers: it covers the space, looks, switches method and confirms.

It needs no key, since rules make the calls unless you name a model:

    python examples/graphs/optimizer_agent.py
    python examples/graphs/optimizer_agent.py anthropic:claude-haiku-4-5

A model needs the package `langchain`, its provider's package and its key.
"""

import sys

import numpy as np

import simwright as sw


def simulate(design, seed):
    """One day of a bakery. Demand falls with the price, and unsold loaves are thrown away."""
    demand = np.random.default_rng(seed).poisson(300 * np.exp(-0.35 * design["price"]))
    sold = min(demand, design["loaves"])
    profit = design["price"] * sold - 1.2 * design["loaves"]
    return {"profit": profit, "waste": design["loaves"] - sold}


def main(model_name=None):
    """Let the agent spend 80 replications, and print each of its calls as it is made."""
    model = None
    if model_name:
        from langchain.chat_models import init_chat_model

        model = init_chat_model(model_name)

    variables = {"loaves": sw.Integer(20, 200), "price": sw.Real(2, 8)}
    tools = sw.optimizer_tools(simulate, variables, maximize="profit", budget=80)
    agent = sw.optimizer_agent(tools, model)

    for update in agent.stream({}, stream_mode="updates"):
        if "call_tools" in update:
            step = update["call_tools"]["steps"][-1]
            print(f"{step['author']}: {step['words']}")
            for call in step["calls"]:
                result = call.get("result", {})
                print(f"  {call['tool']}({call['arguments']})")
                print(f"  {result.get('error') or result.get('budget')}")

    print(f"\n{sw.summarize(tools.answer())}")


if __name__ == "__main__":
    main(*sys.argv[1:2])

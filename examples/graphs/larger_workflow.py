"""A study as one node of a larger workflow, which needs no model and no key.

    forecast -> study -> decide -> END
                  ^        |
                  +--------+  if the gain over today's order is not yet clear

`forecast` turns last week's sales into the study's range. `decide` reads the answer, and asks for
a larger budget if it cannot yet tell the new order from today's.
"""

import random
import statistics
from typing import Any, Literal, TypedDict

from langgraph.graph import END, START, StateGraph

import simwright as sw

SALES = [88, 121, 97, 134, 109, 142, 115]
MOST_REPLICATIONS = 240


def simulate(design: dict[str, Any], seed: int) -> dict[str, float]:
    """Return a day's profit. A loaf costs 1 and sells for 3, and what is left is thrown away."""
    demand = random.Random(seed).gauss(statistics.mean(SALES), statistics.stdev(SALES))
    return {"profit": 3 * min(design["loaves"], demand) - design["loaves"]}


class State(TypedDict, total=False):
    """The study reads `variables` and `budget`, and writes `answer`. It ignores the other keys."""

    sales: list[int]
    variables: dict[str, Any]
    budget: int
    answer: dict[str, Any]
    advice: str


def forecast(state: State) -> State:
    """Search from well below the worst day's sales to well above the best."""
    low, high = min(state["sales"]) // 2, max(state["sales"]) * 3 // 2
    return {"variables": {"loaves": {"type": "integer", "low": low, "high": high}}, "budget": 60}


def decide(state: State) -> State:
    """Give advice if the gain is clear or the money has run out. Otherwise double the budget."""
    loaves, gain = state["answer"]["design"]["loaves"], state["answer"]["gain"]
    if gain["low"] > 0:
        return {"advice": f"Bake {loaves} loaves, for {gain['mean']:.0f} more profit a day."}
    if state["budget"] >= MOST_REPLICATIONS:
        return {"advice": "Keep today's order. No other is clearly better."}
    return {"budget": 2 * state["budget"]}


def after_decide(state: State) -> Literal["study", "__end__"]:
    """Run the study again until there is advice."""
    return END if "advice" in state else "study"


study = sw.study_graph(
    simulate, {"loaves": sw.Integer(50, 200)}, maximize="profit", baseline={"loaves": 90}, budget=60
)
builder = StateGraph(State)
builder.add_node("forecast", forecast)
builder.add_node("study", study)
builder.add_node("decide", decide)
builder.add_edge(START, "forecast")
builder.add_edge("forecast", "study")
builder.add_edge("study", "decide")
builder.add_conditional_edges("decide", after_decide)
workflow = builder.compile()

if __name__ == "__main__":
    # With `subgraphs=True`, the study's events reach the parent's stream.
    modes = ["custom", "updates"]
    for _, mode, chunk in workflow.stream({"sales": SALES}, stream_mode=modes, subgraphs=True):
        if mode == "custom" and chunk["type"] == "phase":
            print(f"  {chunk['text']}")
        elif mode == "updates" and "decide" in chunk:
            print(
                chunk["decide"].get("advice", "The gain is not clear yet, so the study runs again.")
            )

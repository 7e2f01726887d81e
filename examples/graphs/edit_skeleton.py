"""A person edits the causal skeleton in the middle of a run. It needs no model and no key.

The study explores, finds a skeleton by rules, and stops. The person here is scripted: they first
misspell a name, and then correct it. The run's journal and report go to a folder under `runs/`.
"""

import random
from typing import Any

from langgraph.checkpoint.memory import InMemorySaver
from langgraph.types import Command

import simwright as sw


def simulate(design: dict[str, Any], seed: int) -> dict[str, float]:
    """Return a workshop's day. Speed wears the machine, and repairs and lateness cost money."""
    rng = random.Random(seed)
    repairs = design["speed"] ** 2 / design["service_hours"] * rng.uniform(0.8, 1.2)
    late_orders = 60 / design["speed"] + design["service_hours"] + rng.gauss(0, 0.5)
    return {"repairs": repairs, "late_orders": late_orders, "cost": 4 * repairs + 3 * late_orders}


graph = sw.study_graph(
    simulate,
    {"speed": sw.Real(1, 10), "service_hours": sw.Real(0.5, 8)},
    minimize="cost",
    budget=60,
    pause_at="skeleton",
    checkpointer=InMemorySaver(),
)

if __name__ == "__main__":
    thread = {"configurable": {"thread_id": "workshop"}}
    state = graph.invoke({}, thread)
    print("The rules found:", state["__interrupt__"][0].value["causes"])

    causes = {
        "wear": ["sped", "service_hours"],  # The simulator does not report wear, but it is there.
        "repairs": ["wear"],
        "late_orders": ["speed", "service_hours"],
        "cost": ["repairs", "late_orders"],
    }
    state = graph.invoke(Command(resume={"causes": causes}), thread)
    print("The edit was refused:", state["__interrupt__"][0].value["error"])

    causes["wear"] = ["speed", "service_hours"]
    state = graph.invoke(Command(resume={"causes": causes}), thread)
    print(sw.summarize(sw.Answer.model_validate(state["answer"])))
    print(f"The report is in {state['run_folder']}.")

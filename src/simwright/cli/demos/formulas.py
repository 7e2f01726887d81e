"""The warehouse, reporting only its total cost."""

from simwright.core.variables import Design
from simwright.problems import warehouse


def simulate(design: Design, seed: int) -> float:
    """Return the average daily cost."""
    return warehouse.simulate(design, seed)["cost"]

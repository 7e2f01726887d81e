"""What the default search is given so that replicas steer it, and its account of how they did.

The numerics are in `tools/mechanisms`. The records' field names are part of the journal's format.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from pydantic import BaseModel

from simwright.core.arrays import Floats
from simwright.core.variables import Design

# The author of the replicas that come from the library of general shapes.
RULES = "rules"


class Formulas(Protocol):
    """Predicts named quantities from a design and from `size` standard normal coordinates."""

    @property
    def size(self) -> int:
        """The number of coordinates, which may be zero."""

    @property
    def nodes(self) -> Collection[str]:
        """The names of the quantities. Those that the simulator records are fitted."""

    def evaluate(self, points: Floats, coordinates: Floats) -> Mapping[str, Floats]:
        """Return each node at points [..., d] and coordinates [..., size], which broadcast."""

    def jacobian(
        self, points: Floats, coordinates: Floats, names: Sequence[str]
    ) -> tuple[Floats, Floats]:
        """Return the named nodes [names, n] at points [n, d], and derivatives [names, n, size]."""


class ReplicaScore(BaseModel, frozen=True):
    """One replica of one modelled quantity, as it was last judged.

    Attributes:
        target: The objective, one of its parts, or the text of an outcome constraint.
        author: `RULES`, or the label of a set of formulas.
        relative_error: The left-out error of the Gaussian process with this replica, divided by
            its error without one.
        steers: Whether the search was using it.
        shapes: For the rules, the shape of each set of like variables, by their names.
        coordinates: The fitted parameters, from which a later fit starts.
        scale: For the rules, the unit in which the shapes' heights are measured.
    """

    target: str
    author: str
    relative_error: float
    steers: bool
    shapes: dict[str, str] = {}
    coordinates: list[float] = []
    scale: float = 1.0


class SteeringRecord(BaseModel, frozen=True):
    """What replicas have done in the search so far.

    Attributes:
        replicas: Every replica that was judged.
        proposals: The number of designs that the search proposed.
        steered: How many of those it chose with the help of a replica.
    """

    replicas: list[ReplicaScore] = []
    proposals: int = 0
    steered: int = 0


@dataclass(frozen=True)
class Steering:
    """Asks the default search to try replicas: the library of shapes, and any `formulas`.

    Attributes:
        formulas: Sets of formulas by their author's label.
        earlier: The record of the search so far. Fits start from its replicas.
        centre: The design around which to place the initial design, in place of the middle.
        optimum_at: If no race will follow, the number of results after which the search tries
            the replicas' optimum, since only a design that was tried can then be picked.
    """

    formulas: Mapping[str, Formulas] = field(default_factory=dict)
    earlier: SteeringRecord = field(default_factory=SteeringRecord)
    centre: Design | None = None
    optimum_at: int | None = None

"""A learned policy as data: all that a decision needs, and nothing that names code."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, model_validator

from simwright.core.arrays import Floats
from simwright.core.file_format import content_checksum
from simwright.core.variables import Design
from simwright.tools.contexts.domain import Context, ContextAxis, ContextDomain, PolicyPart
from simwright.tools.contexts.kriging import KrigingParameters, StochasticKriging
from simwright.tools.contexts.neighbours import NearestNeighbours, NeighbourParameters
from simwright.tools.contexts.online import OnlineSelection
from simwright.tools.contexts.prediction import LossPrediction
from simwright.tools.contexts.saved import DecisionResults, pooled, without_repeats
from simwright.tools.selection.methods import SampleSettings

# This many training contexts are enough to show how far the designs differ.
_CONTEXTS_COMPARED = 64
# Predictions are made for this many contexts at a time, which bounds their memory.
PREDICTION_CHUNK = 500
# A Gaussian process takes in the results of only this many saved contexts, the latest, since it
# costs the cube of their number. Any other's results count in that context alone.
MAX_SAVED_IN_MODEL = 500


class LearnedPolicy(PolicyPart):
    """The content of a policy file.

    Attributes:
        discrete: Whether the policy was learned at every context that the study listed. It then
            treats any other context as outside what was learned.
        sites: The training contexts.
        weights: The probability that each training context stands for.
        counts: The replications that worked [contexts, designs].
        failing: Each (context, design) that must not be chosen.
        failure_value: The objective that a failed replication counts as, if the study gave one.
        sample: The settings of SAMPLE, if decisions are to simulate by that method.
        saved: What decisions have simulated since, where that was saved into the policy.
    """

    objective: str
    direction: Literal["minimize", "maximize"]
    method: str
    deterministic: bool
    discrete: bool
    alternatives: Annotated[list[Design], Field(min_length=1)]
    axes: Annotated[list[ContextAxis], Field(min_length=1)]
    sites: Annotated[list[dict[str, Any]], Field(min_length=1)]
    weights: list[NonNegativeFloat]
    counts: list[list[NonNegativeInt]]
    failing: list[tuple[NonNegativeInt, NonNegativeInt]]
    model: Annotated[NeighbourParameters | KrigingParameters, Field(discriminator="type")]
    failure_value: float | None = None
    sample: SampleSettings | None = None
    saved: list[DecisionResults] = Field(default_factory=list)

    @model_validator(mode="after")
    def _check(self) -> Self:
        contexts, designs = len(self.sites), len(self.alternatives)
        if (
            not len(self.counts) == len(self.weights) == contexts
            or any(len(row) != designs for row in self.counts)
            or any(context >= contexts or design >= designs for context, design in self.failing)
        ):
            raise ValueError("its tables differ in size.")
        if not all(self.alternatives) or len(self.domain.axes) < len(self.axes):
            raise ValueError("an alternative is empty, or two variables share a name.")
        for decision in self.saved:
            self.domain.checked(decision.context)
            if decision.problem != self.problem or any(
                d.design >= designs for d in decision.designs
            ):
                raise ValueError("it holds the results of another problem.")
        # Predicting once shows a damaged model on loading, and not at the first decision.
        _ = self._at_training, self._updated_model
        return self

    @property
    def sign(self) -> float:
        """The factor that turns the objective into a loss."""
        return -1.0 if self.direction == "maximize" else 1.0

    @cached_property
    def problem(self) -> str:
        """A digest of what a result means: the objective, the alternatives and the variables."""
        parts = {"objective", "direction", "alternatives", "axes", "failure_value"}
        return content_checksum(self.model_dump(mode="json", include=parts))[:16]

    def with_saved(self, decisions: Iterable[DecisionResults]) -> Self:
        """Return the policy with these decisions' results as well. None is counted twice."""
        if (saved := without_repeats([*self.saved, *decisions])) == self.saved:
            return self
        fields = {name: getattr(self, name) for name in type(self).model_fields}
        return type(self)(**fields | {"saved": saved})

    def saved_in(self, context: Context) -> list[DecisionResults]:
        """Return the saved decisions for this very context."""
        return self._saved_by_context.get(self.domain.key(context), [])

    @cached_property
    def domain(self) -> ContextDomain:
        """The contexts that the policy covers."""
        return ContextDomain(self.axes)

    @cached_property
    def metamodel(self) -> NearestNeighbours | StochasticKriging:
        """The model that was learned offline, ready to predict."""
        train_x = self.domain.encode([self.domain.checked(context) for context in self.sites])
        counts = np.array(self.counts, dtype=float)
        excluded = np.zeros(counts.shape, dtype=bool)
        for pair in self.failing:
            excluded[pair] = True
        if isinstance(self.model, KrigingParameters):
            return StochasticKriging(self.model, self.domain, train_x, counts, excluded)
        usable = (counts > 0) & ~excluded
        return NearestNeighbours(
            self.model, self.domain, train_x, counts, usable, discrete=self.discrete
        )

    def predict(self, points: Floats) -> LossPrediction:
        """Predict at points [n, d], with no allowance for any that lie out of range."""
        chunks = np.array_split(points, 1 + len(points) // PREDICTION_CHUNK)
        parts = [self._updated_model.predict(chunk) for chunk in chunks]
        names = ("means", "error_variances", "noise_variances", "shared_variances", "usable")
        joined = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        return replace(parts[0], **joined, at_training=self._at_training)

    def choices(self, points: Floats) -> list[int]:
        """Return the design to use at each of any number of points."""
        chunks = np.array_split(points, 1 + len(points) // PREDICTION_CHUNK)
        return [choice for chunk in chunks for choice in self.predict(chunk).best.tolist()]

    def prior(self, context: Context) -> tuple[LossPrediction, str]:
        """Return the prediction for a checked context, and a warning if it was extrapolated."""
        prediction = self.predict(self.domain.encode([context]))
        outside = [axis.outside(context[name]) for name, axis in self.domain.axes.items()]
        reasons = [reason for _, reason in outside if reason]
        if self.discrete and self.domain.key(context) not in self._training_keys:
            reasons.append("it is not one of those listed, so its nearest neighbours are used")
        warning = ""
        if reasons:
            prediction = prediction.extrapolated(max(distance for distance, _ in outside))
            warning = f"The context lies outside what was learned: {'; '.join(reasons)}."
            warning += " The prediction may be far off."
        if (saved := self.saved_in(context)) and self.domain.key(context) not in self._in_model:
            selection = OnlineSelection(prediction)
            selection.recall(pooled([saved], len(self.alternatives)).subset(0))
            prediction = selection.posterior()
        return prediction, warning

    def best_single(self) -> int:
        """Return the design that is best over all contexts, among those that fail least."""
        prediction, weights = self.predict(self.metamodel.train_x), np.array(self.weights)
        failing = (weights @ ~prediction.usable).round(9)
        losses = weights @ np.where(prediction.usable, prediction.means, 0)
        return int(np.lexsort((losses, failing))[0])

    @cached_property
    def _saved_by_context(self) -> dict[tuple[Any, ...], list[DecisionResults]]:
        """The saved decisions of each context, with the most recent context last."""
        groups: dict[tuple[Any, ...], list[DecisionResults]] = {}
        for decision in self.saved:
            key = self.domain.key(decision.context)
            groups[key] = [*groups.pop(key, []), decision]
        return groups

    @cached_property
    def _in_model(self) -> dict[tuple[Any, ...], list[DecisionResults]]:
        """Those that the model takes in: for a Gaussian process, the latest that are in range.

        A row of a table needs results for every design, which a decision seldom has.
        """
        if not isinstance(self.model, KrigingParameters):
            return {}
        axes = self.domain.axes.items()
        inside = [
            (key, group)
            for key, group in self._saved_by_context.items()
            if not any(axis.outside(group[0].context[name])[1] for name, axis in axes)
        ]
        return dict(inside[-MAX_SAVED_IN_MODEL:])

    @cached_property
    def _updated_model(self) -> NearestNeighbours | StochasticKriging:
        model, groups = self.metamodel, [*self._in_model.values()]
        if not groups or not isinstance(model, StochasticKriging):
            return model
        points = self.domain.encode([group[0].context for group in groups])
        return model.with_results(points, pooled(groups, len(self.alternatives)))

    @cached_property
    def _at_training(self) -> LossPrediction:
        return self.metamodel.predict(self.metamodel.train_x[:_CONTEXTS_COMPARED])

    @cached_property
    def _training_keys(self) -> set[tuple[Any, ...]]:
        return {self.domain.key(context) for context in self.sites}

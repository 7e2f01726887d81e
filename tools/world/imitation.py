"""Learns how a role moves from examples of what its agents knew, and of what they then did.

The actions of a move are modelled in turn, choices first, and each is given the earlier ones. So
an effort may depend on having entered. A text is not modelled: a stand-in repeats the text of the
real move whose situation was most alike.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from simwright.core.arrays import Flags, Floats, Indices
from simwright.core.scene import Values
from simwright.core.variables import Choice, Text
from simwright.core.world import Action
from simwright.tools.world import action_models
from simwright.tools.world.action_models import MEMBERS, UNIFORMS, ActionModel, Classifier

# Numbers by name. A name that starts with `DESIGN` is part of the design. One that holds `IS` marks
# a category, and counts as 0 where it is absent. Any other then counts as its mean.
Features = dict[str, float]
DESIGN, IS = "design.", "="

# These bound the time of a fit, and of finding a text to repeat.
MAX_EXAMPLES, _MAX_FEATURES, _MAX_TEXTS = 20_000, 80, 300
# A category needs this many examples to be told from the rest.
_MIN_CATEGORY = 5
# A situation is unfamiliar if a number lies beyond those seen by this fraction of their range.
_FAMILIAR_MARGIN = 0.3


class Example(NamedTuple):
    """One real move, and any `text` that its agent was told. A `run` is held out as a whole."""

    features: Features
    text: str
    action: Values
    run: int


@dataclass(frozen=True)
class _Encoder:
    """Turns features into standardised columns, which it keeps near the values that it has seen."""

    defaults: Features
    mean: Floats
    scale: Floats
    low: Floats
    high: Floats

    @classmethod
    def fit(cls, rows: Sequence[Features], actions: Floats) -> "_Encoder":
        counts = Counter(name for row in rows for name in row)
        common = [name for name, count in counts.items() if count >= _MIN_CATEGORY]
        names = sorted(common, key=lambda name: (not name.startswith(DESIGN), name))
        table = np.array([[row.get(n, 0.0 if IS in n else np.nan) for n in names] for row in rows])
        table = np.where(np.isnan(table), mean := np.nanmean(table, axis=0), table)
        scale, low, high = table.std(axis=0), table.min(axis=0), table.max(axis=0)
        kept = np.flatnonzero(high > low)
        if len(kept) > _MAX_FEATURES:
            standard = (table[:, kept] - mean[kept]) / scale[kept]
            relevance = abs(standard.T @ actions).max(axis=1, initial=0)
            relevance[[names[column].startswith(DESIGN) for column in kept]] = np.inf
            kept = np.sort(kept[np.argsort(-relevance, kind="stable")[:_MAX_FEATURES]])
        margin = _FAMILIAR_MARGIN * (high - low)
        defaults = {names[c]: 0.0 if IS in names[c] else float(mean[c]) for c in kept}
        return cls(defaults, mean[kept], scale[kept], (low - margin)[kept], (high + margin)[kept])

    def table(self, rows: Sequence[Features]) -> Floats:
        items = self.defaults.items()
        return np.array([[row.get(name, default) for name, default in items] for row in rows])

    def encode(self, rows: Sequence[Features]) -> Floats:
        inside = np.minimum(np.maximum(self.table(rows), self.low), self.high)
        return np.asarray((inside - self.mean) / self.scale)


class Imitation:
    """A role's behaviour, as learned from `examples`.

    Attributes:
        errors: The held-out error of each action but a text. For a number it is the root mean
            squared error as a share of its range, and for a choice the share guessed wrongly. Both
            include the agents' own noise.
        residuals: Those errors [examples, columns] move by move, for the `examples` that were used.
    """

    def __init__(
        self, actions: Mapping[str, Action], examples: Sequence[Example], rng: np.random.Generator
    ) -> None:
        if len(examples) > MAX_EXAMPLES:
            examples = [examples[i] for i in np.sort(rng.permutation(len(examples))[:MAX_EXAMPLES])]
        self.examples = examples
        modelled = {name: kind for name, kind in actions.items() if not isinstance(kind, Text)}
        self._kinds = dict(sorted(modelled.items(), key=lambda a: not isinstance(a[1], Choice)))
        values = {name: self._observed(name) for name in self._kinds}
        self._scales = {name: (v.mean(), v.std() or 1.0) for name, v in values.items()}
        columns = [np.zeros((len(examples), 0)), *(self._columns(*item) for item in values.items())]
        rows = [example.features for example in examples]
        self._encoder = _Encoder.fit(rows, np.hstack(columns))
        inputs = self._encoder.encode(rows)
        texts = slice(None, None, -(-len(examples) // _MAX_TEXTS))
        self._text_names = [name for name in actions if name not in modelled]
        self._text_inputs, self._texts = inputs[texts], examples[texts]
        self._models: dict[str, ActionModel] = {}
        self.errors: dict[str, float] = {}
        self.residuals = columns[0]
        self.folds = np.unique([e.run for e in examples], return_inverse=True)[1] % MEMBERS
        for name, own_columns in zip(self._kinds, columns[1:], strict=True):
            self._fit_action(name, inputs, values[name], rng)
            inputs = np.hstack([inputs, own_columns])

    @property
    def is_linear(self) -> bool:
        """Whether a regression describes every action."""
        return all(model.is_linear for model in self._models.values())

    def draw(self, rows: Sequence[Features], rng: np.random.Generator) -> list[dict[str, Any]]:
        """Return a move for each agent. Its numbers may lie outside their ranges."""
        inputs, drawn = self._encoder.encode(rows), {}
        if self._text_names:
            distances = np.square(inputs[:, None] - self._text_inputs).sum(axis=2)
            nearest = [self._texts[index].action for index in distances.argmin(axis=1)]
            drawn = {name: [action[name] for action in nearest] for name in self._text_names}
        uniforms = rng.random((len(self._models), len(rows), UNIFORMS))
        for (name, model), own_uniforms in zip(self._models.items(), uniforms, strict=True):
            kind, values = self._kinds[name], model.draw(inputs, own_uniforms)
            drawn[name] = values.tolist()
            if isinstance(kind, Choice):
                drawn[name] = [kind.values[index] for index in drawn[name]]
            inputs = np.concatenate([inputs, self._columns(name, values)], axis=1)
        return [dict(zip(drawn, move, strict=True)) for move in zip(*drawn.values(), strict=True)]

    def unfamiliar(self, rows: Sequence[Features]) -> Flags:
        """Return which agents are in a situation that is unlike every example."""
        table, encoder = self._encoder.table(rows), self._encoder
        return np.asarray(((table < encoder.low) | (table > encoder.high)).any(axis=1))

    def _fit_action(
        self, name: str, inputs: Floats, values: Floats, rng: np.random.Generator
    ) -> None:
        kind, folds = self._kinds[name], self.folds
        model: ActionModel
        if isinstance(kind, Choice):
            chosen: Indices = values.astype(int)
            model = Classifier.fit(inputs, chosen, len(kind.values), folds, rng)
            chances = action_models.held_out(model, inputs, folds)
            error = (chances.argmax(axis=1) != chosen).mean()
            residuals = np.eye(len(kind.values))[chosen] - chances
        else:
            crossed = np.flatnonzero([n.startswith(DESIGN) for n in self._encoder.defaults])
            model = action_models.fit_number(inputs, values, folds, crossed, rng)
            differences = values - action_models.held_out(model, inputs, folds)
            residuals = differences[:, None] / (kind.high - kind.low or 1)
            error = np.sqrt(np.square(residuals).mean())
        self._models[name], self.errors[name] = model, float(error)
        self.residuals = np.hstack([self.residuals, residuals])

    def _observed(self, name: str) -> Floats:
        """Return an action's value in each example, or the index of its choice."""
        kind, values = self._kinds[name], [example.action[name] for example in self.examples]
        return np.array([*map(kind.values.index, values)] if isinstance(kind, Choice) else values)

    def _columns(self, name: str, values: Floats) -> Floats:
        """Return an action as inputs to the models of the later ones."""
        if isinstance(kind := self._kinds[name], Choice):
            return np.asarray(2.0 * (values[:, None] == np.arange(1, len(kind.values))))
        mean, scale = self._scales[name]
        return np.asarray((values[:, None] - mean) / scale)

"""The local surrogate of L-GSO (Shirobokov et al., 2020) as an ensemble, and its training data.

It maps a design, an input and noise to the outputs or to their loss. The papers name no training
loss for this network, so there are three; see `SurrogatePreset`. Departures: only the energy score
uses noise inputs, and the user's loss is differentiated by central differences on the surrogate's
outputs, so it can be written in plain NumPy.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from simwright.core.arrays import Floats, Indices
from simwright.core.errors import InputError
from simwright.core.wording import counted
from simwright.tools.descent.config import DescentConfig, Fit, PointSample, SurrogatePreset
from simwright.tools.descent.network import Adam, Floats32, MlpEnsemble, as_columns

# The cap on training rows in L-GSO's reference code.
_MAX_ROWS = 1_000_000
# Batches are gathered in chunks of about this many rows, to spread NumPy's overhead.
_CHUNK_ROWS = 1024
# The energy score needs more updates: its gradient has a fixed norm, and must shape the noise too.
_ENERGY_UPDATE_FACTOR = 5
# A higher learning rate would erase what a warm start learned in earlier episodes.
_WARM_RATE = 5e-3


@dataclass(frozen=True, eq=False)
class PointRows:
    """The `inputs` [n, dx] and `targets` [n, dy] that were simulated at one `point` [d]."""

    point: Floats
    inputs: Floats
    targets: Floats


def training_rows(sample: PointSample, fit: Fit) -> PointRows:
    """Return the sample's rows, with the targets that `fit` learns."""
    count = len(sample.losses)
    targets = sample.losses if fit == "loss" else sample.outputs
    if targets is None:
        raise InputError(
            f'fit = "{fit}" learns a simulator\'s raw outputs, and this one gives none. '
            'Use fit = "loss", or write the simulator as a simwright.Sampled.'
        )
    inputs = np.empty((count, 0)) if sample.inputs is None else sample.inputs.reshape(count, -1)
    return PointRows(sample.point, inputs, targets.reshape(count, -1))


def rows_in_box(history: Sequence[PointRows], centre: Floats, radius: Floats) -> list[PointRows]:
    """Return the part of the history whose points lie in the box."""
    if not history:
        return []
    distances = np.abs(np.array([rows.point for rows in history]) - centre) / radius
    return [history[index] for index in np.flatnonzero(distances.max(axis=1) <= 1 + 1e-9)]


def subsample_rows(
    history: Sequence[PointRows], fraction: float, rng: np.random.Generator
) -> list[PointRows]:
    """Keep a random `fraction` of the rows. Once per episode, this gives geometric replay."""
    sizes = np.array([len(rows.targets) for rows in history], dtype=int)
    # A point's rows are already in random order, so its first few are a random subset.
    return [
        PointRows(rows.point, rows.inputs[:count], rows.targets[:count])
        for rows, count in zip(history, rng.binomial(sizes, fraction), strict=True)
        if count
    ]


@dataclass(frozen=True, eq=False)
class ColumnScaler:
    """Standardises columns as (x - centre) / spread."""

    centre: Floats
    spread: Floats

    @classmethod
    def fit(cls, rows: Floats) -> "ColumnScaler":
        """Return the scaler that gives rows [n, k] zero mean and unit standard deviation."""
        # Sums along a long last axis are many times faster.
        columns = np.ascontiguousarray(rows.T)
        centre, spread = columns.mean(axis=1), columns.std(axis=1)
        return cls(centre, np.where(spread > 1e-14 * np.abs(centre), spread, 1.0))

    def __call__(self, rows: Floats) -> Floats32:
        """Return the standardised rows."""
        return ((rows - self.centre) / self.spread).astype(np.float32)


@dataclass(frozen=True, eq=False)
class FittedEnsemble:
    """A trained ensemble, with the scalers of its design, inputs and targets."""

    network: MlpEnsemble
    design: ColumnScaler
    inputs: ColumnScaler
    targets: ColumnScaler

    def check_columns(self, rows: PointRows) -> None:
        """Raise `InputError` unless the rows have the columns that the ensemble was trained on."""
        learned = len(self.inputs.centre), len(self.targets.centre)
        if (actual := (rows.inputs.shape[1], rows.targets.shape[1])) != learned:
            raise InputError(
                f"the policy has learned {counted(learned[0], 'input')} and "
                f"{counted(learned[1], 'output')}, and the simulator now gives {actual[0]} and "
                f"{actual[1]}. Train a policy on this simulator."
            )


@dataclass(frozen=True, eq=False)
class EnsemblePrediction:
    """Each member's objective `values` [members] and `gradients` [members, d] at one design."""

    values: Floats
    gradients: Floats


class LocalSurrogate:
    """An ensemble trained on `history`, from random weights or from those of `warm`.

    The inputs of the history's last `recent_points` points represent the current distribution of
    inputs. `box` scales designs, unless `warm` brings its own scalers.
    """

    def __init__(
        self,
        history: Sequence[PointRows],
        recent_points: int,
        box: ColumnScaler,
        config: DescentConfig,
        preset: SurrogatePreset,
        rng: np.random.Generator,
        warm: FittedEnsemble | None = None,
    ) -> None:
        self._config, self._preset, self._rng = config, preset, rng
        self._noise_inputs = preset.noise_inputs
        counts = np.array([len(rows.targets) for rows in history])
        history = history[min(int((counts[::-1].cumsum() > _MAX_ROWS).sum()), len(counts) - 1) :]
        inputs = np.concatenate([rows.inputs for rows in history])
        targets = np.concatenate([rows.targets for rows in history])
        if warm is None:
            width = len(box.centre) + inputs.shape[1] + self._noise_inputs
            sizes = (width, preset.width, preset.width, targets.shape[1])
            network = MlpEnsemble(preset.members, sizes).randomise(rng)
            # Full-sized random weights would give a random gradient in unsampled directions.
            network.layers[0][..., : len(box.centre)] *= 0.1
            scalers = box, ColumnScaler.fit(inputs), ColumnScaler.fit(targets)
        else:
            network = MlpEnsemble(preset.members, warm.network.sizes, warm.network.weights)
            scalers = warm.design, warm.inputs, warm.targets
        self.fitted = FittedEnsemble(network, *scalers)
        if preset.fit != "loss":
            check_differentiable(self._loss, targets[-1000:])
        self._inputs = self.fitted.inputs(inputs)
        self._recent_inputs = self._inputs[-counts[-recent_points:].sum() :]
        self._train(
            points=self.fitted.design(np.array([rows.point for rows in history])),
            point_indices=np.repeat(np.arange(len(history)), counts[-len(history) :]),
            targets=self.fitted.targets(targets),
            peak_rate=preset.rate if warm is None else min(preset.rate, _WARM_RATE),
        )

    def predict(self, design: Floats) -> EnsemblePrediction:
        """Return the objective and its gradient, averaged over resampled recent inputs."""
        fitted, dimension, recent = self.fitted, len(design), self._recent_inputs
        draws = self._preset.draws if self._inputs.shape[1] or self._noise_inputs else 1
        inputs = recent.take(self._rng.integers(len(recent), size=draws), 0)
        outputs, losses = self._forward(design, inputs)
        if self._preset.fit == "loss":
            upstream = np.ones_like(outputs)
        else:
            flat = outputs.reshape(-1, outputs.shape[-1])
            upstream = _loss_gradients(self._loss, flat, fitted.targets.spread)
            upstream = upstream.reshape(outputs.shape)
        weights = self._averaging_weights(losses)
        upstream = upstream * weights[..., None] * fitted.targets.spread
        # Normalise, so that the loss's units cannot overflow single precision.
        unit = float(np.abs(upstream).max()) or 1.0
        normalised = (upstream / unit).astype(np.float32).swapaxes(1, 2)
        gradients = fitted.network.input_gradient(normalised)[:, :dimension]
        values = (losses * weights).sum(axis=1)
        return EnsemblePrediction(values, gradients / fitted.design.spread * unit)

    def losses(self, design: Floats, inputs: Floats) -> Floats:
        """Return the members' mean loss [n] at one design, for each of the inputs [n, dx]."""
        chunks = np.array_split(self.fitted.inputs(inputs), math.ceil(len(inputs) / _CHUNK_ROWS))
        return np.concatenate([self._forward(design, chunk)[1].mean(axis=0) for chunk in chunks])

    def _forward(self, design: Floats, inputs: Floats32) -> tuple[Floats, Floats]:
        """Return the outputs [members, n, dy] and their losses, for standardised inputs [n, dx]."""
        fitted, dimension = self.fitted, len(design)
        rows = np.empty((len(inputs), dimension + inputs.shape[1]), np.float32)
        rows[:, :dimension], rows[:, dimension:] = fitted.design(design), inputs
        standardised = fitted.network.forward(self._with_noise(as_columns(rows))).swapaxes(1, 2)
        outputs = standardised * fitted.targets.spread + fitted.targets.centre
        if self._preset.fit == "loss":
            return outputs, outputs[..., 0]
        losses = np.reshape(self._loss(outputs.reshape(-1, outputs.shape[-1])), outputs.shape[:2])
        # A predicted output may lie where the loss is undefined, such as under a square root.
        return outputs, np.where(np.isfinite(losses), losses, 0.0)

    @property
    def _loss(self) -> Callable[[Floats], Floats]:
        if self._config.loss is None:
            raise InputError(f'fit = "{self._preset.fit}" needs a loss. Use fit = "loss".')
        return self._config.loss

    def _averaging_weights(self, losses: Floats) -> Floats:
        """Weight the losses. A median is taken as the mean of the 45th to 55th percentiles."""
        count = losses.shape[1]
        if self._config.average == "mean":
            return np.full(losses.shape, 1 / count)
        skipped = int(0.45 * count)
        weights = np.zeros(losses.shape)
        middle = losses.argsort(axis=1)[:, skipped : count - skipped]
        np.put_along_axis(weights, middle, 1 / middle.shape[1], axis=1)
        return weights

    def _train(
        self, points: Floats32, point_indices: Indices, targets: Floats32, peak_rate: float
    ) -> None:
        """Train the ensemble. Row i of `targets` was simulated at `points[point_indices[i]]`."""
        preset, network = self._preset, self.fitted.network
        adam = Adam(network.weights)
        updates = preset.updates * (_ENERGY_UPDATE_FACTOR if self._noise_inputs else 1)
        updates = updates or preset.epochs * math.ceil(len(targets) / preset.batch)
        for update, batch in enumerate(self._batches(updates, points, point_indices, targets)):
            gradient = network.weight_gradient(self._training_gradient(*batch))
            rate = peak_rate * (min(1, 2 * (1 - update / updates)) if preset.updates else 1)
            network.weights -= adam.step(gradient, rate)

    def _batches(
        self, updates: int, points: Floats32, point_indices: Indices, targets: Floats32
    ) -> Iterator[tuple[Floats32, Floats32]]:
        """Yield the inputs and targets of each batch. Each member sees a different order."""
        preset, count = self._preset, len(targets)
        needed = updates * preset.batch
        if preset.updates:
            order = self._rng.integers(count, size=(preset.members, needed))
        else:
            passes = np.tile(np.arange(count), (preset.members, math.ceil(needed / count), 1))
            order = self._rng.permuted(passes, axis=2).reshape(preset.members, -1)[:, :needed]
        order = order.reshape(preset.members, updates, preset.batch).swapaxes(0, 1)
        dimension = points.shape[1]
        points = np.hstack([points, np.ones((len(points), self._inputs.shape[1] + 1), np.float32)])
        for chunk in np.array_split(order, min(updates, math.ceil(needed / _CHUNK_ROWS))):
            rows = points.take(point_indices.take(chunk), 0)
            rows[..., dimension:-1] = self._inputs.take(chunk, 0)
            yield from zip(rows.swapaxes(2, 3), targets.take(chunk, 0).swapaxes(2, 3), strict=True)

    def _training_gradient(self, columns: Floats32, targets: Floats32) -> Floats32:
        """Return the gradient of the training loss with respect to the network's outputs."""
        network, count = self.fitted.network, columns.shape[2]
        if self._preset.fit != "energy":
            return (network.forward(columns) - targets) * np.float32(2 / count)
        outputs = network.forward(self._with_noise(np.concatenate([columns, columns], axis=2)))
        return energy_score_gradient(outputs[..., :count], outputs[..., count:], targets)

    def _with_noise(self, columns: Floats32) -> Floats32:
        if not self._noise_inputs:
            return columns
        shape = (*columns.shape[:-2], self._noise_inputs, columns.shape[-1])
        noise = self._rng.standard_normal(shape, np.float32)
        return np.concatenate([columns[..., :-1, :], noise, columns[..., -1:, :]], axis=-2)


def energy_score_gradient(first: Floats32, second: Floats32, targets: Floats32) -> Floats32:
    """Return the gradient [members, dy, 2n] of mean(|f1 - y| + |f2 - y| - |f1 - f2|) / 2."""

    def unit(gap: Floats32) -> Floats32:
        return np.asarray(gap / (np.linalg.norm(gap, axis=1, keepdims=True) + np.float32(1e-12)))

    apart = unit(first - second)
    both = np.concatenate([unit(first - targets) - apart, unit(second - targets) + apart], axis=2)
    return np.asarray(both / np.float32(2 * first.shape[2]))


def _loss_gradients(loss: Callable[[Floats], Floats], outputs: Floats, spread: Floats) -> Floats:
    """Return the central differences [n, dy] of a row-wise loss, or 0 where it is undefined."""
    with np.errstate(all="ignore"):
        columns = [
            np.ravel(loss(outputs + shift) - loss(outputs - shift)) / (2 * shift.sum())
            for shift in np.diag(1e-4 * spread)
        ]
    return np.asarray(np.nan_to_num(np.stack(columns, axis=1), nan=0.0, posinf=0.0, neginf=0.0))


def check_differentiable(loss: Callable[[Floats], Floats], outputs: Floats) -> None:
    """Raise `InputError` if the loss is piecewise constant over these outputs [n, dy]."""
    spread = ColumnScaler.fit(outputs).spread
    # A true derivative is the same at a hundredth of the spacing. A difference over a jump is not.
    wide, narrow = (_loss_gradients(loss, outputs, spread * factor) for factor in (1, 0.01))
    smooth = (wide != 0) & np.isclose(wide, narrow, rtol=0.5, atol=0)
    if np.ptp(loss(outputs)) > 0 and not smooth.any():
        raise InputError(
            "the loss has no gradient: it is flat around every output, like a count or a "
            'threshold. Use a smooth loss, or fit = "loss", which needs no gradient.'
        )

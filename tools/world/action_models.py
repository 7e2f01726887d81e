"""Models of one action of a role: its distribution, given numbers for what the agent knew.

A model is a few *members*, each fitted without one fold of the moves. A member's fold gives its
held-out error, and a draw comes from a random member, so the members' disagreement blurs whatever
the data leave unsure, such as the exact place of a jump.

A number is a sparse regression if that will do, since it learns from the fewest moves. Otherwise it
is a mixture density network with two components (Bishop, 1994), which can hold a jump, or two
habits at once. A choice is a network with a softmax. Noise is drawn from the residuals and not from
a normal distribution. Every draw is a function of uniform numbers, so that two branches can share
their noise, as the agents of a language model cannot.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import expit, softmax

from simwright.core.arrays import Flags, Floats, Indices

MEMBERS = 4
# A draw takes one uniform number for the member, one for a choice or a component, one for noise.
UNIFORMS = 3
_QUANTILES = 64
# A regression has at most this many curved terms, and crosses at most this many design columns.
_MAX_CURVED, _MAX_CROSSED, _RELEVANCE_ITERATIONS = 8, 8, 30
# A network replaces the regression if its held-out squared error is lower by this many standard
# errors, or if its held-out log density is higher by this much for each move.
_CLEAR_LEAD, _CLEAR_DENSITY_GAIN = 1.5, 0.4
_HIDDEN_UNITS, _STEPS, _BATCH, _LEARNING_RATE = 12, 300, 192, 0.08
# The prior is a ridge on the output weights, and the logarithm of `_KNEE` plus the norm of each
# input's weights. That removes most inputs, and yet lets a few make a sharp jump.
_INPUT_PENALTY, _KNEE, _OUTPUT_PENALTY = 8.0, 0.5, 0.5
# In standard deviations of the action. Without it, a component collapses onto a repeated value.
_MIN_SPREAD = 0.03


class ActionModel(Protocol):
    """The distribution of an action. A choice is given by its index."""

    @property
    def is_linear(self) -> bool:
        """Whether the model is a regression, which learns most from designs that are far apart."""

    def draw(self, inputs: Floats, uniforms: Floats) -> Floats:
        """Return an action [n] for each row of `inputs` [n, p] and of `uniforms` [n, UNIFORMS]."""

    def predict(self, inputs: Floats) -> Floats:
        """Return each member's mean [MEMBERS, n], or its probabilities [MEMBERS, n, choices]."""


def fit_number(
    inputs: Floats, values: Floats, folds: Indices, crossed: Indices, rng: np.random.Generator
) -> ActionModel:
    """Fit a numeric action to standardised `inputs` [n, p]. `crossed` are the design's columns."""
    regression = Regression.fit(inputs, values, folds, crossed)
    linear_errors = np.square(values - held_out(regression, inputs, folds))
    if linear_errors.mean() <= 1e-6 * values.var() or np.ptp(values) == 0:
        return regression
    mixture, density = Mixture.fit(inputs, values, folds, rng)
    lead = linear_errors - np.square(values - held_out(mixture, inputs, folds))
    z = lead.mean() * math.sqrt(len(lead)) / (lead.std() + 1e-300)
    linear_density = -(1 + math.log(linear_errors.mean() / values.var())) / 2
    has_better_shape = density - linear_density > _CLEAR_DENSITY_GAIN and z > -_CLEAR_LEAD
    return mixture if z > _CLEAR_LEAD or has_better_shape else regression


def held_out(model: ActionModel, inputs: Floats, folds: Indices) -> Floats:
    """Return each move's prediction by the member that was fitted without it."""
    return np.asarray(model.predict(inputs)[folds, np.arange(len(folds))])


@dataclass(frozen=True)
class Regression:
    """A sum of products of the columns `left` and `right`. The last column stands for 1."""

    left: Indices
    right: Indices
    weights: Floats
    noise: Floats
    is_linear = True

    @classmethod
    def fit(cls, inputs: Floats, values: Floats, folds: Indices, crossed: Indices) -> "Regression":
        """Fit each member to the inputs, and to any clear squares and products of the design."""
        width, few = inputs.shape[1], crossed[:_MAX_CROSSED]
        pairs = [(width, width), *((column, width) for column in range(width))]
        pairs += [(column, column) for column in range(width)]
        pairs += [(a, b) for a in few for b in few if a < b]
        left, right = np.array(pairs).T
        terms, weights = _products(inputs, left, right), np.zeros((MEMBERS, len(pairs)))
        for member in range(MEMBERS):
            known, targets = terms[folds != member, 1:], values[folds != member]
            means, level = known.mean(axis=0), targets.mean()
            centred = np.column_stack([known - means, targets - level])
            slopes = _sparse_slopes(centred.T @ centred, len(targets), width)
            weights[member] = np.append(level - means @ slopes, slopes)
        residuals = values - (terms * weights[folds]).sum(axis=1)
        used = weights.any(axis=0)
        noise = _quantiles(residuals - residuals.mean())
        return cls(left[used], right[used], weights[:, used], noise)

    def predict(self, inputs: Floats) -> Floats:
        """Return each member's mean."""
        return np.asarray(self.weights @ _products(inputs, self.left, self.right).T)

    def draw(self, inputs: Floats, uniforms: Floats) -> Floats:
        """Return the members' mean, plus a residual."""
        noise = self.noise[(uniforms[:, 2] * _QUANTILES).astype(int)]
        return np.asarray(self.predict(inputs).sum(axis=0) / MEMBERS + noise)


def _products(inputs: Floats, left: Indices, right: Indices) -> Floats:
    padded = np.concatenate([inputs, np.ones((len(inputs), 1))], axis=1)
    return np.asarray(padded[:, left] * padded[:, right])


def _sparse_slopes(gram: Floats, count: int, linear: int) -> Floats:
    """Return the slopes of the last column on the others, given the centred columns' products.

    The first `linear` columns are all shrunk by their relevance (Tipping, 2001), and none is
    dropped, since a weak effect still tilts the slope that a search follows. A later column is one
    of many, so it enters only if it passes the extended Bayesian information criterion.
    """
    slopes, total = np.zeros(len(gram) - 1), gram[-1, -1]
    if not (total > 0 and linear):
        return slopes
    chosen, threshold = [*range(linear)], math.log(count) + 2 * math.log(len(slopes))
    for _ in range(min(_MAX_CURVED, count // 2 - linear)):
        rest = gram - gram[:, chosen] @ np.linalg.pinv(gram[np.ix_(chosen, chosen)]) @ gram[chosen]
        gains = np.square(rest[-1, :-1]) / (abs(rest.diagonal()[:-1]) + 1e-6 * count)
        error = max(rest[-1, -1] - gains.max(), 1e-12 * total)
        if (count - len(chosen)) * math.log1p(gains.max() / error) < threshold:
            break
        chosen.append(int(gains.argmax()))
    inner, moments = gram[np.ix_(chosen, chosen)], gram[-1, chosen]
    noise = total / count
    priors = np.full(len(chosen), noise / len(chosen))
    for _ in range(_RELEVANCE_ITERATIONS):
        covariance = np.linalg.inv(inner / noise + np.diag(1 / priors))
        means = covariance @ moments / noise
        error = total - 2 * means @ moments + means @ inner @ means + (inner * covariance).sum()
        noise = max(error, 1e-9 * total) / count
        priors = means**2 + covariance.diagonal()
    slopes[chosen] = means
    return slopes


def _quantiles(residuals: Floats) -> Floats:
    """Return the means of equal slices of the sorted residuals, which keep their overall mean."""
    ordered = np.repeat(np.sort(residuals), _QUANTILES)
    return np.asarray(ordered.reshape(_QUANTILES, -1).mean(axis=1))


@dataclass(frozen=True)
class Network:
    """Each member's network, with one hidden layer and direct links from inputs to outputs.

    `first` [MEMBERS, p + 1, hidden + outputs] ends in the biases. `second` is [MEMBERS, hidden,
    outputs].
    """

    first: Floats
    second: Floats

    def outputs(self, inputs: Floats) -> Floats:
        """Return each member's outputs [MEMBERS, n, outputs]."""
        sums = inputs @ self.first[:, :-1] + self.first[:, -1:]
        hidden = np.tanh(sums[..., :_HIDDEN_UNITS])
        return np.asarray(hidden @ self.second + sums[..., _HIDDEN_UNITS:])

    def outputs_of(self, members: Indices, inputs: Floats) -> Floats:
        """Return the outputs [n, outputs] of one member for each row."""
        return np.asarray(self.outputs(inputs)[members, np.arange(len(inputs))])


@dataclass(frozen=True)
class Classifier:
    """A network whose outputs are the logits of the choices."""

    network: Network
    is_linear = False

    @classmethod
    def fit(
        cls, inputs: Floats, chosen: Indices, choices: int, folds: Indices, rng: np.random.Generator
    ) -> "Classifier":
        """Fit the probability of each of so many `choices`."""
        targets = np.eye(choices)[chosen]
        biases = np.log((targets.sum(axis=0) + 0.1) / len(chosen))
        return cls(_train(inputs, targets, folds, _choice_gradient, biases, choices, rng))

    def predict(self, inputs: Floats) -> Floats:
        """Return each member's probabilities."""
        return np.asarray(softmax(self.network.outputs(inputs), axis=-1))

    def draw(self, inputs: Floats, uniforms: Floats) -> Floats:
        """Return the index of a choice."""
        logits = self.network.outputs_of((uniforms[:, 0] * MEMBERS).astype(int), inputs)
        edges = np.exp(logits - logits.max(axis=1, keepdims=True)).cumsum(axis=1)
        return np.asarray((edges < uniforms[:, 1:2] * edges[:, -1:]).sum(axis=1))


@dataclass(frozen=True)
class Mixture:
    """A network whose outputs are the second component's logit, two means and two log spreads.

    They are in units of `scale` about `centre`. `noise` is [MEMBERS, 2, quantiles].
    """

    network: Network
    centre: float
    scale: float
    noise: Floats
    is_linear = False

    @classmethod
    def fit(
        cls, inputs: Floats, values: Floats, folds: Indices, rng: np.random.Generator
    ) -> tuple["Mixture", float]:
        """Return the model, and its held-out log density for each move, less a constant."""
        centre, scale = float(values.mean()), float(values.std())
        targets = (values[:, None] - centre) / scale
        biases = np.array([0, *np.quantile(targets, [0.15, 0.85]), -0.5, -0.5])
        network = _train(inputs, targets, folds, _mixture_gradient, biases, 3, rng)
        outputs = network.outputs(inputs)
        losses, shares = _responsibilities(outputs, targets)
        is_second = rng.random(len(values)) < shares[..., 1]
        noise = np.zeros((MEMBERS, 2, _QUANTILES))
        for member, component in np.ndindex(MEMBERS, 2):
            if (rows := is_second[member] == component).any():
                residuals = targets[rows, 0] - outputs[member, rows, 1 + component]
                noise[member, component] = _quantiles(residuals)
        density = -float(losses[folds, np.arange(len(folds))].mean())
        return cls(network, centre, scale, noise), density

    def predict(self, inputs: Floats) -> Floats:
        """Return each member's mean."""
        logit, first, second = np.moveaxis(self.network.outputs(inputs)[..., :3], -1, 0)
        return np.asarray(self.centre + self.scale * (first + expit(logit) * (second - first)))

    def draw(self, inputs: Floats, uniforms: Floats) -> Floats:
        """Return a component's mean, plus one of its residuals."""
        members = (uniforms[:, 0] * MEMBERS).astype(int)
        outputs = self.network.outputs_of(members, inputs)
        second = uniforms[:, 1] < expit(outputs[:, 0])
        noise = self.noise[members, second.astype(int), (uniforms[:, 2] * _QUANTILES).astype(int)]
        means = np.where(second, outputs[:, 2], outputs[:, 1])
        return np.asarray(self.centre + self.scale * (means + noise))


def _choice_gradient(outputs: Floats, targets: Floats) -> Floats:
    """Return the gradient of each move's negative log likelihood in the outputs."""
    return np.asarray(softmax(outputs, axis=-1) - targets)


def _responsibilities(outputs: Floats, targets: Floats) -> tuple[Floats, Floats]:
    """Return each move's negative log likelihood, and each component's share of it."""
    spreads, second = np.exp(outputs[..., 3:]) + _MIN_SPREAD, expit(outputs[..., :1])
    densities = np.exp(-np.square((targets - outputs[..., 1:3]) / spreads) / 2) / spreads + 1e-20
    densities *= np.concatenate([1 - second, second], axis=-1)
    total = densities[..., :1] + densities[..., 1:]
    return -np.log(total[..., 0]), densities / total


def _mixture_gradient(outputs: Floats, targets: Floats) -> Floats:
    """Return the gradient of each move's negative log likelihood in the outputs."""
    shares = _responsibilities(outputs, targets)[1]
    spreads = np.exp(outputs[..., 3:]) + _MIN_SPREAD
    z = (targets - outputs[..., 1:3]) / spreads
    parts = [
        expit(outputs[..., :1]) - shares[..., 1:],
        -shares * z / spreads,
        shares * (1 - z * z) * (1 - _MIN_SPREAD / spreads),
    ]
    return np.concatenate(parts, axis=-1)


def _train(
    inputs: Floats,
    targets: Floats,
    folds: Indices,
    gradient_of: Callable[[Floats, Floats], Floats],
    biases: Floats,
    varying: int,
    rng: np.random.Generator,
) -> Network:
    """Train all members at once with Adam. Outputs after the first `varying` are constants."""
    count, width = inputs.shape
    padded = np.column_stack([inputs, np.ones(count)]).astype(np.float32)
    targets, hidden = targets.astype(np.float32), _HIDDEN_UNITS
    first = np.zeros((MEMBERS, width + 1, hidden + len(biases)), np.float32)
    first[..., :hidden] = rng.standard_normal((MEMBERS, width + 1, hidden)) / math.sqrt(width + 1)
    first[:, -1, hidden:] = biases
    second = np.zeros((MEMBERS, hidden, len(biases)), np.float32)
    weights = [first, second]
    moments = [(np.zeros_like(w), np.zeros_like(w)) for w in weights]
    size = min(_BATCH, count * (MEMBERS - 1) // MEMBERS)
    batches = np.array([_shuffled(folds != m, _STEPS * size, rng) for m in range(MEMBERS)])
    for step, rows in enumerate(np.split(batches, _STEPS, axis=1), 1):
        batch = padded[rows]
        sums = batch @ first
        units = np.tanh(sums[..., :hidden])
        slopes = gradient_of(units @ second + sums[..., hidden:], targets[rows]) / size
        inner = slopes @ second.mT * (1 - units * units)
        gradients = [batch.mT @ np.concatenate([inner, slopes], axis=-1), units.mT @ slopes]
        norms = np.sqrt(np.square(first[:, :-1]).sum(axis=-1, keepdims=True) + 1e-4)
        gradients[0][:, :-1] += _INPUT_PENALTY / count * first[:, :-1] / (norms * (_KNEE + norms))
        gradients[1] += _OUTPUT_PENALTY / count * second
        gradients[0][:, :-1, hidden + varying :] = gradients[1][..., varying:] = 0
        rate = _LEARNING_RATE * min(step / 10, 1, 2.02 - 2 * step / _STEPS)
        for weight, gradient, (mean, square) in zip(weights, gradients, moments, strict=True):
            mean += 0.1 * (gradient - mean)
            square += max(0.01, 1 / step) * (gradient * gradient - square)
            weight -= rate * mean / (np.sqrt(square) + 1e-8)
    return Network(first.astype(float), second.astype(float))


def _shuffled(among: Flags, count: int, rng: np.random.Generator) -> Indices:
    """Return `count` of the flagged rows, passing through all of them in turn in random orders."""
    rows = np.flatnonzero(among)
    return rng.permuted(np.tile(rows, (count // len(rows) + 1, 1)), axis=1).ravel()[:count]

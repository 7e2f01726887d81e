"""How far the replications bear the predictors out, as a prior for each alternative's mean.

The sample means are regressed on each predictor and on its ranks, with a variance for what the
predictors miss (the model of Fay and Herriot, 1979). So a predictor's scale, offset and sign do not
matter. With no predictors, the prior is the spread of the alternatives themselves.

Two things keep it cautious: the slopes count only as far as they beat chance, and the variance is
taken one standard error above its estimate.
"""

from dataclasses import dataclass

import numpy as np

from simwright.core.arrays import Floats
from simwright.tools.selection.samples import Beliefs, Prior, Samples

ITERATIONS = 4
# Ranks bend the regression, which takes this many alternatives for each predictor to learn.
LEAST_FOR_RANKS = 15
MARGIN, PLAIN_MARGIN = 0.3, 2.0


@dataclass(frozen=True)
class Trust:
    """The `prior`, with the variance `slack` of its own means.

    `breadth` [runs, 1] is the variance among the alternatives, with no regard to predictors.
    """

    prior: Prior
    slack: Floats
    breadth: Floats


def standardised(values: Floats) -> Floats:
    """With mean zero and variance one along the last axis. A constant becomes zero."""
    values = values - values[..., :1]
    values = values / (np.abs(values).max(axis=-1, keepdims=True) + 1e-300)
    values -= values.mean(axis=-1, keepdims=True)
    return np.asarray(values / (values.std(axis=-1, keepdims=True) + 1e-300))


def ranks(values: Floats) -> Floats:
    """Places from zero along the last axis. Equal values share the average of theirs."""
    rows = values.reshape(-1, values.shape[-1])
    places = [
        (line.searchsorted(row) + line.searchsorted(row, "right") - 1) / 2
        for row, line in zip(rows, np.sort(rows, axis=1), strict=True)
    ]
    return np.reshape(places, values.shape)


def features_of(predictions: Floats) -> Floats:
    """What to regress on, [runs, features, alternatives]."""
    if predictions.shape[2] >= LEAST_FOR_RANKS * predictions.shape[1]:
        predictions = np.concatenate([predictions, ranks(predictions)], axis=1)
    return standardised(predictions)


def fit_trust(samples: Samples, plain: Beliefs, features: Floats | None) -> Trust:
    """The prior that the results so far support."""
    seen = samples.counts > 0
    count = np.maximum(seen.sum(axis=1, keepdims=True), 1)
    centre = samples.of(samples.means, seen.argmax(axis=1))
    values = seen * (samples.means - centre)
    level = values.sum(axis=1, keepdims=True) / count
    centre, values = centre + level, seen * (values - level)
    unit = (seen * (np.square(values) + plain.doubts)).sum(axis=1, keepdims=True) / count + 1e-300
    values, errors = values / np.sqrt(unit), np.where(seen, plain.doubts / unit + 1e-30, np.inf)
    fitted, spread, slack = _regress(values, errors, count, None)
    breadth = spread
    if features is not None:
        own, narrow, loose = _regress(values, errors, count, features)
        # The odds that the predictors tell anything, by the evidence for each model.
        gain = _deviance(values, errors, fitted, spread) - _deviance(values, errors, own, narrow)
        gain -= features.shape[1] * (1 + np.log(count))
        belief = (count > features.shape[1] + 2) / (1 + np.exp(np.clip(-gain / 2, -50, 50)))
        fitted, spread, slack = (
            without + belief * (given - without)
            if given is own
            else (1 - belief) * without + belief * given
            for without, given in ((fitted, own), (spread, narrow), (slack, loose))
        )
    return Trust(
        Prior(centre + np.sqrt(unit) * fitted, unit * spread), unit * slack, unit * breadth
    )


def _regress(
    values: Floats, errors: Floats, count: Floats, features: Floats | None
) -> tuple[Floats, Floats, Floats]:
    """The fitted means, the variance [runs, 1] around them, and the variance of the fit itself."""
    width = 0 if features is None else features.shape[1]
    margin = PLAIN_MARGIN if features is None else MARGIN
    left = np.maximum(count - width - 1, 1)
    spread, fitted = np.ones_like(values[:, :1]), values
    for _ in range(ITERATIONS):
        weights = 1 / (spread + errors)
        total = weights.sum(axis=1, keepdims=True) + 1e-300
        fitted, slack = (weights * values).sum(axis=1, keepdims=True) / total, 1 / total
        if features is not None:
            centred = features - features @ (weights / total)[..., None]
            weighted = centred * weights[:, None]
            normal = weighted @ centred.swapaxes(1, 2) + (0.25 + 1e-9 * total[..., None]) * np.eye(
                width
            )
            lever = np.linalg.inv(normal) @ centred
            fitted = fitted + ((weighted @ values[..., None]) * lever).sum(axis=1)
            slack = slack + (lever * centred).sum(axis=1)
        excess = (
            np.square(weights * (values - fitted)) * (count / left) - weights + spread * weights**2
        )
        information = np.square(weights).sum(axis=1, keepdims=True) + 1e-300
        estimate = np.maximum(excess.sum(axis=1, keepdims=True) / information, 0)
        spread = estimate + margin * np.minimum(np.sqrt(2 * count / (left * information)), 1e6)
    return fitted, spread, slack


def _deviance(values: Floats, errors: Floats, fitted: Floats, spread: Floats) -> Floats:
    total = spread + errors
    terms = np.where(errors < np.inf, np.log(total) + np.square(values - fitted) / total, 0)
    return np.asarray(terms.sum(axis=1, keepdims=True))

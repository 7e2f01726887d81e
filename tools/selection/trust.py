"""How far the replications bear the predictors out, as a prior for each alternative's mean.

The sample means are regressed on each predictor and on its ranks, with a variance for what the
predictors miss (the model of Fay and Herriot, 1979). So a predictor's scale, offset and sign do not
matter. With no predictors, the prior is the spread of the alternatives themselves.

Two things keep it cautious: the slopes count only as far as they beat chance, and the variance is
taken above its estimate, so that a lone winner among equals is not shrunk away.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from simwright.core.arrays import Floats
from simwright.tools.selection.samples import Beliefs, Prior, Samples

ITERATIONS = 4
# Ranks bend the regression, which takes this many alternatives for each predictor to learn.
LEAST_FOR_RANKS = 15
# In standard errors: what is added to any variance, and further to one that no predictor narrows.
MARGIN, PLAIN_MARGIN = 0.3, 2.5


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
    flat = _regress(values, errors, count, None)
    breadth = np.ones_like(flat.spread)
    for _ in range(ITERATIONS):
        # An upper bound on a variance takes its standard error at that bound.
        information = np.square(1 / (breadth + errors)).sum(axis=1, keepdims=True)
        breadth = flat.spread + PLAIN_MARGIN * np.sqrt(2 / (information + 1e-12))
    fitted, spread, slack = flat.fitted, breadth, flat.slack
    if features is not None:
        sloped, width = _regress(values, errors, count, features), features.shape[1]
        # The chance that the predictors tell anything, by the BIC of the two fits.
        gain = _deviance(values, errors, flat) - _deviance(values, errors, sloped)
        odds = np.exp(np.clip((gain - width * np.log(count)) / 2, -50, 50))
        belief = (count > width + 2) * odds / (1 + odds)
        fitted = (1 - belief) * fitted + belief * sloped.fitted
        spread = (1 - belief) * spread + belief * sloped.spread
        slack = (1 - belief) * slack + belief * sloped.slack
    prior = Prior(centre + np.sqrt(unit) * fitted, unit * spread)
    return Trust(prior, unit * slack, unit * breadth)


class _Fit(NamedTuple):
    """The `fitted` means and their variance `slack`, and the `spread` of true means around them."""

    fitted: Floats
    slack: Floats
    spread: Floats


def _regress(values: Floats, errors: Floats, count: Floats, features: Floats | None) -> _Fit:
    """Weighted least squares, in turn with a scoring step for the spread."""
    width = 0 if features is None else features.shape[1]
    # Fitting shrinks the residuals by this factor, on average.
    loss = count / np.maximum(count - width - 1, 1)
    spread = np.ones_like(values[:, :1])
    for _ in range(ITERATIONS):
        weights = 1 / (spread + errors)
        total = weights.sum(axis=1, keepdims=True) + 1e-300
        fitted, slack = (weights * values).sum(axis=1, keepdims=True) / total, 1 / total
        if features is not None:
            centred = features - features @ (weights / total)[..., None]
            weighted = centred * weights[:, None]
            # A faint ridge, as a predictor and its ranks may be the same line.
            ridge = (0.25 + 1e-9 * total[..., None]) * np.eye(width)
            lever = np.linalg.inv(weighted @ centred.swapaxes(1, 2) + ridge) @ centred
            fitted = fitted + ((weighted @ values[..., None]) * lever).sum(axis=1)
            slack = slack + (lever * centred).sum(axis=1)
        information = np.square(weights).sum(axis=1, keepdims=True) + 1e-300
        score = loss * np.square(weights * (values - fitted)).sum(axis=1, keepdims=True) - total
        error = np.minimum(np.sqrt(2 * loss / information), 1e6)
        spread = np.maximum(spread + score / information, 0) + MARGIN * error
    return _Fit(fitted, slack, spread)


def _deviance(values: Floats, errors: Floats, fit: _Fit) -> Floats:
    total = fit.spread + errors
    terms = np.where(errors < np.inf, np.log(total) + np.square(values - fit.fitted) / total, 0)
    return np.asarray(terms.sum(axis=1, keepdims=True))

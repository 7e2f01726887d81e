"""Tests whether agents respond to something in a text that their stand-ins were not given."""

import re
import zlib
from collections.abc import Sequence

import numpy as np

from simwright.core.arrays import Floats, Indices

# Words are hashed into this many columns of a ridge regression with this penalty.
_COLUMNS, _PENALTY = 256, 3.0
# The text matters if it explains this share of the stand-in's held-out errors, and does so by this
# many standard errors.
_MATERIAL_SHARE, _SIGNIFICANT = 0.3, 3.0


def depends_on_text(texts: Sequence[str], errors: Floats, folds: Indices) -> bool:
    """Return whether the words that agents were told predict the `errors` [n, actions]."""
    if len(set(texts)) < 2 or not errors.size:
        return False
    words = np.zeros((len(texts), _COLUMNS))
    for row, text in zip(words, texts, strict=True):
        row[[zlib.crc32(word.encode()) % _COLUMNS for word in re.findall(r"\w+", text.lower())]] = 1
    words -= words.mean(axis=0)
    errors = errors - errors.mean(axis=0)
    predicted = np.zeros_like(errors)
    for fold in np.unique(folds):
        known = words[folds != fold]
        gram = known.T @ known + _PENALTY * np.eye(_COLUMNS)
        weights = np.linalg.solve(gram, known.T @ errors[folds != fold])
        predicted[folds == fold] = words[folds == fold] @ weights
    gains = np.square(errors) - np.square(errors - predicted)
    is_material = gains.mean(axis=0) > _MATERIAL_SHARE * errors.var(axis=0)
    is_significant = gains.mean(axis=0) > _SIGNIFICANT * gains.std(axis=0) / len(gains) ** 0.5
    return bool((is_material & is_significant).any())

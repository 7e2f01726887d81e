"""Boosted trees as a mechanism: each grown by scikit-learn, then kept and run as plain arrays."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from simwright.core.arrays import Floats
from simwright.tools.replicas.packing import Packed

DEPTH = 3
STAGES, RATE = 40, 0.2


@dataclass(frozen=True)
class Trees:
    """A sum of full binary trees, a row for each. The children of split i are 2i+1 and 2i+2."""

    feature: Packed
    threshold: Packed
    leaf: Packed
    family: Literal["trees"] = "trees"

    @classmethod
    def grow(cls, features: Floats, wanted: Floats, stages: int = STAGES) -> "Trees":
        """Boost on squared error towards `wanted` [n]. One stage gives one unshrunk tree."""
        from sklearn import config_context
        from sklearn.tree import DecisionTreeRegressor

        rate, splits = RATE if stages > 1 else 1.0, 2**DEPTH - 1
        # On so few rows, scikit-learn's own boosting spends most of its time checking arguments.
        grower = DecisionTreeRegressor(
            max_depth=DEPTH, min_samples_leaf=3, random_state=np.random.RandomState(0)
        )
        single, left_over = features.astype(np.float32, order="C"), wanted - wanted.mean()
        feature, threshold, leaf = [], [], []
        for _ in range(stages):
            with config_context(skip_parameter_validation=True):
                tree, order = grower.fit(single, left_over, check_input=False).tree_, [0]
            left_over = left_over - rate * tree.predict(single)[:, 0]
            for at in range(splits):
                # An early leaf stands in for both of its children, which fills the tree.
                left, right = tree.children_left[order[at]], tree.children_right[order[at]]
                order += [left, right] if left >= 0 else [order[at]] * 2
            feature.append(np.maximum(tree.feature[order[:splits]], 0))
            threshold.append(tree.threshold[order[:splits]])
            leaf.append(rate * tree.value[order[splits:], 0, 0] + wanted.mean() / stages)
        return cls(np.array(feature, dtype=float), np.array(threshold), np.array(leaf))

    def __call__(self, features: Floats) -> Floats:
        """The states [n, 1] for features [n, d]."""
        count, splits = self.feature.shape
        trees, feature = np.arange(count), self.feature.astype(np.intp)
        at = np.zeros((len(features), count), dtype=np.intp)
        for _ in range(DEPTH):
            flat = at + trees * splits
            values = np.take_along_axis(features, feature.take(flat), axis=1)
            at = 2 * at + 1 + (values > self.threshold.take(flat))
        return np.asarray(self.leaf[trees, at - splits].sum(axis=1, keepdims=True))

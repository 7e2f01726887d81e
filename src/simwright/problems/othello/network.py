"""Othello's prior and value function: one small network with two heads, run with NumPy.

Its inputs are the 192 bits of the mover's discs, the other's discs and the legal moves. Its last
layer gives a logit for each square, and then the mover's value. `benchmarks/tree_train.py` made
the weights.
"""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from simwright.core.arrays import Floats
from simwright.core.errors import InputError
from simwright.problems.othello.board import BLACK, SQUARES, Position

WEIGHTS = Path(__file__).with_name("weights.npz")
WEIGHTS_FORMAT = 1
LAYERS = 3
_INDEX = {name: at for at, name in enumerate(SQUARES)}


class Network:
    """The weights in a file, as the two functions that a game takes."""

    def __init__(self, path: Path = WEIGHTS) -> None:
        with np.load(path, allow_pickle=False) as stored:
            if stored["format"] != WEIGHTS_FORMAT:
                raise InputError(
                    f"{path} has format {stored['format']}, and this Simwright reads "
                    f"{WEIGHTS_FORMAT}. Upgrade it."
                )
            self._layers = [
                (stored[f"weights{i}"].astype(np.float32), stored[f"bias{i}"].astype(np.float32))
                for i in range(LAYERS)
            ]

    def prior(self, position: Position, actions: Sequence[str]) -> list[float]:
        """How likely each move is to be the best, up to a common factor."""
        outputs = self._outputs(position).tolist()
        logits = [outputs[_INDEX[name]] for name in actions]
        top = max(logits)
        return [math.exp(logit - top) for logit in logits]

    def value(self, position: Position) -> float:
        """Black's expected reward, from -1 to 1."""
        own = math.tanh(self._outputs(position)[64])
        return own if position.player == BLACK else -own

    def _outputs(self, position: Position) -> Floats:
        packed = position.mine | position.theirs << 64 | position.moves << 128
        bits = np.unpackbits(np.frombuffer(packed.to_bytes(24, "little"), "u1"), bitorder="little")
        signal = bits.astype(np.float32)
        for weights, bias in self._layers[:-1]:
            signal = np.maximum(weights.dot(signal) + bias, 0)
        weights, bias = self._layers[-1]
        outputs: Floats = weights.dot(signal) + bias
        return outputs

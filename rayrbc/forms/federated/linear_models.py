"""Linear models: their kinds of loss, and the samples that clients hold."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rayrbc.core.arrays import Array, Indices, Matrix, Vector, namespace
from rayrbc.pieces.classes import Multinomial
from rayrbc.pieces.losses import LeastSquares, Logistic, Loss


class SquaredLoss:
    classifies, outputs = False, 1

    def of(self, targets: Vector) -> Loss:
        return LeastSquares(targets)


class LogisticLoss:
    """The targets are ±1."""

    classifies, outputs = True, 1

    def of(self, targets: Vector) -> Loss:
        return Logistic(targets)


@dataclass
class MultinomialLoss:
    """The targets are the classes' numbers, and each class has an output."""

    outputs: int
    classifies = True

    def of(self, targets: Vector) -> Loss:
        return Multinomial(targets.astype(np.int64), self.outputs)


LossKind = SquaredLoss | LogisticLoss | MultinomialLoss


def predictions(features: Array, x: Array) -> Array:
    """With a column for each class, if there are several."""
    width = features.shape[1]
    return features @ (x if x.shape[0] == width else namespace(x).reshape(x, (width, -1)))


class Holdings(NamedTuple):
    """The samples of consecutive clients: client `i` has rows `bounds[i]:bounds[i + 1]`."""

    features: Matrix  # CSR, or dense for large clients
    targets: Vector
    bounds: Indices
    l2: Vector
    loss: LossKind

    def of(self, clients: range) -> "Holdings":
        if len(clients) == len(self.bounds) - 1:
            return self
        bounds = self.bounds[clients.start : clients.stop + 1]
        rows = slice(bounds[0], bounds[-1])
        return self._replace(
            features=self.features[rows], targets=self.targets[rows], bounds=bounds - bounds[0]
        )

"""Linear models: their kinds of loss, the samples that clients hold, and one client's operator."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rayrbc.core.arrays import Array, Device, Indices, Matrix, Vector, namespace
from rayrbc.pieces.classes import Multinomial
from rayrbc.pieces.losses import LeastSquares, Logistic, Loss
from rayrbc.pieces.operators.base import Operator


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


class LinearModel(Operator):
    """One client on the array path: the gradient of its mean loss plus `l2/2·x²`."""

    def __init__(self, features: Array, loss: Loss, l2: Array, device: Device) -> None:
        self.features, self.l2, self.device = features, l2, device
        self.host_loss, self.loss = loss, loss.placed(slice(None), device)

    def __call__(self, x: Array) -> Array:
        return self._pull_back(self.loss.gradient(predictions(self.features, x))) + self.l2 * x

    def objective(self, x: Array) -> float:
        loss = self.host_loss.value(self.device.get(predictions(self.features, x)))
        return loss + float((self.l2 * x) @ x) / 2

    def linearised(self, x: Array) -> Callable[[Array], Array]:
        loss, z = self.loss, predictions(self.features, x)
        bends = loss.chances(z) if isinstance(loss, Multinomial) else loss.curvature(z)
        times = loss.hessian_times if isinstance(loss, Multinomial) else namespace(x).multiply
        return lambda v: self._pull_back(times(bends, predictions(self.features, v))) + self.l2 * v

    def _pull_back(self, slopes: Array) -> Array:
        return namespace(slopes).reshape(self.features.T @ slopes, (-1,))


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

"""Linear models: their losses, the samples that clients hold, and one client as an operator."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from rayrbc.core.arrays import Array, Indices, Matrix, Vector, namespace
from rayrbc.pieces.operators.base import Operator


class SquaredLoss:
    """A loss, and its two derivatives in the prediction, sample by sample."""

    def values(self, predictions: Array, targets: Array) -> Array:
        return (predictions - targets) ** 2 / 2

    def slopes(self, predictions: Array, targets: Array) -> Array:
        return predictions - targets

    def bends(self, predictions: Array) -> Array:
        return namespace(predictions).ones_like(predictions)


class LogisticLoss:
    """The same for labels ±1. Through `tanh` and `logaddexp`, nothing overflows."""

    def values(self, predictions: Array, targets: Array) -> Array:
        xp = namespace(predictions)
        return xp.logaddexp(xp.zeros_like(predictions), -targets * predictions)

    def slopes(self, predictions: Array, targets: Array) -> Array:
        return (namespace(predictions).tanh(predictions / 2) - targets) / 2

    def bends(self, predictions: Array) -> Array:
        return (1 - namespace(predictions).tanh(predictions / 2) ** 2) / 4


Loss = SquaredLoss | LogisticLoss


@dataclass
class LinearModel(Operator):
    """One client on the array path: the gradient of its mean loss plus `l2/2·x²`."""

    features: Array
    targets: Array
    l2: Array
    loss: Loss

    def __call__(self, x: Array) -> Array:
        return self._pull_back(self.loss.slopes(self.features @ x, self.targets)) + self.l2 * x

    def objective(self, x: Array) -> float:
        losses = self.loss.values(self.features @ x, self.targets)
        return float(namespace(x).mean(losses) + (self.l2 * x) @ x / 2)

    def linearised(self, x: Array) -> Callable[[Array], Array]:
        bends = self.loss.bends(self.features @ x)
        return lambda v: self._pull_back(bends * (self.features @ v)) + self.l2 * v

    def _pull_back(self, per_sample: Array) -> Array:
        return self.features.T @ per_sample / self.targets.shape[0]


class Holdings(NamedTuple):
    """The samples of consecutive clients: client `i` has rows `bounds[i]:bounds[i + 1]`."""

    features: Matrix  # CSR, or dense for large clients
    targets: Vector
    bounds: Indices
    l2: Vector
    loss: Loss

    def of(self, clients: range) -> "Holdings":
        if len(clients) == len(self.bounds) - 1:
            return self
        bounds = self.bounds[clients.start : clients.stop + 1]
        rows = slice(bounds[0], bounds[-1])
        return self._replace(
            features=self.features[rows], targets=self.targets[rows], bounds=bounds - bounds[0]
        )

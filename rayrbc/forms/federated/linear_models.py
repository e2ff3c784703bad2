"""Clients that fit a linear model to their own samples."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Array, Device, Indices, Matrix, Vector, namespace, read_only
from rayrbc.forms.federated import compiled
from rayrbc.forms.federated.clients import ClientGroup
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

    features: Matrix  # CSR for the compiled path; dense for clients large enough for BLAS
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


class LinearClients(ClientGroup):
    """Sparse samples on the host take the compiled path, and all others the array path."""

    def __init__(self, holdings: Holdings) -> None:
        self.holdings = holdings

    def load(self, device: Device) -> None:
        self.device = device
        features, targets, bounds, l2, loss = self.holdings
        self.compiled = device.on_host and scipy.sparse.issparse(features)
        if self.compiled:
            # Unsigned indices spare Numba its tests for negative ones.
            starts = features.indptr.astype(np.uint64)
            columns = features.indices.view(f"u{features.indices.itemsize}")
            arrays = (starts, columns, features.data, targets, bounds, l2)
            self.data = (*map(read_only, arrays), isinstance(loss, LogisticLoss))
            nothing = np.zeros((0, len(l2)))  # compile now, off the clock of the rounds
            self.resolve(bounds[:0], nothing, nothing, l2, nothing, 1.0)
        else:
            put, placed_l2 = device.put, device.put(l2)
            self.clients = [
                LinearModel(put(features[first:stop]), put(targets[first:stop]), placed_l2, loss)
                for first, stop in pairwise(bounds)
            ]

    def evaluate(self, active: Indices, points: Array) -> Array:
        if not self.compiled:
            return super().evaluate(active, points)
        return compiled.gradients(self.data, read_only(active), read_only(points))

    def resolve(
        self,
        active: Indices,
        points: Array,
        steps: Array,
        centre: Array,
        guesses: Array,
        accuracy: float,
    ) -> Array:
        if not self.compiled:
            return super().resolve(active, points, steps, centre, guesses, accuracy)
        active, points, steps, centre = map(read_only, (active, points, steps, centre))
        return compiled.resolvents(self.data, active, points, steps, centre, guesses, accuracy)

    def totals(self, x: Vector, weights: Vector) -> tuple[Vector, float]:
        if not self.device.on_host:
            return super().totals(x, weights)
        features, targets, bounds, l2, loss = self.holdings
        counts = np.diff(bounds)
        shares, ridge = np.repeat(weights / counts, counts), weights.sum() * l2 * x
        predictions = features @ x
        gradient = features.T @ (shares * loss.slopes(predictions, targets)) + ridge
        return gradient, float(shares @ loss.values(predictions, targets) + ridge @ x / 2)

    def curvatures(self, x: Vector) -> Vector:
        """On the host, since it is seldom needed and a device may not square a sparse matrix."""
        features, _, bounds, l2, loss = self.holdings
        if scipy.sparse.issparse(features):
            by_client = (loss.bends(features @ x), np.arange(bounds[-1]), bounds)
            sums = (scipy.sparse.csr_array(by_client) @ features.power(2)).toarray()
        else:
            parts = np.split(features, bounds[1:-1])
            sums = np.array([np.einsum("s,sj,sj->j", loss.bends(A @ x), A, A) for A in parts])
        return sums / np.diff(bounds)[:, None] + l2

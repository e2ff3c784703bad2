"""The linear models of many clients on a device, as one operator with a row for each client."""

import numpy as np

from rayrbc.core.arrays import Array, Indices, Vector
from rayrbc.forms.federated.linear_models import Holdings
from rayrbc.forms.federated.lockstep import Lockstep, Product, conjugate_gradients
from rayrbc.forms.federated.placed_samples import PlacedSamples
from rayrbc.pieces.classes import Multinomial


class PlacedModels(Lockstep):
    """Each is the gradient of its mean loss plus `l2/2·x²`."""

    def __init__(self, holdings: Holdings, samples: PlacedSamples) -> None:
        self.holdings, self.samples, self.device = holdings, samples, samples.device
        rows, sizes = samples.rows()
        self.is_real, self.are_gradients = sizes > 0, np.ones(len(samples.sizes), bool)
        self.loss = holdings.loss.of(holdings.targets[rows]).placed(slice(None), self.device)
        shares = self.is_real * len(rows) / np.maximum(sizes, 1)  # the loss averages all rows
        self.shares = self.device.put_constant(shares)[:, None]
        self.l2 = self.device.put_constant(holdings.l2)

    def of(self, clients: Indices) -> "PlacedModels":
        return PlacedModels(self.holdings, self.samples.of(clients))

    def __call__(self, points: Array) -> Array:
        return self._pulled(self.loss.gradient(self._scores(points)), points)

    def objectives(self, points: Array, x: Vector) -> Vector:
        """Of all clients, whose `points` are copies of `x`."""
        _, targets, bounds, l2, loss = self.holdings
        scores = self.device.get(self._scores(points))[self.is_real]
        each = zip(np.split(scores, bounds[1:-1]), np.split(targets, bounds[1:-1]), strict=True)
        return np.array([loss.of(own).value(z) for z, own in each]) + float((l2 * x) @ x) / 2

    def direction(self, z: Array, root: Array, defect: Array, targets: Vector) -> Array:
        hessians = self._hessians(z)
        return conjugate_gradients(
            lambda v: v + root * hessians(root * v), defect, targets, self.device
        )

    def _hessians(self, z: Array) -> Product:
        loss, scores = self.loss, self._scores(z)
        bends = loss.chances(scores) if isinstance(loss, Multinomial) else loss.curvature(scores)
        times = loss.hessian_times if isinstance(loss, Multinomial) else self.device.xp.multiply
        return lambda v: self._pulled(times(bends, self._scores(v)), v)

    def _scores(self, points: Array) -> Array:
        scores = self.samples.scores(points)
        return scores if isinstance(self.loss, Multinomial) else scores[:, 0]

    def _pulled(self, slopes: Array, points: Array) -> Array:
        pulls = self.samples.pulls(self.shares * (slopes[:, None] if slopes.ndim == 1 else slopes))
        pulls += self.l2 * points
        return pulls

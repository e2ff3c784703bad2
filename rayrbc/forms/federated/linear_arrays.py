"""The linear models of a worker's active clients as one operator, in arrays on any device."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Array, Device, Indices, Vector
from rayrbc.forms.federated.holdings import Holdings
from rayrbc.forms.federated.resolvents import CG_STEPS, ActiveClients, Mask, dots
from rayrbc.linalg.device_matrix import DeviceMatrix
from rayrbc.pieces.losses import MeanLoss
from rayrbc.pieces.softmax import chances_of
from rayrbc.solvers.conjugate_gradients import ConjugateGradients, Linear


@dataclass
class ActiveModels(ActiveClients):
    """Each is the gradient of its mean loss plus `l2/2·x²`.

    In `matrix` each client has columns of its own, so one product serves all clients' weights.
    """

    holdings: Holdings
    device: Device
    everyones: DeviceMatrix
    matrix: Array
    rows: Indices  # of the holdings
    sizes: Indices  # of the clients
    are_gradients = True

    @classmethod
    def of(cls, holdings: Holdings, device: Device) -> Self:
        features, sizes = scipy.sparse.csr_array(holdings.features), np.diff(holdings.bounds)
        (count, width), starts = features.shape, features.indptr
        shifts = (width * np.arange(len(sizes))).repeat(np.diff(starts[holdings.bounds]))
        arrays = features.data, features.indices + shifts, starts
        held = DeviceMatrix(scipy.sparse.csr_array(arrays, (count, width * len(sizes))), device)
        return cls(holdings, device, held, held.whole, np.arange(count), sizes)

    def only(self, clients: Indices) -> Self:
        """A copy of some clients' part, made on the device."""
        xp, held, bounds = self.device.xp, self.everyones, self.holdings.bounds
        width, ends = self.holdings.features.shape[1], held.starts[bounds].tolist()
        spans = [slice(ends[client], ends[client + 1]) for client in clients]
        shifts = (width * (clients - np.arange(len(clients)))).tolist()
        columns = xp.concat([held.columns[s] - by for s, by in zip(spans, shifts, strict=True)])
        entries = xp.concat([held.entries[span] for span in spans])
        rows = np.concatenate([np.arange(bounds[client], bounds[client + 1]) for client in clients])
        starts = self.device.put(np.r_[0, np.diff(held.starts)[rows].cumsum()].astype(np.int32))
        matrix = self.device.compressed(entries, columns, starts, width * len(clients))
        return type(self)(self.holdings, self.device, held, matrix, rows, self.sizes[clients])

    def scores(self, points: Array) -> Array:
        """Of each sample by its own client's weights, flat as a loss takes them."""
        return self.device.xp.reshape(self._times(self.matrix, points), (-1,))

    def evaluate(self, points: Array, wanted: Mask | None = None) -> Array:
        return self._pulled(self._loss.gradient(self.scores(points)), points)

    def direction(
        self, z: Array, values: Array, root: Array, defect: Array, targets: Vector
    ) -> Array:
        xp, bent = self.device.xp, self._hessian_of_loss(self.scores(z))

        def apply(v: Array) -> Array:
            return v + root * self._pulled(bent(self.scores(move := root * v)), move)

        solver = ConjugateGradients(apply, xp.zeros_like(z), defect, dot=dots)
        enough, wanted = self.device.put(targets[:, None] ** 2), np.isfinite(targets)
        for step in range(CG_STEPS):
            if not (wanted := self.unfinished(going := solver.size > enough, wanted, step)).any():
                break
            solver.direction = xp.where(going, solver.direction, 0.0)
            solver.step()
        return solver.x

    def _hessian_of_loss(self, scores: Array) -> Linear:
        xp, shape = self.device.xp, (-1, self.holdings.outputs)
        if self.holdings.outputs == 1:
            return partial(xp.multiply, self._loss.curvature(scores))
        chances = chances_of(xp.reshape(scores, shape))

        def bent(change: Array) -> Array:
            change = xp.reshape(change, shape)
            return chances * (change - dots(chances, change))

        return bent

    @cached_property
    def _loss(self) -> MeanLoss:
        """The sum over the samples, since each client has a mean of its own."""
        return self.holdings.loss(self.rows).as_part_of(1).on_rows(slice(None), self.device)

    @cached_property
    def _constants(self) -> tuple[Array, Array, Array]:
        put = self.device.put_constant
        return self.matrix.T, put(1 / self.sizes)[:, None], put(self.holdings.l2)

    def _pulled(self, slopes: Array, points: Array) -> Array:
        transposed, shares, l2 = self._constants
        sums = self.device.xp.reshape(self._times(transposed, slopes), points.shape)
        return shares * sums + l2 * points

    def _times(self, matrix: Array, other: Array) -> Array:
        """cuSPARSE is quicker with a vector than with a matrix of one column."""
        other = self.device.xp.reshape(other, (matrix.shape[1], -1))
        return (matrix @ other[:, 0])[:, None] if other.shape[1] == 1 else matrix @ other

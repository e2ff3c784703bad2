"""Clients that fit a linear model to their own samples."""

from typing import Any

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Array, Device, Indices, Vector, read_only
from rayrbc.forms.federated import kernels
from rayrbc.forms.federated.clients import ClientGroup
from rayrbc.forms.federated.holdings import Holdings
from rayrbc.forms.federated.linear_arrays import ActiveModels
from rayrbc.linalg.columns import Stored
from rayrbc.linalg.device_matrix import DeviceMatrix, compact
from rayrbc.linalg.storage import PackedColumns
from rayrbc.linalg.threads import parts_for
from rayrbc.pieces.losses import MeanLoss

ENTRIES_A_SAMPLE_COSTS = 10  # beside its own


class LinearClients(ClientGroup):
    """On the host they take the compiled form, and on a device the array form."""

    _held: DeviceMatrix | None
    _all: ActiveModels | None
    _last: tuple[Indices, ActiveModels] | None

    def __init__(self, holdings: Holdings) -> None:
        self.holdings = holdings

    def load(self, device: Device, threads: int = 1) -> None:
        self.device, self.threads = device, threads
        features, targets, bounds, l2, classes = holdings = self.holdings
        (count, width), self.everyone = features.shape, np.arange(len(bounds) - 1)
        self._all = self._last = self._held = None  # frees the device before it takes new samples
        if not device.on_host:
            self._held = DeviceMatrix(compact(features), device)
            self._all = ActiveModels(holdings, self._held, self.everyone)
            return
        if scipy.sparse.issparse(features):
            self._samples = PackedColumns.of(features.data, features.indptr, features.indices)
            entries = features.indptr[bounds]
        else:
            self._samples = PackedColumns.of(
                features.ravel(), np.zeros(count), (), 1, width, 0, width
            )
            entries = width * bounds
        self._rest = *map(read_only, (targets, bounds, l2)), bool(classes), holdings.outputs
        costs = np.diff(entries + ENTRIES_A_SAMPLE_COSTS * bounds)
        self._work = holdings.outputs * costs + 1.0 * len(l2)
        nothing = np.zeros((0, len(l2)))  # loads the compiled code, off the clock of the rounds
        self.resolve(self.everyone[:0], nothing, nothing, l2, nothing, 1.0)

    def part_of_model(self, samples: int) -> tuple[Stored, MeanLoss]:
        """Their rows, and their part of the mean over so many samples."""
        features = Stored(self.holdings.features)
        features.threads = self.threads
        return features, self.holdings.loss().as_part_of(samples)

    def centre(self, centres: Vector, level: float) -> None:
        """Take so much off each column, and off the targets."""
        rows = Stored(self.holdings.features).centred(centres).select(slice(None))
        rows = rows.tocsr() if scipy.sparse.issparse(rows) else np.ascontiguousarray(rows)
        self.holdings = self.holdings._replace(features=rows, targets=self.holdings.targets - level)
        LinearClients.load(self, self.device, self.threads)

    def evaluate(self, active: Indices, points: Array) -> Array:
        if models := self._on_device(active):
            return models.evaluate(points)
        return self._derivatives(active, points, kernels.GRADIENT)[0]

    def resolve(
        self,
        active: Indices,
        points: Array,
        steps: Array,
        centre: Array,
        guesses: Array,
        accuracy: float,
        token: Any = None,
    ) -> Array:
        if models := self._on_device(active):
            return models.resolve(points, steps, centre, guesses, accuracy)
        found, given = np.array(guesses, order="C"), map(read_only, (points, steps, centre))
        kernels.resolvents(*self._shared_out(active), *given, found, accuracy)
        return found

    def totals(self, x: Array) -> tuple[Array, Array]:
        """The gradients, and losses whose weighted sum is the group's part of the whole loss."""
        if not (models := self._all):
            return self._derivatives(self.everyone, self.copies(x), kernels.WITH_LOSS)
        gradients = self._for_the_server(models.evaluate(self.copies(x)))
        loss = self.holdings.loss().value(self.device.get(models.scores))
        return gradients, np.full(len(self.everyone), loss)

    def curvatures(self, x: Array) -> Array:
        if self._all:
            return self._for_the_server(self._all.curvatures(self.copies(x)))
        return self._derivatives(self.everyone, self.copies(x), kernels.CURVATURE)[0]

    def _on_device(self, active: Indices) -> ActiveModels | None:
        """Beside those of everyone, the last round's models are kept."""
        if not (self._all and self._held) or len(active) == len(self.everyone):
            return self._all
        if not (self._last and np.array_equal(self._last[0], active)):
            self._last = None
            self._last = active, ActiveModels(self.holdings, self._held, active)
            self._last[1].steps_taken = self._all.steps_taken
        return self._last[1]

    def _derivatives(self, active: Indices, points: Vector, wanted: int) -> tuple[Vector, Vector]:
        found, losses = np.empty(points.shape), np.empty(len(active))
        kernels.derivatives(*self._shared_out(active), read_only(points), wanted, found, losses)
        return found, losses

    def _shared_out(self, active: Indices) -> tuple[Any, ...]:
        """The first arguments of a compiled call for these clients."""
        work = self._work[active]
        parts = max(1, min(parts_for(work.sum(), self.threads), len(active)))
        owners = kernels.shared_out(work, parts) if parts > 1 else np.zeros(len(active), np.int64)
        return parts, owners, self._samples, self._rest, read_only(active)

"""Clients that fit a linear model to their own samples."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Array, Device, Indices, Vector, is_on_a_gpu, read_only
from rayrbc.core.cuda import CudaDevice
from rayrbc.core.work import spend_updates
from rayrbc.forms.federated import kernels
from rayrbc.forms.federated.block_diagonal import BlockDiagonal
from rayrbc.forms.federated.clients import ClientGroup
from rayrbc.forms.federated.holdings import Holdings
from rayrbc.forms.federated.linear_arrays import ActiveModels
from rayrbc.forms.federated.resident_rows import DenseRows, SparseRows
from rayrbc.linalg.columns import Columns, Stored
from rayrbc.linalg.device_matrix import DeviceMatrix, compact
from rayrbc.linalg.storage import PackedColumns
from rayrbc.linalg.threads import parts_for
from rayrbc.pieces.losses import MeanLoss

ENTRIES_A_SAMPLE_COSTS = 10  # beside its own
READINGS, CALLS_A_READING = 12, 80  # of the samples in a usual resolvent, and of NumPy in each


class LinearClients(ClientGroup):
    """They take the array form on a device, and on the host until compiling pays."""

    _held: DeviceMatrix | None
    _judges: Columns | None = None  # the same samples, if it shares them
    _matrix: BlockDiagonal | None  # of all clients
    _last: tuple[Indices, ActiveModels] | None
    _on_arrays: set[Any]  # the kernels that the array form stands in for

    def __init__(self, holdings: Holdings) -> None:
        self.holdings = holdings

    def load(self, device: Device, threads: int = 1) -> None:
        self.device, self.threads, self._held, self._matrix = device, threads, None, None
        self._prepare()

    def _prepare(self) -> None:
        features, targets, bounds, l2, classes = holdings = self.holdings
        (count, width), self.everyone = features.shape, np.arange(len(bounds) - 1)
        self._drop_models()  # frees the device before it takes new samples
        if not self.device.on_host:
            self._held = self._held or DeviceMatrix(compact(features), self.device)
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
        if not self._is_spared(self.everyone, kernels.resolvents, READINGS):
            nothing = np.zeros((0, len(l2)))  # loads the compiled code, off the clock of the rounds
            self.resolve(self.everyone[:0], nothing, nothing, l2, nothing, 1.0)

    def _takes_arrays(self, active: Indices, kernel: Any, readings: int = 1) -> bool:
        """The array form's copy of the samples is freed once no kernel needs it."""
        if not self.device.on_host or self._is_spared(active, kernel, readings):
            self._on_arrays.add(kernel)
            return True
        if self._on_arrays == {kernel}:
            self._drop_models()
            self._held = self._matrix = None
        self._on_arrays.discard(kernel)
        return False

    def _is_spared(self, active: Indices, kernel: Any, readings: int) -> bool:
        entries = 2 * readings * self._work[active].sum()
        return bool(kernel.is_spared(entries, CALLS_A_READING * readings))

    def _drop_models(self) -> None:
        vars(self).pop("_all", None)
        self._last, self._on_arrays = None, set()

    @cached_property
    def _all(self) -> ActiveModels:
        """Made late, since it may copy samples that are yet to be centred."""
        self._held = self._held or DeviceMatrix(compact(self.holdings.features), self.device)
        bounds = self.holdings.bounds
        self._matrix = self._matrix or BlockDiagonal.of(self._held, bounds, self.everyone)
        return ActiveModels(self.holdings, self._matrix)

    def part_of_model(self, samples: int) -> tuple[Columns, MeanLoss, Device]:
        """Their rows, their part of the mean over so many samples, and where those belong."""
        loss = self.holdings.loss().as_part_of(samples)
        if isinstance(self.device, CudaDevice) and (held := self._held):
            if held.starts is None:
                self._judges = DenseRows(held, self.holdings.features)
            else:
                self._judges = SparseRows(held, self._all.matrix)
            return self._judges, loss, self.device
        features = Stored(self.holdings.features)
        features.threads = self.threads
        return features, loss, Device()

    def centre(self, centres: Vector, level: float) -> None:
        """Take so much off each column, and off the targets, as the judge's model has done."""
        self.holdings = self.holdings._replace(targets=self.holdings.targets - level)
        if self._held and isinstance(self._judges, DenseRows):
            self._held.entries, self._matrix = self._judges.samples, None
        elif centres.any():
            rows = Stored(self.holdings.features).centred(centres).select(slice(None))
            rows = rows.tocsr() if scipy.sparse.issparse(rows) else np.ascontiguousarray(rows)
            self.holdings = self.holdings._replace(features=rows)
            self._held = self._judges = self._matrix = None
        self._prepare()

    def evaluate(self, active: Indices, points: Array) -> Array:
        if self._takes_arrays(active, kernels.derivatives):
            return self._models(active).evaluate(points)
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
        if self._takes_arrays(active, kernels.resolvents, READINGS):
            return self._models(active).resolve(points, steps, centre, guesses, accuracy)
        found, given = np.array(guesses, order="C"), map(read_only, (points, steps, centre))
        readings = np.zeros(len(active))
        kernels.resolvents(*self._shared_out(active), *given, found, accuracy, readings)
        spend_updates(float(readings.sum()))
        return found

    def totals(self, x: Array) -> tuple[Array, Array]:
        """The gradients, and losses whose weighted sum is the group's part of the whole loss."""
        if not self._takes_arrays(self.everyone, kernels.derivatives):
            return self._derivatives(self.everyone, self.copies(x), kernels.WITH_LOSS)
        gradients = self._for_the_server((models := self._all).evaluate(self.copies(x)))
        if not is_on_a_gpu(models.scores):  # the losses' values need more than the array API
            loss = self.holdings.loss().value(self.device.get(models.scores))
            return gradients, np.full(len(self.everyone), loss)
        loss = models.loss.value(models.scores) / len(self.holdings.targets)
        return gradients, self._for_the_server(self.device.xp.ones(len(self.everyone)) * loss)

    def curvatures(self, x: Array) -> Array:
        if self._takes_arrays(self.everyone, kernels.derivatives):
            return self._for_the_server(self._all.curvatures(self.copies(x)))
        return self._derivatives(self.everyone, self.copies(x), kernels.CURVATURE)[0]

    def _models(self, active: Indices) -> ActiveModels:
        """Beside those of everyone, the last round's models are kept."""
        if not (self._all and self._held) or len(active) == len(self.everyone):
            return self._all
        if not (self._last and np.array_equal(self._last[0], active)):
            self._last = None
            matrix = BlockDiagonal.of(self._held, self.holdings.bounds, active)
            self._last = active, ActiveModels(self.holdings, matrix)
            self._last[1].steps_taken = self._all.steps_taken
        return self._last[1]

    def _derivatives(self, active: Indices, points: Vector, wanted: int) -> tuple[Vector, Vector]:
        spend_updates(len(active))
        found, losses = np.empty(points.shape), np.empty(len(active))
        kernels.derivatives(*self._shared_out(active), read_only(points), wanted, found, losses)
        return found, losses

    def _shared_out(self, active: Indices) -> tuple[Any, ...]:
        """The first arguments of a compiled call for these clients."""
        work = self._work[active]
        parts = max(1, min(parts_for(work.sum(), self.threads), len(active)))
        owners = kernels.shared_out(work, parts) if parts > 1 else np.zeros(len(active), np.int64)
        return parts, owners, self._samples, self._rest, read_only(active)

"""Clients that fit a linear model to their own samples."""

from itertools import pairwise

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Array, Device, Indices, Vector, read_only
from rayrbc.forms.federated import compiled
from rayrbc.forms.federated.centring import Centring
from rayrbc.forms.federated.clients import ClientGroup
from rayrbc.forms.federated.guard import Guarded
from rayrbc.forms.federated.linear_models import Holdings, LinearModel, LogisticLoss
from rayrbc.forms.federated.rows import SampleData, shared_out
from rayrbc.linalg.threads import parts_for

ENTRIES_A_SAMPLE_COSTS = 10  # beside its own
SAMPLES_AT_A_TIME = 8192  # in a Hessian


class HostSamples:
    """Holdings in the form that compiled code takes."""

    def __init__(self, holdings: Holdings, threads: int) -> None:
        self.holdings, self.threads = holdings, threads
        features, targets, bounds, l2, loss = holdings
        if scipy.sparse.issparse(features) and not features.nnz:  # no columns would mean dense
            features = scipy.sparse.csr_array(([0.0], ([0], [0])), features.shape)
        if scipy.sparse.issparse(features):
            starts, values = features.indptr, features.data
            columns = features.indices.astype(np.int32, copy=False).view(np.uint32)
        else:
            starts, values = len(l2) * np.arange(len(targets) + 1), features.ravel()
            columns = np.zeros(0, np.uint32)
        arrays = map(read_only, (starts.astype(np.uint64), columns, values, targets, bounds, l2))
        self.data = SampleData._make([*arrays, isinstance(loss, LogisticLoss)])
        self.work = np.diff(starts[bounds] + ENTRIES_A_SAMPLE_COSTS * bounds) + float(len(l2))

    def shared(self, active: Indices) -> tuple[int, Indices, SampleData, Indices]:
        """The first arguments of a compiled call for these clients."""
        work = self.work[active]
        parts = max(1, min(parts_for(work.sum(), self.threads), len(active)))
        owners = shared_out(work, parts) if parts > 1 else np.zeros(len(active), np.int64)
        return parts, owners, self.data, read_only(active)

    def compile(self) -> None:
        """The local solves, off the clock of the rounds."""
        parts, owners, data, active = self.shared(np.arange(len(self.work)))
        nothing = np.zeros((0, len(data.l2)))
        given = read_only(nothing), read_only(nothing), data.l2
        compiled.resolvents(parts, owners, data, active[:0], *given, nothing, 1.0)

    def survey(
        self, active: Indices, points: Vector, wanted: int, v: Vector | None = None
    ) -> tuple[Vector, Vector]:
        found, values = np.empty(points.shape), np.empty(len(active))
        along = self.data.l2 if v is None else read_only(v)
        compiled.surveys(*self.shared(active), read_only(points), wanted, along, found, values)
        return found, values


class LinearClients(ClientGroup):
    """On the host they take the compiled path, and on a device the array path.

    The judge's questions, `totals` among them, are about the `centred` samples. A method works on
    the given ones, unless it asks to `work_centred`.
    """

    def __init__(self, holdings: Holdings) -> None:
        self.holdings = holdings

    def load(self, device: Device, threads: int = 1) -> None:
        self.device, self.threads = device, threads
        self.everyone = np.arange(len(self.holdings.bounds) - 1)
        self.centred = HostSamples(self.holdings, threads)
        self.work_centred()
        if device.on_host:
            self.centred.compile()

    def work_centred(self) -> None:
        self.working = self.centred
        if not self.device.on_host:
            features, targets, bounds, l2, loss = self.working.holdings
            put, placed_l2 = self.device.put, self.device.put(l2)
            models = (
                LinearModel(put(features[first:stop]), put(targets[first:stop]), placed_l2, loss)
                for first, stop in pairwise(bounds)
            )
            self.clients = [Guarded(model, self.device) for model in models]

    def evaluate(self, active: Indices, points: Array) -> Array:
        if not self.device.on_host:
            return super().evaluate(active, points)
        return self.working.survey(active, points, compiled.GRADIENT)[0]

    def resolve(
        self,
        active: Indices,
        points: Array,
        steps: Array,
        centre: Array,
        guesses: Array,
        accuracy: float,
    ) -> Array:
        if not self.device.on_host:
            return super().resolve(active, points, steps, centre, guesses, accuracy)
        found, given = np.array(guesses, order="C"), map(read_only, (points, steps, centre))
        compiled.resolvents(*self.working.shared(active), *given, found, accuracy)
        return found

    def curvatures(self, x: Vector) -> Vector:
        """On the host, since it is seldom needed and a device may not square a sparse matrix."""
        return self.working.survey(self.everyone, self._rows_of(x), compiled.CURVATURE)[0]

    def totals(self, x: Vector) -> tuple[Vector, Vector]:
        if not self.device.on_host and self.working is self.centred:
            return super().totals(x)
        return self.centred.survey(self.everyone, self._rows_of(x), compiled.WITH_VALUE)

    def centre(self, centring: Centring) -> tuple[Vector, Vector]:
        """Return each client's means and mean squares, of its columns and last of its targets."""
        if centring.moves:
            features, targets = centring.samples(*self.holdings[:2])
            centred = self.holdings._replace(features=features, targets=targets)
            self.centred = HostSamples(centred, self.threads)
        means, squares = compiled.moments(self.centred.data)
        return means, squares

    def target_squares(self, mean: float) -> Vector:
        """Each client's mean square of its targets' distances from `mean`."""
        _, targets, bounds, *_ = self.centred.holdings
        return np.add.reduceat((targets - mean) ** 2, bounds[:-1]) / np.diff(bounds)

    def hessian(self, x: Vector) -> tuple[Vector, Indices]:
        """A row for the group: the sum of its samples' Hessians, and their number."""
        features, targets, _, _, loss = self.centred.holdings
        total, bends = np.zeros((len(x), len(x))), loss.bends(features @ x)
        for first in range(0, len(targets), SAMPLES_AT_A_TIME):
            rows = slice(first, first + SAMPLES_AT_A_TIME)
            part = features[rows]
            if scipy.sparse.issparse(part) and part.nnz > 0.1 * len(x) * part.shape[0]:
                part = part.toarray()
            total = total + part.T @ (part * bends[rows, None])
        return total[None], np.array([len(targets)])

    def diagonals(self, x: Vector) -> Vector:
        """Of each client's Hessian."""
        return self.centred.survey(self.everyone, self._rows_of(x), compiled.CURVATURE)[0]

    def products(self, x: Vector, v: Vector) -> Vector:
        """Each client's Hessian at `x`, times `v`."""
        return self.centred.survey(self.everyone, self._rows_of(x), compiled.PRODUCT, v)[0]

    def margins(self, v: Vector) -> tuple[Vector, Vector]:
        """Each client's least and greatest label times prediction."""
        features, labels, bounds, *_ = self.centred.holdings
        margins = labels * (features @ v)
        return np.minimum.reduceat(margins, bounds[:-1]), np.maximum.reduceat(margins, bounds[:-1])

    def label_signs(self) -> Vector:
        """A row for the group: whether a column's label times entry is ever above, and below, 0."""
        features, labels, *_ = self.holdings
        classes = np.array([labels > 0, labels < 0], np.float32)
        above, below = (classes @ side > 0 for side in (features > 0, features < 0))
        return np.array([above | below[::-1]])

    def _rows_of(self, x: Vector) -> Vector:
        return np.tile(x, (len(self.everyone), 1))

"""A group's samples on the host, in the form that compiled code takes."""

import copy
from typing import Any, Self

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from rayrbc.core.arrays import Indices, Matrix, Vector, read_only
from rayrbc.forms.federated import compiled
from rayrbc.forms.federated.linear_models import Holdings, predictions
from rayrbc.forms.federated.rows import SampleData, shared_out
from rayrbc.linalg.storage import PackedColumns
from rayrbc.linalg.threads import parts_for

ENTRIES_A_SAMPLE_COSTS = 10  # beside its own
ENTRIES_AT_A_TIME = 2**20


class HostSamples:
    def __init__(self, holdings: Holdings, threads: int) -> None:
        self.holdings, self.threads = holdings, threads
        features, targets, bounds, l2, loss = holdings
        count, width = features.shape
        if scipy.sparse.issparse(features):
            samples = PackedColumns.of(features.data, features.indptr, features.indices)
            entries = features.indptr[bounds]
        else:
            samples = PackedColumns.of(features.ravel(), np.zeros(count), (), 1, width, 0, width)
            entries = width * bounds
        arrays = map(read_only, (targets, bounds, l2, np.zeros((0, 1), bool)))
        self.data = SampleData._make([samples, *arrays, loss.classifies, loss.outputs])
        self.work = loss.outputs * np.diff(entries + ENTRIES_A_SAMPLE_COSTS * bounds) + 1.0 * len(
            l2
        )

    def shared(self, active: Indices) -> tuple[int, Indices, PackedColumns, Any, Indices]:
        """The first arguments of a compiled call for these clients."""
        work = self.work[active]
        parts = max(1, min(parts_for(work.sum(), self.threads), len(active)))
        owners = shared_out(work, parts) if parts > 1 else np.zeros(len(active), np.int64)
        return parts, owners, self.data.samples, self.data[1:], read_only(active)

    def compile(self) -> None:
        """The local solves, off the clock of the rounds."""
        *shared, active = self.shared(np.arange(len(self.work)))
        nothing = np.zeros((0, len(self.data.l2)))
        given = read_only(nothing), read_only(nothing), self.data.l2
        compiled.resolvents(*shared, active[:0], *given, nothing, 1.0)

    def survey(
        self, active: Indices, points: Vector, wanted: int, v: Vector | None = None
    ) -> tuple[Vector, Vector]:
        found, values = np.empty(points.shape), np.empty(len(active))
        along = self.data.l2 if v is None else read_only(v)
        compiled.surveys(*self.shared(active), read_only(points), wanted, along, found, values)
        return found, values

    def survey_all(self, x: Vector, wanted: int, v: Vector | None = None) -> tuple[Vector, Vector]:
        count = len(self.work)
        return self.survey(np.arange(count), x[None].repeat(count, axis=0), wanted, v)

    def margins(self, v: Vector, unsigned: bool = False) -> Matrix:
        """By how much each sample's class leads each rival; or the size of the terms of that."""
        features, labels, *_ = self.holdings
        scores = predictions(abs(features), abs(v)) if unsigned else predictions(features, v)
        if scores.ndim == 1:
            return (scores if unsigned else labels * scores)[:, None]
        own, rivals = np.split(np.take_along_axis(scores, self._own_then_rivals(), 1), [1], axis=1)
        return own + rivals if unsigned else own - rivals

    def without(self, beaten: NDArray[np.bool_]) -> Self:
        """The same samples, with these margins taken as infinite."""
        others = copy.copy(self)
        others.data = self.data._replace(beaten=read_only(beaten))
        return others

    def logarithms(self) -> Vector:
        """By column, the sums of the powers 0, 1 and 2 of the nonzero sizes' logarithms."""
        features = self.holdings.features
        count, width = features.shape
        sums, rows = np.zeros((3, width)), 1 + ENTRIES_AT_A_TIME * count // max(features.size, 1)
        for first in range(0, count, rows):
            part = scipy.sparse.coo_array(features[first : first + rows])
            columns, logs = part.col[part.data != 0], np.log(np.abs(part.data[part.data != 0]))
            sums += [np.bincount(columns, weights, width) for weights in (None, logs, logs**2)]
        return sums

    def _own_then_rivals(self) -> Indices:
        labels, classes = self.holdings.targets.astype(np.int64), self.holdings.loss.outputs
        return (labels[:, None] + np.arange(classes)) % classes

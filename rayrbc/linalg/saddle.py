"""Sparse factors of `[[Q + D, Aᵀ], [A, -E]]` for diagonal `D` and `E`, and what they would cost."""

from typing import Any, NamedTuple

import numpy as np
import qdldl
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from rayrbc.core.arrays import Indices, Matrix, Vector

CROWDED = 10.0  # times the root of the size: so many entries make a row or column dense, as in AMD


class FactorSize(NamedTuple):
    entries: float
    work: float  # multiply-adds

    @classmethod
    def of(cls, counts: Indices) -> "FactorSize":
        """From the entries in each column of the factor."""
        return cls(float(counts.sum()), float(np.square(counts, dtype=float).sum()) / 2)


class Saddle:
    """Its matrix is quasi-definite, so one order of the pivots serves every `D` and `E`."""

    def __init__(self, matrix: Matrix, hessian: Matrix) -> None:
        """The Hessian is a sparse symmetric matrix."""
        (height, self.width), rows = matrix.shape, scipy.sparse.coo_array(matrix)
        size, coupling = height + self.width, scipy.sparse.coo_array(hessian)
        above, all_of_them = coupling.row < coupling.col, np.arange(size)
        entries = np.concatenate([coupling.data[above], rows.data, np.ones(size)])
        left = np.concatenate([coupling.row[above], rows.col, all_of_them])
        right = np.concatenate([coupling.col[above], rows.row + self.width, all_of_them])
        self.upper = scipy.sparse.csc_matrix((entries, (left, right)), (size, size))
        self.curvature = hessian.diagonal()
        self._factors: Any = None

    def factorise(self, diagonal: Vector, damping: Vector) -> bool:
        """Say whether that worked."""
        places = self.upper.indptr[1:] - 1
        self.upper.data[places[: self.width]] = self.curvature + diagonal
        self.upper.data[places[self.width :]] = -damping
        try:
            if self._factors:
                self._factors.update(self.upper, upper=True)
            else:
                self._factors = qdldl.Solver(self.upper, upper=True)
        except RuntimeError:  # a pivot has cancelled
            return False
        return True

    def solve(self, right: Vector) -> Vector:
        return np.asarray(self._factors.solve(right))

    def size(self) -> FactorSize:
        """Of the factors that have been made."""
        return FactorSize.of(np.diff(self._factors.factors()[0].indptr))

    def size_if_dense(self) -> FactorSize:
        return FactorSize.of(np.arange(self.upper.shape[0]))

    def size_at_most(self) -> FactorSize:
        """By the envelope of a banded order, which the factorisation's own order seldom exceeds.

        The columns that the Hessian does not couple come first, and dense rows and columns last.
        """
        graph = self.upper + self.upper.T
        degrees, size = np.diff(graph.indptr), graph.shape[0]
        is_dense = degrees > CROWDED * size**0.5
        sparse = np.flatnonzero(~is_dense)
        among = graph[sparse][:, sparse] if is_dense.any() else graph
        order = sparse[reverse_cuthill_mckee(among, symmetric_mode=True)] if sparse.size else sparse
        order = np.concatenate([order, np.flatnonzero(is_dense)])

        def of_neighbours(values: Indices) -> Indices:
            return np.minimum.reduceat(values[graph.indices], graph.indptr[:-1])

        neighbours = np.add.reduceat(graph.indices < self.width, graph.indptr[:-1], dtype=int)
        is_first = (np.arange(size) < self.width) & (neighbours == 1) & ~is_dense
        order, places = order[~is_first[order]], np.full(size, size)
        places[order] = np.arange(len(order))
        reach = of_neighbours(np.where(is_first, of_neighbours(places), places))[order]
        fronts = np.cumsum(np.bincount(reach, minlength=len(order))) - np.arange(len(order))
        return FactorSize.of(np.concatenate([degrees[is_first], fronts]))

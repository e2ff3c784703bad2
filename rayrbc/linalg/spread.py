"""A matrix whose columns lie in slabs, in this process or with the workers."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator

from rayrbc.core.arrays import Indices, Matrix, Vector
from rayrbc.linalg.norms import top_eigenvalue
from rayrbc.linalg.slabs import Entrywise, Slab, pattern

Found = TypeVar("Found")
Calls: TypeAlias = dict[int, tuple[Any, ...]]  # for each slab, a function of it and its arguments


class Spread:
    """Only vectors pass through it. `held` is the matrix itself, if one slab here has all of it."""

    def __init__(
        self, height: int, spans: Sequence[slice], ask: Callable[[Calls], list[Any]] | Slab
    ) -> None:
        self.shape, self.spans, self._ask = (height, spans[-1].stop), spans, ask
        self.held: Matrix = ask.matrix if isinstance(ask, Slab) else None

    @classmethod
    def of(cls, matrix: Matrix) -> "Spread":
        return cls(matrix.shape[0], [slice(0, matrix.shape[1])], Slab(matrix))

    def each(self, job: Callable[..., Found], cut: Vector | None, *others: Any) -> list[Found]:
        """`job(slab, its part of cut, *others)` for each slab."""
        if isinstance(self._ask, Slab):
            return [job(self._ask, cut, *others)]
        parts = (None if cut is None else cut[span] for span in self.spans)
        return self._ask({at: (job, part, *others) for at, part in enumerate(parts)})

    def products(
        self, x: Vector | None, y: Vector | None, entries: Entrywise | None = None
    ) -> tuple[Vector, Vector]:
        """`Bx` and `Bᵀy` in one pass, where `B` has the mapped entries."""
        images, pulls = zip(*self.each(Slab.products, x, y, entries), strict=True)
        return sum(images[1:], images[0]), np.concatenate(pulls)

    def times(self, x: Vector, entries: Entrywise | None = None) -> Vector:
        return self.products(x, None, entries)[0]

    def transposed_times(self, y: Vector, entries: Entrywise | None = None) -> Vector:
        return self.products(None, y, entries)[1]

    def sums(self, entries: Entrywise = pattern) -> tuple[Vector, Vector]:
        """Over each row and over each column; by default the counts of nonzeros."""
        return self.products(np.ones(self.shape[1]), np.ones(self.shape[0]), entries)

    def scaled(self, rows: Vector, columns: Vector) -> LinearOperator:
        return LinearOperator(
            self.shape,
            lambda x: rows * self.times(columns * x),
            lambda y: columns * self.transposed_times(rows * y),
            dtype=float,
        )

    def squared_norm(self, rows: Vector, columns: Vector) -> float:
        """The largest eigenvalue of the scaled matrix's Gram matrix."""
        weights = columns**2

        def gram(y: Vector) -> Vector:
            return np.asarray(rows * sum(self.each(Slab.there_and_back, weights, rows * y)))

        return top_eigenvalue(gram, self.shape[0])

    def peaks(self, rows: Vector, columns: Vector) -> tuple[Vector, Vector, float]:
        """Of the scaled entries' sizes: each row's and column's largest, and the least of all."""
        of_rows, of_columns, least = zip(*self.each(Slab.peaks, columns, rows), strict=True)
        return np.max(of_rows, axis=0), np.concatenate(of_columns), min(least)

    def lone_entries(self) -> tuple[Indices, Indices, Vector]:
        """The rows, columns and values of the entries that are alone in their column, by column."""
        found = zip(*self.each(Slab.lone_entries, None), strict=True)
        rows, columns, values = map(np.concatenate, found)
        order = np.argsort(columns)
        return rows[order], columns[order], values[order]

    def groups(self, tied: list[slice]) -> tuple[int, Indices, Indices]:
        """The number of connected groups, and the group of each row and of each column."""
        height, size = self.shape[0], sum(self.shape)
        ties = (height + np.arange(span.start, span.stop - 1) + [[0], [1]] for span in tied)
        ends = np.hstack([*self.each(Slab.links, None), *ties])
        graph = scipy.sparse.csr_array((np.ones(ends.shape[1], bool), tuple(ends)), (size, size))
        count, groups = connected_components(graph, directed=False)
        return count, groups[:height], groups[height:]

"""The working set's columns, brought to the coordinator a few rows at a time."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Matrix, Vector
from rayrbc.forms.composite.parts import Parts
from rayrbc.linalg.columns import side_by_side
from rayrbc.linalg.gram import Gram
from rayrbc.methods.aids.working_set import Chooser

DENSE_ENTRIES, SPARSE_ENTRIES = 2**18, 2**23  # of a panel; a dense one should stay in the cache
LEAST_ROWS = 1024


class Panels:
    """`counts` are the parts' numbers of chosen columns, and `entries` those of all."""

    def __init__(self, parts: Parts, counts: list[int], entries: int) -> None:
        self.parts, self.counts, self.entries = parts, counts, entries
        dense = entries == parts.height * sum(counts)
        panels = -(-entries // (DENSE_ENTRIES if dense else SPARSE_ENTRIES))
        self.rows = max(-(-parts.height // max(panels, 1)), LEAST_ROWS)
        self.is_one = self.rows >= parts.height or not parts.reach_all_rows

    @cached_property
    def whole(self) -> Matrix:
        parts = self.parts
        if self.is_one and parts.reach_all_rows and self.entries:
            return self._panel(slice(0, parts.height))
        return side_by_side(parts.ask(Chooser.chosen_columns), parts.windows, parts.height)

    def model(self, slopes: Vector, curvatures: Vector, threads: int) -> tuple[Matrix, Vector]:
        """The loss's Hessian and gradient on these columns."""
        hessian, gradient = Gram(sum(self.counts), threads), np.zeros(sum(self.counts))
        for rows, panel in self._each():
            hessian.add(panel, curvatures[rows])
            gradient += panel.T @ slopes[rows]
        return hessian.total(), gradient

    def hessian(self, curvatures: Vector, threads: int) -> Matrix:
        summed = Gram(sum(self.counts), threads)
        for rows, panel in self._each():
            summed.add(panel, curvatures[rows])
        return summed.total()

    def adjoint(self, u: Vector) -> Vector:
        return np.concatenate(self.parts.scatter(Chooser.chosen_adjoint, u))

    def apply(self, move: Vector) -> Vector:
        return self.parts.gather(self.parts.deal(Chooser.chosen_image, move, self.counts))

    def _each(self) -> Iterator[tuple[slice, Matrix]]:
        if self.is_one:
            yield slice(None), self.whole
            return
        for top in range(0, self.parts.height, self.rows):
            rows = slice(top, min(top + self.rows, self.parts.height))
            yield rows, self._panel(rows)

    def _panel(self, rows: slice) -> Matrix:
        first, *others = pieces = self.parts.ask(Chooser.chosen_rows, rows)
        if not others:
            return first
        if scipy.sparse.issparse(first):
            return scipy.sparse.hstack(pieces, format="csr")
        return np.hstack(pieces)

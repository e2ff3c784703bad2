"""The working set's columns, brought to the coordinator a few rows at a time."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Indices, Matrix, Vector
from rayrbc.forms.composite.parts import Parts
from rayrbc.linalg.columns import side_by_side
from rayrbc.linalg.gram import Gram
from rayrbc.methods.aids.working_set import Chooser
from rayrbc.pieces.softmax import Coupling

DENSE_ENTRIES, SPARSE_ENTRIES = 2**18, 2**23  # of a panel; a dense one should stay in the cache
LEAST_ROWS = 1024


class Panels:
    """`counts` are the parts' numbers of chosen columns, and `entries` those of all."""

    def __init__(self, parts: Parts, counts: list[int], entries: int, classes: int = 1) -> None:
        self.parts, self.counts, self.entries = parts, counts, entries
        self.classes, self.height = classes, parts.height // classes
        self.is_dense = entries == self.height * sum(counts)
        panels = -(-entries // (DENSE_ENTRIES if self.is_dense else SPARSE_ENTRIES))
        self.rows = max(-(-self.height // max(panels, 1)), LEAST_ROWS)
        self.is_one = self.rows >= self.height or not parts.reach_all_rows

    @cached_property
    def whole(self) -> Matrix:
        parts = self.parts
        if self.is_one and parts.reach_all_rows and self.entries and self.classes == 1:
            return self._panel(slice(0, parts.height))
        return side_by_side(parts.ask(Chooser.chosen_columns), parts.windows, parts.height)

    def model(
        self, slopes: Vector, curvatures: Vector | Coupling, threads: int
    ) -> tuple[Matrix, Vector]:
        """The loss's Hessian and gradient on these columns."""
        if isinstance(curvatures, Coupling):
            return self._coupled(curvatures, threads), self.adjoint(slopes)
        hessian, gradient = Gram(sum(self.counts), threads), np.zeros(sum(self.counts))
        for rows, panel in self._each():
            hessian.add(panel, curvatures[rows])
            gradient += panel.T @ slopes[rows]
        return hessian.total(), gradient

    def hessian(self, curvatures: Vector, threads: int) -> Matrix:
        summed = Gram(sum(self.counts), threads)
        # With no second product to make of a dense panel, it need not fit the cache.
        for rows, panel in self._each(4 if self.is_dense else 1):
            summed.add(panel, curvatures[rows])
        return summed.total()

    def _coupled(self, coupling: Coupling, threads: int) -> Matrix:
        """Two classes meet with the weight `-p·q`, and a class meets itself with `p·(1 - p)`."""
        classes = np.concatenate(self.parts.ask(Chooser.chosen_classes))
        members = [np.flatnonzero(classes == one) for one in np.unique(classes)]
        across, within = Gram(len(classes), threads), [Gram(len(own), threads) for own in members]
        bends = coupling.diagonal.reshape(-1, self.classes)
        for rows, panel in self._each():
            across.add(_times_own(panel, coupling.chances[rows], classes), coupling.shares[rows])
            for own, summed in zip(members, within, strict=True):
                summed.add(panel[:, own], bends[rows, classes[own[0]]])
        hessian = -across.total()
        for own, summed in zip(members, within, strict=True):
            hessian[np.ix_(own, own)] = summed.total()
        return hessian

    def adjoint(self, u: Vector) -> Vector:
        return np.concatenate(self.parts.scatter(Chooser.chosen_adjoint, u))

    def apply(self, move: Vector) -> Vector:
        return self.parts.gather(self.parts.deal(Chooser.chosen_image, move, self.counts))

    def _each(self, joined: int = 1) -> Iterator[tuple[slice, Matrix]]:
        if self.is_one and self.classes == 1:
            yield slice(None), self.whole
            return
        for top in range(0, self.height, joined * self.rows):
            rows = slice(top, min(top + joined * self.rows, self.height))
            yield rows, self._panel(rows)

    def _panel(self, rows: slice) -> Matrix:
        first, *others = pieces = self.parts.ask(Chooser.chosen_rows, rows)
        if not others:
            return first
        if scipy.sparse.issparse(first):
            return scipy.sparse.hstack(pieces, format="csr")
        return np.hstack(pieces)


def _times_own(panel: Matrix, chances: Matrix, classes: Indices) -> Matrix:
    """Each entry times its sample's chance of its column's class."""
    if not scipy.sparse.issparse(panel):
        return panel * chances[:, classes]
    rows = np.repeat(np.arange(panel.shape[0]), np.diff(panel.indptr))
    values = panel.data * chances[rows, classes[panel.indices]]
    return scipy.sparse.csr_array((values, panel.indices, panel.indptr), panel.shape)

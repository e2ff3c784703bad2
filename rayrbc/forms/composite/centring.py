"""Under an intercept, columns and targets that lie far from zero are moved there.

This is a change of variables that touches only the intercept, and it loses no digits. A column
counts as far if its mean is twice its deviation. Then four fifths of it are stored already, so a
sparse matrix stays sparse.
"""

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Indices, Matrix, Vector
from rayrbc.linalg.columns import Stored
from rayrbc.linalg.scaling import dense
from rayrbc.pieces.losses import Loss

FAR = 0.8  # the least share of the mean square that the squared mean has
ENTRIES_AT_ONCE = 2**20
DOUBLINGS = 100


@dataclass(frozen=True)
class Centring:
    """`centres` are taken off the columns `moved`, and `level` off the targets."""

    intercept: int = 0
    constant: float = 0.0  # each entry of the intercept's column, if there is one
    moved: Indices = field(default_factory=lambda: np.empty(0, np.int64))
    centres: Vector = field(default_factory=lambda: np.empty(0))
    level: float = 0.0

    @classmethod
    def of(cls, columns: Stored, free: Indices, targets: Vector | None) -> "Centring":
        """The last constant column among the `free` ones is the intercept, if there is one."""
        height = columns.shape[0]
        far = np.flatnonzero(
            columns.adjoint(np.ones(height)) ** 2 > FAR * height * columns.squared_norms()
        )
        if not np.isin(far, free).any():
            return cls()
        pieces = np.array_split(far, min(len(far), 1 + len(far) * height // ENTRIES_AT_ONCE))
        centres, constant = np.hstack([_centres(dense(columns.select(one))) for one in pieces])
        if not (found := np.flatnonzero((constant > 0) & np.isin(far, free))).size:
            return cls()
        at, level = found[-1], 0.0
        if targets is not None and targets.sum() ** 2 > FAR * height * (targets @ targets):
            level = float(_centres(targets[:, None])[0, 0])
        return cls(int(far[at]), centres[at], np.delete(far, at), np.delete(centres, at), level)

    def inward(self, x: Vector, level: float | None = None) -> Vector:
        """From the user's variables. A difference of two points has the `level` 0."""
        return self._with_intercept(x, 1.0, self.level if level is None else level)

    def outward(self, x: Vector) -> Vector:
        return self._with_intercept(x, -1.0, self.level)

    def _with_intercept(self, x: Vector, sign: float, level: float) -> Vector:
        if not (self.moved.size or level):
            return x
        x = x.copy()
        x[self.intercept] += sign * (self.centres @ x[self.moved] - level) / self.constant
        return x

    def cancelled(self, x: Vector) -> float:
        """The size of the terms that cancel in a row of `Ax`, in the user's variables."""
        return float(np.abs(self.centres) @ np.abs(x[self.moved])) + abs(self.level)

    def centres_of(self, span: slice) -> Vector | None:
        """One for each of these columns, or None if none moves."""
        inside = (span.start <= self.moved) & (self.moved < span.stop)
        if not inside.any():
            return None
        centres = np.zeros(span.stop - span.start)
        centres[self.moved[inside] - span.start] = self.centres[inside]
        return centres


def centred(matrix: Matrix, centres: Vector) -> Stored:
    if not scipy.sparse.issparse(matrix):
        return Stored(matrix - centres)
    ones = scipy.sparse.csc_array(np.ones((matrix.shape[0], 1)))
    return Stored((matrix - ones @ scipy.sparse.csc_array(centres[None])).sorted_indices())


def best_level(loss: Loss, height: int) -> float:
    """The constant image at which a loss is least, or 0 if none is found."""

    def slope(level: float) -> float:
        return float(loss.gradient(np.full(height, level) + loss.offset).sum())

    with np.errstate(all="ignore"):
        first = slope(0.0)
        near, far = 0.0, -first / (loss.smoothness * height)
        for _ in range(DOUBLINGS):
            if (agreement := first * slope(far)) < 0:
                break
            near, far = (far if agreement > 0 else near), 2 * far
        else:
            return 0.0
        for _ in range(DOUBLINGS // 2):
            middle = (near + far) / 2
            near, far = (middle, far) if first * slope(middle) > 0 else (near, middle)
    return far


def _centres(columns: Matrix) -> Matrix:
    """A row of means, rounded so that all machines agree, and a row that marks the constant."""
    first = columns[0]
    rest = columns - first
    deviations = rest.std(axis=0)
    grid = np.ldexp(1.0, np.frexp(deviations)[1] - 10)
    means = np.round((first + rest.mean(axis=0)) / grid) * grid
    return np.array([np.where(deviations > 0, means, first), deviations == 0])

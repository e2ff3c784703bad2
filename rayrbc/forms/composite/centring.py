"""Under an intercept, columns and targets that lie far from zero are moved there.

This is a change of variables that touches only the intercept, and it loses no digits. A column
counts as far if its mean is twice its deviation. Then four fifths of it are stored already, so a
sparse matrix stays sparse.
"""

from dataclasses import dataclass, field

import numpy as np

from rayrbc.core.arrays import Indices, Matrix, Vector
from rayrbc.pieces.losses import Loss
from rayrbc.pieces.prox import Coordinatewise

FAR = 0.8  # the least share of the mean square that the squared mean has
DOUBLINGS = 100


@dataclass(frozen=True)
class Centring:
    """`centres` are taken off the columns `moved`, and `level` off the targets."""

    intercept: int = 0
    constant: float = 0.0  # each entry of the intercept's column, if there is one
    moved: Indices = field(default_factory=lambda: np.empty(0, np.int64))
    centres: Vector = field(default_factory=lambda: np.empty(0))
    level: float = 0.0
    classes: int = 1  # coordinates for each column

    @classmethod
    def of(
        cls, moments: Matrix, height: int, free: Indices, classes: int, of_targets: Matrix | None
    ) -> "Centring":
        """From the moments of the features, and of the targets if those can move too.

        The last constant column among the `free` coordinates is the intercept, if there is one.
        """
        free = free[::classes] // classes
        if not (constant := (moments[0][free] != 0) & (moments[2][free] == 0)).any():
            return cls(classes=classes)
        at, (moved, centres) = int(free[constant][-1]), _far(moments, height)
        level = 0.0 if of_targets is None else float(_far(of_targets, height)[1].sum())
        others = moved != at
        return cls(at, float(moments[0][at]), moved[others], centres[others], level, classes)

    def start(self, origin: Vector) -> Vector:
        """The cold start, inward. An intercept of 0 begins at the targets' level."""
        return self.inward(origin, None if origin[self.intercept] else 0.0)

    def inward(self, x: Vector, level: float | None = None) -> Vector:
        """From the user's variables. A difference of two points has the `level` 0."""
        return self._with_intercept(x, 1.0, self.level if level is None else level)

    def outward(self, x: Vector) -> Vector:
        return self._with_intercept(x, -1.0, self.level)

    def _with_intercept(self, x: Vector, sign: float, level: float) -> Vector:
        if not (self.moved.size or level):
            return x
        # The terms may be far larger than `Ax`, so the intercept is rounded only once.
        x = x.reshape(-1, self.classes).copy()
        taken = np.dot(self.centres.astype(np.longdouble), np.take(x, self.moved, axis=0))
        x[self.intercept] += sign * (taken - level) / self.constant
        return x.reshape(-1)

    def cancelled(self, x: Vector) -> float:
        """The size of the terms that cancel in a row of `Ax`, in the user's variables."""
        sizes = np.abs(x.reshape(-1, self.classes)[self.moved]).max(axis=1)
        return float(np.abs(self.centres) @ sizes) + abs(self.level)

    def centres_of(self, span: slice) -> Vector | None:
        """One for each of these coordinates, or None if none moves."""
        span = slice(span.start // self.classes, span.stop // self.classes)
        inside = (span.start <= self.moved) & (self.moved < span.stop)
        if not inside.any():
            return None
        centres = np.zeros(span.stop - span.start)
        centres[self.moved[inside] - span.start] = self.centres[inside]
        return np.repeat(centres, self.classes)


def unpenalised(terms: Coordinatewise) -> Indices:
    """The coordinates without a penalty or a bound."""
    l1, l2, lower, upper = terms
    which = np.flatnonzero(l1 == 0)
    return which[(l2[which] == 0) & (lower[which] == -np.inf) & (upper[which] == np.inf)]


def best_level(loss: Loss, height: int) -> float:
    """The constant `Ax` at which a loss is least, or 0 if none is found."""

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


def _far(moments: Matrix, height: int) -> tuple[Indices, Vector]:
    """The far columns, and their means, rounded so that all machines agree."""
    first, sums, squares = moments
    means, variances = first + sums / height, squares / height - (sums / height) ** 2
    far = np.flatnonzero((1 - FAR) * means**2 > FAR * variances)
    grid = np.ldexp(1.0, np.frexp(np.sqrt(np.abs(variances[far])))[1] - 10)
    return far, np.where(squares[far] > 0, np.round(means[far] / grid) * grid, first[far])

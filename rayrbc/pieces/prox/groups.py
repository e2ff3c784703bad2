"""Sums of the norms of groups."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from rayrbc.core.arrays import Array, Indices, Vector, like, namespace
from rayrbc.core.errors import check_positive
from rayrbc.linalg.compiling import inlined
from rayrbc.linalg.elementary import soft_threshold, soft_threshold_of
from rayrbc.pieces.prox.base import Coordinatewise, Grouped, Prox
from rayrbc.pieces.prox.product import Product
from rayrbc.pieces.prox.sets import norm

MOST_STEPS = 50


class _Norm(Prox):
    def __init__(self, weight: float) -> None:
        self.weight = weight

    def __call__(self, x: Array, step: float) -> Array:
        length, cut = norm(x), step * self.weight
        return x * (1 - cut / length if length > cut else 0.0)

    def value(self, x: Array) -> float:
        return self.weight * norm(x)

    def grouped(self, dimension: int) -> Grouped:
        return _unbounded(np.array([self.weight], float), np.array([0, dimension]))


class GroupL2(Product):
    """The group lasso penalty `weight·Σ ‖x_g‖`, which sets whole groups to zero.

    Args:
        sizes: The sizes of the groups, which are consecutive and cover all of `x`.
        weight: The penalty's weight, at least 0.

    Examples:
        >>> import numpy as np
        >>> from rayrbc.prox import GroupL2
        >>> GroupL2([2, 1], weight=2.5)(np.array([3.0, 4.0, 1.0]), 1.0).tolist()
        [1.5, 2.0, 0.0]
    """

    def __init__(self, sizes: Sequence[int], weight: float = 1.0) -> None:
        check_positive("weight", weight, or_zero=True)
        super().__init__([(_Norm(weight), size) for size in sizes])

    def grouped(self, dimension: int) -> Grouped:
        weights = np.array([vars(prox)["weight"] for prox in self.maps], float)
        return _unbounded(weights, self.partition.bounds)


def _unbounded(weights: Vector, bounds: Indices) -> Grouped:
    l1 = np.repeat(weights, np.diff(bounds))
    return Grouped(Coordinatewise(l1, 0 * l1, 0 * l1 - np.inf, 0 * l1 + np.inf), bounds)


class Groups(Prox):
    """The inverse of `Prox.grouped`."""

    defined_by = ("form",)

    def __init__(self, form: Grouped) -> None:
        self.form, self.dimension = form, len(form.terms.l1)

    def __call__(self, x: Array, step: float) -> Array:
        xp, (l1, l2, lower, upper) = namespace(x), (like(term, x) for term in self.form.terms)
        x = xp.where(lower == 0, xp.maximum(x, lower), x)
        norms = self._norms(x)
        kept = soft_threshold_of(norms, step * l1) / xp.where(norms > 0, norms, norms + 1)
        return xp.minimum(xp.maximum(x * kept / (1 + step * l2), lower), upper)

    def value(self, x: Array) -> float:
        (l1, l2, _, _), sizes = self.form.terms, np.diff(self.form.bounds)
        each = like(l1 / np.repeat(sizes, sizes), x)
        return float(each @ self._norms(x) + like(l2 / 2, x) @ (x * x))

    def restrict(self, rows: slice, dimension: int) -> Prox | None:
        terms, bounds = self.form
        first, last = np.searchsorted(bounds, [rows.start, rows.stop])
        if bounds[first] != rows.start or bounds[last] != rows.stop:
            return None
        own = Coordinatewise(*(term[rows] for term in terms))
        return Groups(Grouped(own, bounds[first : last + 1] - rows.start))

    def grouped(self, dimension: int) -> Grouped:
        return self.form

    def _norms(self, x: Array) -> Array:
        """For each coordinate, that of its group."""
        xp, (tables, places) = namespace(x), self._by_size
        members = (xp.take(x, xp.asarray(table.ravel(), device=x.device)) for table in tables)
        squares = [
            xp.sum(xp.reshape(values * values, table.shape), axis=1)
            for values, table in zip(members, tables, strict=True)
        ]
        return xp.take(xp.sqrt(xp.concat(squares)), xp.asarray(places, device=x.device))

    @cached_property
    def _by_size(self) -> tuple[list[Indices], Indices]:
        """For each size a table with a row for each group; and each coordinate's row among all."""
        firsts, sizes = self.form.bounds[:-1], np.diff(self.form.bounds)
        tables = [firsts[sizes == size, None] + np.arange(size) for size in np.unique(sizes)]
        return tables, np.repeat(np.argsort(np.argsort(sizes, kind="stable")), sizes)


@inlined
def shrink_group(
    pulls: Vector, bends: Vector, first: int, stop: int, l1: float, lower: float
) -> None:
    """Put the minimiser of `Σ (bends·u²/2 - pulls·u) + l1·‖u‖` in place of a group's pulls.

    Each member has its own bend, so columns of any sizes may share a group. The answer's norm
    solves a trust region's equation, on which Newton's method rises to the root.
    """
    squares = stiffest = 0.0
    for j in range(first, stop):
        pulls[j] = max(pulls[j], 0.0) if lower == 0 else pulls[j]
        squares, stiffest = squares + pulls[j] ** 2, max(stiffest, bends[j])
    if l1 == 0 or stop - first == 1:
        for j in range(first, stop):
            pulls[j] = soft_threshold(pulls[j], l1) / bends[j]
        return
    size = max(math.sqrt(squares) - l1, 0.0) / stiffest
    for _ in range(MOST_STEPS if size > 0 else 0):
        squares = fall = 0.0
        for j in range(first, stop):
            give = 1 / (bends[j] * size + l1)
            square = (pulls[j] * give) ** 2
            squares, fall = squares + square, fall + square * bends[j] * give
        step = squares * (math.sqrt(squares) - 1) / fall
        size += step
        if not step > 1e-10 * size:
            break
    for j in range(first, stop):
        pulls[j] = pulls[j] * size / (bends[j] * size + l1) if size > 0 else 0.0

"""Convex sets in the form that Clarabel takes, with names for the limits that make them up."""

from collections.abc import Sequence
from typing import Any

import clarabel
import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Indices, Matrix, Vector

ACCURACY = 1e-9  # beyond this, rounding at the cones' edges makes the answer erratic
LEAST_ACCURACY = 1e-6  # of an answer that is AlmostSolved
SOLVED = ("Solved", "AlmostSolved")
EMPTY = ("PrimalInfeasible", "AlmostPrimalInfeasible")


class ConicSet:
    """The points `x` with `bounds - matrix·x` in a product of cones. Rows are added in groups."""

    def __init__(self) -> None:
        self.parts: list[Matrix] = []
        self.sides: list[Vector] = []
        self.shapes: list[tuple[str, int]] = []
        self.names: list[str] = []  # for each row, the limit that it states, or ""

    def equal(self, matrix: Matrix, value: Any, names: Sequence[str] | None = None) -> None:
        self._add(matrix, value, names, [("ZeroConeT", matrix.shape[0])])

    def at_most(self, matrix: Matrix, bound: Any, names: Sequence[str] | None = None) -> None:
        self._add(matrix, bound, names, [("NonnegativeConeT", matrix.shape[0])])

    def between(
        self, matrix: Matrix, lower: Vector, upper: Vector, names: Sequence[str] | None = None
    ) -> None:
        """Infinite bounds are left out. Equal ones become equations, which have no interior."""
        rows, fixed = scipy.sparse.csr_array(matrix), lower == upper
        for add, chosen, sign, bound, side in (
            (self.equal, fixed, 1, upper, "fixed"),
            (self.at_most, ~fixed & np.isfinite(lower), -1, lower, "lower"),
            (self.at_most, ~fixed & np.isfinite(upper), 1, upper, "upper"),
        ):
            at = np.flatnonzero(chosen).tolist()
            add(sign * rows[at], sign * bound[at], names and [f"{side} {names[i]}" for i in at])

    def norm_at_most(
        self, terms: list[Matrix], height: Matrix, offset: Any, names: Sequence[str] | None = None
    ) -> None:
        """Row by row, `‖(term·x for each term)‖ ≤ height·x + offset`."""
        count, width = height.shape[0], len(terms) + 1
        order = np.arange(count * width).reshape(width, count).T.ravel()
        stacked = scipy.sparse.vstack([height, *terms], format="csr")[order]
        sides = np.r_[np.broadcast_to(offset, count), np.zeros(count * len(terms))][order]
        spread = names and [entry for name in names for entry in (name, *[""] * len(terms))]
        self._add(-stacked, sides, spread, [("SecondOrderConeT", width)] * count)

    def _add(
        self, matrix: Matrix, side: Any, names: Sequence[str] | None, shapes: list[tuple[str, int]]
    ) -> None:
        if count := matrix.shape[0]:
            self.parts.append(scipy.sparse.csr_array(matrix))
            self.sides.append(np.broadcast_to(side, count).astype(float))
            self.shapes += shapes
            self.names += names or [""] * count

    @property
    def matrix(self) -> Matrix:
        return scipy.sparse.vstack(self.parts, format="csc")

    @property
    def bounds(self) -> Vector:
        return np.concatenate(self.sides)

    @property
    def cones(self) -> list[Any]:
        return [getattr(clarabel, kind)(size) for kind, size in self.shapes]

    def excess(self, x: Vector) -> Vector:
        """By how much `x` breaks each row's limit. A cone's excess is in its first row."""
        slack, (kinds, heads) = (
            self.bounds - np.concatenate([part @ x for part in self.parts]),
            self._kinds_and_heads(),
        )
        tails = np.arange(len(slack)) != heads
        widths = np.sqrt(np.bincount(heads[tails], slack[tails] ** 2, len(slack)))
        return np.where(kinds == "ZeroConeT", abs(slack), np.maximum(widths - slack, 0)) * ~tails

    def split_at(self, distance: float) -> tuple["ConicSet", "ConicSet"]:
        """The limits within this distance of the origin, and those beyond it."""
        if self.bounds.max() <= distance:
            return self, ConicSet()
        (kinds, heads), matrix, bounds = self._kinds_and_heads(), self.matrix.tocsr(), self.bounds
        beyond = (bounds[heads] > distance) & (kinds != "ZeroConeT")
        ends = np.cumsum([size for _, size in self.shapes])
        halves = ConicSet(), ConicSet()
        for half, chosen in zip(halves, (~beyond, beyond), strict=True):
            counts, at = (
                np.diff(np.r_[0, chosen.cumsum()[ends - 1]]).tolist(),
                np.flatnonzero(chosen),
            )
            shapes = [(kind, n) for (kind, _), n in zip(self.shapes, counts, strict=True) if n]
            half._add(matrix[at], bounds[at], [self.names[row] for row in at], shapes)
        return halves

    def _kinds_and_heads(self) -> tuple[Any, Indices]:
        """For each row, the kind of its cone, and the first row of the limit that it belongs to."""
        kinds, sizes = map(np.array, zip(*self.shapes, strict=True))
        kinds, firsts = np.repeat(kinds, sizes), np.repeat(sizes.cumsum() - sizes, sizes)
        return kinds, np.where(kinds == "SecondOrderConeT", firsts, np.arange(len(kinds)))

    def binding(self, multipliers: Any) -> list[str]:
        """The names of the limits that carry weight in a dual solution, heaviest first."""
        weights = np.abs(multipliers[: len(self.names)]) * np.array(list(map(bool, self.names)))
        heavy = (row for row in np.argsort(-weights) if weights[row] > 1e-3 * weights.max())
        return list(dict.fromkeys(self.names[row] for row in heavy))


def cone_solver(
    curvature: Vector, cost: Vector, matrix: Matrix, bounds: Vector, cones: list[Any], hasty: bool
) -> Any:
    """Clarabel, set up for `min cost·x + curvature/2·x²`, with data that can be updated.

    A `hasty` one takes half the time, and fails more often.
    """
    settings = clarabel.DefaultSettings()
    settings.verbose = settings.presolve_enable = False
    for name in ("tol_gap_abs", "tol_gap_rel", "tol_feas"):
        setattr(settings, name, ACCURACY)
        setattr(settings, f"reduced_{name}", LEAST_ACCURACY)
    settings.max_step_fraction = 0.9  # near the central path, the answer is smooth in the data
    if hasty:
        settings.equilibrate_enable = settings.iterative_refinement_enable = False
        settings.static_regularization_constant = 1e-12
    settings.direct_solve_method, settings.max_threads = "qdldl", 1
    at = np.arange(len(cost) + 1)
    hessian = scipy.sparse.csc_array((curvature, at[:-1], at))
    return clarabel.DefaultSolver(hessian, cost, matrix.tocsc(), bounds, cones, settings)

"""Mehrotra's predictor-corrector method for `min cᵀx + xᵀQx/2` with `Ax = b` and bounds.

Each step is regularised around the last iterate, as in Schwan et al., "PIQP: a proximal
interior-point quadratic programming solver". So the rows may depend on each other.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rayrbc.core.arrays import Matrix, Vector
from rayrbc.linalg.saddle import Saddle

MOST_STEPS, PATIENCE = 200, 10  # in all, and without a gain
FIRST_DISTANCE = 100.0  # from the bounds; a start that is too near them allows only short steps
TO_THE_BOUNDARY = 0.995
STIFFNESS = 1e-12  # of every variable, in prices per move
DAMPINGS = 1e-14, 1e-12, 1e-9, 1e-6  # of a row's pivot; the next is for when rounding prevails
REFINEMENTS, ROUGH, REFINED = 3, 1e-2, 1e-9  # the latter are relative residuals of a step
HELD = 1e-7  # a distance from a bound, over its price, at which the variable is put on it
SPENT, BLOWN_UP = 1e-24, 1e40


class QuadraticProgram(NamedTuple):
    """Its data are near 1, its matrices are sparse, and no variable is fixed."""

    matrix: Matrix
    rhs: Vector
    hessian: Matrix
    cost: Vector
    lower: Vector
    upper: Vector


class _Point(NamedTuple):
    """Or a step. The distances from the bounds follow `x` only in the limit."""

    x: Vector
    y: Vector
    distances: Vector
    prices: Vector  # of the bounds


class InteriorPoint:
    def __init__(self, program: QuadraticProgram) -> None:
        self.program, self.saddle = program, Saddle(program.matrix, program.hessian)
        self.transposed, self.squares = program.matrix.T, program.matrix.power(2)
        sides = np.concatenate([program.lower, -program.upper])
        finite, self.width = np.flatnonzero(sides > -np.inf), len(program.cost)
        # The bounds, as `signs·x[bounded] ≥ limits`.
        self.bounded, self.limits = finite % self.width, sides[finite]
        self.signs = np.where(finite < self.width, 1.0, -1.0)

    def begin(self) -> bool:
        """Make the first factors and the start. Say whether that worked."""
        program, width = self.program, self.width
        self.barrier = weights = np.minimum(self._spread(np.ones(len(self.signs))), 1.0)
        if not self._factorise(STIFFNESS**0.5, DAMPINGS[1]):
            return False
        nearest = np.clip(0.0, program.lower, program.upper)
        x = self.saddle.solve(np.concatenate([weights * nearest, program.rhs]))[:width]
        gradient = program.cost + program.hessian @ x
        y = self.saddle.solve(np.concatenate([-gradient, 0 * program.rhs]))[width:]
        distances = self.signs * x[self.bounded] - self.limits
        distance = FIRST_DISTANCE * max(1.0, -1.5 * distances.min(initial=0))
        price = FIRST_DISTANCE * max(1.0, _peak(gradient + self.transposed @ y))
        distances = np.maximum(distances, 0) + distance
        self.point = _Point(x, y, distances, price * distance / distances)
        return True

    def path(self) -> Iterator[tuple[Vector, Vector]]:
        """`x` and `y` after each step, for as long as the steps gain."""
        lows, waited = np.full(3, np.inf), 0
        for _ in range(MOST_STEPS):
            errors = self._find_residuals()
            gains = (errors < 0.9 * lows) & (errors > SPENT)
            lows, waited = np.where(gains, errors, lows), 0 if gains.any() else waited + 1
            if waited > PATIENCE or not self._step():
                return
            x, y, distances, prices = self.point
            if not _peak(x) + _peak(y) < BLOWN_UP:
                return
            x, held = x.copy(), np.flatnonzero(distances < HELD * prices)
            x[self.bounded[held]] = (self.signs * self.limits)[held]
            yield x, y

    def _find_residuals(self) -> Vector:
        """Return the primal and the dual error, and the gap."""
        program, (x, y, distances, prices) = self.program, self.point
        gradient = program.cost + program.hessian @ x + self.transposed @ y
        self.of_columns = gradient - self._spread(self.signs * prices)
        self.of_rows = program.matrix @ x - program.rhs
        self.of_bounds = self.signs * x[self.bounded] - self.limits - distances
        return np.array([_peak(self.of_rows), _peak(self.of_columns), distances @ prices])

    def _step(self) -> bool:
        x, y, distances, prices = self.point
        self.barrier, products = self._spread(prices / distances), distances * prices
        stiffness = STIFFNESS * max(1.0, _peak(y)) / max(1.0, _peak(x))
        right = self._right(-products)
        for damping in DAMPINGS:
            if self._factorise(stiffness, damping):
                found = self.saddle.solve(right)
                if _peak(self._times(found) + self.shifts * found - right) <= ROUGH * _peak(right):
                    break
        else:
            return False
        if products.size:
            primal, dual = self._lengths(step := self._completed(found, -products), 1.0)
            left = (distances + primal * step.distances) @ (prices + dual * step.prices)
            target = (left / products.sum()) ** 3 * products.mean()
            # The second-order term of a step that is far too long would mislead.
            trust = 1.0 if min(primal, dual) > 0.1 else primal * dual
            products = products + trust * step.distances * step.prices - target
            found = self.saddle.solve(right := self._right(-products))
        step = self._completed(self._refined(found, right), -products)
        primal, dual = self._lengths(step, TO_THE_BOUNDARY)
        moves = zip(self.point, step, (primal, dual, primal, dual), strict=True)
        self.point = _Point._make(old + length * move for old, move, length in moves)
        return True

    def _factorise(self, stiffness: float, damping: float) -> bool:
        """Each row is damped by a share of the pivot that it would have alone."""
        diagonal = self.barrier + stiffness
        pivots = self.squares @ (1 / (diagonal + self.saddle.curvature))
        dampings = np.where(pivots > 0, damping * pivots, 1.0)
        self.shifts = np.concatenate([np.full(self.width, stiffness), -dampings])
        return self.saddle.factorise(diagonal, dampings)

    def _right(self, changes: Vector) -> Vector:
        """Of Newton's equations, for these changes of the distances times the prices."""
        _, _, distances, prices = self.point
        pushes = self._spread(self.signs * (changes - prices * self.of_bounds) / distances)
        return np.concatenate([pushes - self.of_columns, -self.of_rows])

    def _refined(self, found: Vector, right: Vector) -> Vector:
        enough, error = REFINED * _peak(right), _peak(left := right - self._times(found))
        for _ in range(REFINEMENTS):
            if error <= enough:
                break
            refined, before = found + self.saddle.solve(left), error
            if (new := _peak(left := right - self._times(refined))) < before:
                found, error = refined, new
            if not new < before / 2:
                break
        return found

    def _completed(self, found: Vector, changes: Vector) -> _Point:
        x, y, (_, _, distances, prices) = found[: self.width], found[self.width :], self.point
        moves = self.signs * x[self.bounded] + self.of_bounds
        return _Point(x, y, moves, (changes - prices * moves) / distances)

    def _times(self, step: Vector) -> Vector:
        """With Newton's matrix as it is, without the regularisation."""
        x, y = step[: self.width], step[self.width :]
        of_columns = self.program.hessian @ x + self.barrier * x + self.transposed @ y
        return np.concatenate([of_columns, self.program.matrix @ x])

    def _lengths(self, step: _Point, share: float) -> list[float]:
        """Of the primal and the dual step, which go at most this share of the way to a bound."""
        pairs = zip(step[2:], self.point[2:], strict=True)
        return [-share / float((move / old).min(initial=-share)) for move, old in pairs]

    def _spread(self, of_bounds: Vector) -> Vector:
        return np.bincount(self.bounded, of_bounds, self.width)


def _peak(vector: Vector) -> float:
    return float(abs(vector).max(initial=0.0))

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
STIFFNESS, FREE_STIFFNESS = 1e-12, 1e-8  # of a variable with and without bounds, in prices per move
DAMPINGS = 1e-14, 1e-12, 1e-10, 1e-8  # of a row's pivot; the next is for when rounding prevails
ROUGH, REFINED, ROUNDING = 1e-2, 1e-3, 1e-14  # relative residuals of Newton's equations
REFINEMENTS = 8
PACE = 1e-4  # of the share of the gap that is left: the least share of an error that is left
FAR = 1e6  # times the size of `x`; the error in the distance from such a bound is only rounding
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


class Point(NamedTuple):
    """Or a step. The distances from the bounds follow `x` only in the limit."""

    x: Vector
    y: Vector
    distances: Vector
    prices: Vector  # of the bounds


class InteriorPoint:
    first_distance = 100.0  # from the bounds; a start that is too near them allows only short steps
    to_the_boundary = 0.995

    def __init__(self, program: QuadraticProgram, saddle: Saddle | None = None) -> None:
        self.program, self.saddle = program, saddle or Saddle(program.matrix, program.hessian)
        self.transposed, self.squares = program.matrix.T, program.matrix.power(2)
        self.transposed_squares = self.squares.T
        sides = np.concatenate([program.lower, -program.upper])
        finite, self.width = np.flatnonzero(sides > -np.inf), len(program.cost)
        # The bounds, as `signs·x[bounded] ≥ limits`.
        self.bounded, self.limits = finite % self.width, sides[finite]
        self.signs = np.where(finite < self.width, 1.0, -1.0)
        self.bounds, self.identity = slice(0, len(finite)), np.ones(len(finite))  # cones may follow
        self.is_free = np.bincount(self.bounded, minlength=self.width) == 0

    def begin(self) -> bool:
        """Make the first factors and the start. Say whether that worked."""
        program, width = self.program, self.width
        self.barrier = weights = 1.0 * ~self.is_free
        if not self._factorise(np.full(width, FREE_STIFFNESS), DAMPINGS[1]):
            return False
        nearest = np.clip(0.0, program.lower, program.upper)
        x = self.saddle.solve(np.concatenate([weights * nearest, program.rhs]))[:width]
        gradient = program.cost + program.hessian @ x
        y = self.saddle.solve(np.concatenate([-gradient, 0 * program.rhs]))[width:]
        distances = self.signs * x[self.bounded] - self.limits
        distance = self.first_distance * max(1.0, -1.5 * distances[self.bounds].min(initial=0))
        price = self.first_distance * max(1.0, _peak(gradient + self.transposed @ y))
        self.point = Point(x, y, *self._start(distances, distance, price * distance))
        return True

    def _start(self, distances: Vector, distance: float, product: float) -> tuple[Vector, Vector]:
        distances = np.maximum(distances, 0) + distance
        return distances, product / distances

    def path(self) -> Iterator[tuple[Vector, Vector]]:
        """`x` and `y` after each step, for as long as the steps gain."""
        lows, waited = np.full(3, np.inf), 0
        first = self._find_residuals()
        for _ in range(MOST_STEPS):
            errors = self._find_residuals()
            if errors[2]:
                self._keep_pace(errors[:2], PACE * first[:2] * (errors[2] / first[2]))
            gains = (errors < 0.98 * lows) & (errors > SPENT)
            lows, waited = np.where(gains, errors, lows), 0 if gains.any() else waited + 1
            if waited > PATIENCE or not self._step():
                return
            x, y, distances, prices = self.point
            if not _peak(x) + _peak(y) < BLOWN_UP:
                return
            x, held = x.copy(), np.flatnonzero((distances < HELD * prices)[self.bounds])
            x[self.bounded[held]] = (self.signs * self.limits)[held]
            yield x, y

    def _find_residuals(self) -> Vector:
        """Return the primal and the dual error, and the gap."""
        program, (x, y, distances, prices) = self.program, self.point
        gradient = program.cost + program.hessian @ x + self.transposed @ y
        self.of_columns = gradient - self._spread(self.signs * prices)
        self.of_rows = program.matrix @ x - program.rhs
        self.of_bounds = self.signs * x[self.bounded] - self.limits - distances
        primal = max(
            _peak(self.of_rows), _peak(self.of_bounds[distances < FAR * max(1.0, _peak(x))])
        )
        return np.array([primal, _peak(self.of_columns), distances @ prices])

    def _keep_pace(self, errors: Vector, least: Vector) -> None:
        """Aim at no less than these primal and dual errors.

        Where the constraints leave no interior, an error that falls faster than the gap would
        drive the other side's variables off to infinity.
        """
        primal, dual = np.maximum(errors - least, 0.0) / np.maximum(errors, SPENT)
        self.of_rows, self.of_bounds = primal * self.of_rows, primal * self.of_bounds
        self.of_columns = dual * self.of_columns

    def _step(self) -> bool:
        (x, y, _, _), products = self.point, self._scaled_products()
        sizes = max(1.0, _peak(x)), max(1.0, _peak(y))
        stiffness = np.where(self.is_free, FREE_STIFFNESS, STIFFNESS) * (sizes[1] / sizes[0])
        right = self._right(-products)
        for damping in DAMPINGS:
            if self._factorise(stiffness, damping):
                found = self.saddle.solve(right)
                if _peak(self._times(found) + self.shifts * found - right) <= ROUGH * _peak(right):
                    break
        else:
            return False
        if products.size:
            products = self._corrected(products, found)
            found = self.saddle.solve(right := self._right(-products))
        step = self._completed(self._refined(found, right), -products)
        primal, dual = self._lengths(step, self.to_the_boundary)
        moves = zip(self.point, step, (primal, dual, primal, dual), strict=True)
        self.point = Point._make(old + length * move for old, move, length in moves)
        return True

    def _scaled_products(self) -> Vector:
        """Of the distances and their prices, which also give the barrier's curvature."""
        _, _, distances, prices = self.point
        self.barrier = self._spread(prices / distances)
        return distances * prices

    def _corrected(self, products: Vector, found: Vector) -> Vector:
        """What the step is to take off them, from the prediction that was `found`."""
        (_, _, distances, prices), whole = self.point, products @ self.identity
        primal, dual = self._lengths(step := self._completed(found, -products), 1.0)
        gap = (distances + primal * step.distances) @ (prices + dual * step.prices)
        target = (gap / whole) ** 3 * whole / self.identity.sum()
        # The second-order term of a step that is far too long would mislead.
        trust = 1.0 if min(primal, dual) > 0.1 else primal * dual
        return np.asarray(products + trust * self._second_order(step) - target * self.identity)

    def _second_order(self, step: Point) -> Vector:
        return step.distances * step.prices

    def _price_moves(self, changes: Vector, moves: Vector) -> Vector:
        """That go with these changes of the products, and these moves of the distances."""
        (_, _, distances, prices), at = self.point, self.bounds
        return (changes[at] - prices[at] * moves[at]) / distances[at]

    def _barrier_times(self, x: Vector) -> Vector:
        return self.barrier * x

    def _fall(self, old: Vector, move: Vector) -> float:
        """One over the length of the step that reaches a bound."""
        return -float((move[self.bounds] / old[self.bounds]).min(initial=0.0))

    def _factorise(self, stiffness: Vector, damping: float) -> bool:
        """Each row is damped by a share of the pivot that it would have alone."""
        diagonal = self.barrier + stiffness
        pivots = self.squares @ (1 / (diagonal + self.saddle.curvature[: self.width]))
        dampings = np.where(pivots > 0, damping * pivots, 1.0)
        self.shifts = np.concatenate([stiffness, -dampings])
        return self.saddle.factorise(diagonal, dampings)

    def _right(self, changes: Vector) -> Vector:
        """Of Newton's equations, for these changes of the distances times the prices."""
        pushes = self._spread(self.signs * self._price_moves(changes, self.of_bounds))
        return np.concatenate([pushes - self.of_columns, -self.of_rows])

    def _refined(self, found: Vector, right: Vector) -> Vector:
        """By conjugate residuals, which undo the regularisation where it holds a step back.

        Each row and column counts by its own terms, or large ones would hide the others' errors.
        """
        x, y, _, _ = self.point
        terms = self.program.cost**2 + self.transposed_squares @ y**2, self.squares @ x**2
        units = np.sqrt(1 + np.concatenate(terms))
        errors = self.of_columns / units[: self.width], self.of_rows / units[self.width :]
        enough = max(REFINED * min(map(_peak, errors)), ROUNDING)
        left = (right - self._times(found)) / units
        basis: list[tuple[Vector, Vector]] = []
        while len(basis) < REFINEMENTS and _peak(left) > enough:
            move = self.saddle.solve(left * units)
            change = self._times(move) / units
            for old_move, old_change in basis:
                share = change @ old_change
                move, change = move - share * old_move, change - share * old_change
            if not (length := np.sqrt(change @ change)) > 0:
                break
            basis.append((move := move / length, change := change / length))
            share = change @ left
            found, left = found + share * move, left - share * change
        return found

    def _completed(self, found: Vector, changes: Vector) -> Point:
        x, y = found[: self.width], found[self.width :]
        moves = self.signs * x[self.bounded] + self.of_bounds
        return Point(x, y, moves, self._price_moves(changes, moves))

    def _times(self, step: Vector) -> Vector:
        """With Newton's matrix as it is, without the regularisation."""
        x, y = step[: self.width], step[self.width :]
        of_columns = self.program.hessian @ x + self._barrier_times(x) + self.transposed @ y
        return np.concatenate([of_columns, self.program.matrix @ x])

    def _lengths(self, step: Point, share: float) -> list[float]:
        """Of the primal and the dual step, which go at most this share of the way to a bound."""
        pairs = zip(step[2:], self.point[2:], strict=True)
        return [share / max(self._fall(old, move), share) for move, old in pairs]

    def _spread(self, of_bounds: Vector) -> Vector:
        return np.asarray(np.bincount(self.bounded, of_bounds, self.width), float)


def _peak(vector: Vector) -> float:
    return float(abs(vector).max(initial=0.0))

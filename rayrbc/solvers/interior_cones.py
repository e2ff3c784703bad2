"""The interior-point method with second-order cones, in Nesterov and Todd's scaling.

The algebra is that of Vandenberghe, "The CVXOPT linear and quadratic cone program solvers". The
distances and prices of the cones follow those of the bounds, cone after cone.
"""

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Matrix, Vector
from rayrbc.linalg.saddle import Saddle
from rayrbc.pieces.cones import Cones
from rayrbc.solvers.interior_point import InteriorPoint, Point, QuadraticProgram

NEARLY_ONE = 1 - 1e-14  # which keeps a cone's barrier definite, whatever is rounded
FINAL_GAP, ALIGNED, CENTRINGS = 1e-6, 1e-3, 3


class JordanAlgebra:
    """On vectors that hold nothing but cones."""

    def __init__(self, cones: Cones) -> None:
        self.sizes = cones.stops - cones.firsts
        self.heads = np.cumsum(self.sizes) - self.sizes
        self.identity = np.zeros(self.sizes.sum())
        self.identity[self.heads] = 1.0
        self.signs = 2 * self.identity - 1

    def spread(self, numbers: Vector) -> Vector:
        return np.repeat(numbers, self.sizes)

    def joined(self, heads: Vector, tails: Vector) -> Vector:
        """It overwrites `tails`."""
        tails[self.heads] = heads
        return tails

    def of_tails(self, one: Vector, other: Vector) -> Vector:
        """The inner products."""
        return np.add.reduceat(one * other * (1 - self.identity), self.heads)

    def widths(self, point: Vector) -> Vector:
        return np.sqrt(self.of_tails(point, point))

    def determinants(self, point: Vector) -> Vector:
        heads, widths = point[self.heads], self.widths(point)
        return np.asarray(np.maximum(heads - widths, 1e-16 * heads) * (heads + widths))

    def product(self, one: Vector, other: Vector) -> Vector:
        tails = self.spread(one[self.heads]) * other + self.spread(other[self.heads]) * one
        return self.joined(np.add.reduceat(one * other, self.heads), tails)

    def quotient(self, product: Vector, one: Vector) -> Vector:
        heads = np.add.reduceat(self.signs * one * product, self.heads) / self.determinants(one)
        tails = (product - self.spread(heads) * one) / self.spread(one[self.heads])
        return self.joined(heads, tails)

    def fall(self, point: Vector, move: Vector) -> float:
        """One over the length of the step that leaves a cone, or else at most 0."""
        norms = self.spread(np.sqrt(self.determinants(point)))
        point, move = point / norms, move / norms
        heads = np.add.reduceat(self.signs * point * move, self.heads)
        tails = move - self.spread((heads + move[self.heads]) / (point[self.heads] + 1)) * point
        return float(np.max(self.widths(tails) - heads))


class Scaling:
    """`W`, with `W·prices = W⁻¹·distances`, which is `point`.

    In each cone it is `size` times a map that stretches the edge `(1, axis)` by `ratio`, and
    shrinks `(1, -axis)` as much.
    """

    def __init__(self, algebra: JordanAlgebra, distances: Vector, prices: Vector) -> None:
        self.algebra = algebra
        norms = [np.sqrt(algebra.determinants(side)) for side in (distances, prices)]
        primal, dual = distances / algebra.spread(norms[0]), prices / algebra.spread(norms[1])
        lengths = np.sqrt(2 + 2 * np.maximum(np.add.reduceat(primal * dual, algebra.heads), 1))
        tails = (primal - dual) * (1 - algebra.identity) / algebra.spread(lengths)
        widths = algebra.widths(tails)
        self.size, self.ratio = np.sqrt(norms[0] / norms[1]), widths + np.hypot(widths, 1)
        self.axis = tails / algebra.spread(np.maximum(widths, 1e-300))
        self.point = self.times(prices, 1)

    def times(self, vector: Vector, power: int) -> Vector:
        algebra, ratio = self.algebra, self.ratio**power
        heads, along = vector[algebra.heads], algebra.of_tails(self.axis, vector)
        long, short = (heads + along) / 2 * ratio, (heads - along) / 2 / ratio
        tails = vector + algebra.spread(long - short - along) * self.axis
        return algebra.joined(long + short, tails) * algebra.spread(self.size**power)


class ConeSaddle(Saddle):
    """A cone's `W⁻²` is diagonal but for two terms of rank one: a further column and a row."""

    def __init__(self, matrix: Matrix, hessian: Matrix, cones: Cones) -> None:
        (height, width), count, members = matrix.shape, len(cones.firsts), cones.members
        starts = np.r_[0, np.cumsum(cones.stops - cones.firsts)]
        marks = scipy.sparse.csr_array((np.ones(len(members)), members, starts), (count, width))
        none = scipy.sparse.csr_array((height + count, count))
        super().__init__(
            scipy.sparse.hstack([scipy.sparse.vstack([matrix, marks]), none]),
            scipy.sparse.block_array([[hessian, marks.T], [marks, None]]),
        )
        self.own = np.r_[:width, self.width : self.width + height]
        places = np.arange(len(members)) + np.repeat(np.arange(count), np.diff(starts))
        self.places = [places + self.upper.indptr[at] for at in (width, self.width + height)]

    def take(self, scaling: Scaling) -> None:
        algebra, squares = scaling.algebra, scaling.ratio**2
        shares = algebra.spread(np.sqrt((1 - 1 / squares) / 2) * NEARLY_ONE)
        self.upper.data[self.places[0]] = (algebra.identity + scaling.axis) * shares
        self.upper.data[self.places[1]] = algebra.identity - scaling.axis
        self.pivots = scaling.size**2, 2 * scaling.size**2 / np.maximum(squares - 1, 1e-30)

    def factorise(self, diagonal: Vector, damping: Vector) -> bool:
        return super().factorise(np.r_[diagonal, self.pivots[0]], np.r_[damping, self.pivots[1]])

    def solve(self, right: Vector) -> Vector:
        padded = np.zeros(self.upper.shape[0])
        padded[self.own] = right
        return super().solve(padded)[self.own]


class ConeInteriorPoint(InteriorPoint):
    first_distance, to_the_boundary = 1e4, 0.95  # along a curved boundary, all steps are short
    saddle: ConeSaddle

    def __init__(self, program: QuadraticProgram, cones: Cones) -> None:
        super().__init__(program, ConeSaddle(program.matrix, program.hessian, cones))
        self.algebra, self.members = JordanAlgebra(cones), cones.members
        self.in_cones, self.centrings = slice(len(self.bounded), None), 0
        identity = self.algebra.identity
        self.bounded = np.r_[self.bounded, self.members]
        self.limits = np.r_[self.limits, self.algebra.spread(cones.apexes) * identity]
        self.signs, self.identity = (
            np.r_[self.signs, 0 * identity + 1],
            np.r_[self.identity, identity],
        )
        self.is_free[self.members] = False
        self.saddle.take(Scaling(self.algebra, identity, identity))

    def _start(self, distances: Vector, distance: float, product: float) -> tuple[Vector, Vector]:
        algebra, own = self.algebra, distances[self.in_cones]
        own = algebra.joined(
            np.maximum(own[algebra.heads], algebra.widths(own)) + distance, own * 1
        )
        distances, prices = super()._start(distances, distance, product)
        distances[self.in_cones] = own
        prices[self.in_cones] = algebra.quotient(product * algebra.identity, own)
        return distances, prices

    def _scaled_products(self) -> Vector:
        (_, _, distances, prices), algebra, at = self.point, self.algebra, self.in_cones
        self.scaling = scaling = Scaling(algebra, distances[at], prices[at])
        self.saddle.take(scaling)
        weights = prices[self.bounds] / distances[self.bounds], algebra.spread(scaling.size**-2)
        self.barrier, products = self._spread(np.concatenate(weights)), distances * prices
        products[at] = algebra.product(scaling.point, scaling.point)
        return products

    def _corrected(self, products: Vector, found: Vector) -> Vector:
        """Near the end, steps that only centre come between the others.

        Else a cone's distance and price would face each other only to the root of the gap.
        """
        algebra, mean = self.algebra, products @ self.identity / self.identity.sum()
        x, y, distances, prices = self.point
        is_late = distances @ prices < FINAL_GAP * (abs(x) @ abs(self.transposed @ y))
        is_askew = algebra.widths(products[self.in_cones]).max() > ALIGNED * mean
        if is_late and is_askew and self.centrings < CENTRINGS:
            self.centrings += 1
            return np.asarray(products - mean * self.identity)
        self.centrings = 0
        return super()._corrected(products, found)

    def _second_order(self, step: Point) -> Vector:
        terms, times, at = super()._second_order(step), self.scaling.times, self.in_cones
        terms[at] = self.algebra.product(times(step.distances[at], -1), times(step.prices[at], 1))
        return terms

    def _price_moves(self, changes: Vector, moves: Vector) -> Vector:
        scaling, at = self.scaling, self.in_cones
        own = self.algebra.quotient(changes[at], scaling.point) - scaling.times(moves[at], -1)
        return np.r_[super()._price_moves(changes, moves), scaling.times(own, -1)]

    def _barrier_times(self, x: Vector) -> Vector:
        product = super()._barrier_times(x)
        product[self.members] = self.scaling.times(x[self.members], -2)
        return product

    def _fall(self, old: Vector, move: Vector) -> float:
        at = self.in_cones
        return max(super()._fall(old, move), self.algebra.fall(old[at], move[at]))

"""RBCD for a nonconvex problem: non-negative matrix factorisation under the KL divergence.

A block is one component, a column of `W` with its row of `H`. The shared quantity is the product
`WH`, kept only where there are counts. The entries of one column or row touch different counts,
so each takes its own shifted Burg step, as in the convex case.
"""

import itertools
import math

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Array, Indices, Matrix, Vector, namespace
from rayrbc.core.saved import keys
from rayrbc.forms.factorisation import Factorisation, FactorJudge, gain_of_steps
from rayrbc.methods.aids.line_search import ROUNDING
from rayrbc.methods.bregman.stall_watch import ClaimWatch
from rayrbc.pieces.divergences import LEAST_CONSTANT
from rayrbc.protocol import (
    Arrays,
    Coordinator,
    Judgement,
    Measurement,
    Reply,
    Setup,
    Shard,
    Solution,
)

AT_THE_FLOOR = "Rounding is the likely limit. Raise stop.tol, or lower the rank."


def burg_move(x: Array, gradient: Array, curvature: Array, squares: Array, overlap: float) -> Array:
    """`squares` sums those of the other factor over the product, which bound the growth."""
    xp = namespace(x)
    zero, steepness = xp.zeros_like(x), xp.sqrt(squares)
    growth = xp.maximum(gradient, zero) * steepness / xp.maximum(steepness * x, zero + 1)
    return xp.maximum(-gradient / (overlap * (curvature + growth) + LEAST_CONSTANT), -x)


class FactorShard(Shard):
    """The owner of some components. A product has their entries at the counts, then its total."""

    saved = keys("factors", "previous")

    def __init__(self, counts: Matrix, owned: range, start: Matrix) -> None:
        self.counts, self.owned = counts, owned
        self.start = start[owned.start : owned.stop]

    def load(self) -> None:
        entries, (height, width) = self.counts.tocoo(), self.counts.shape
        self.factors, self.previous = self.start.copy(), self.start.copy()
        self.values, self.sides = entries.data, (slice(0, height), slice(height, height + width))
        self.indices = [index.astype(np.int64) for index in entries.coords]
        ones, each = np.ones(entries.nnz), np.arange(entries.nnz)
        self.summers = [  # add up what belongs to each row, or to each column
            scipy.sparse.csr_array((ones, (index, each)), shape=(size, entries.nnz))
            for index, size in zip(entries.coords, entries.shape, strict=True)
        ]

    def update(self, message: tuple[Vector, float], blocks: Indices) -> Vector:
        """Each component acts as if its change counted `overlap` times, so the sum descends."""
        image, overlap = message
        change = np.zeros_like(image)
        for k in (blocks - self.owned.start).tolist():
            seen = image
            for side in (0, 1):
                x, gradient, curvature, entries = self._derivatives(k, side, seen)
                squares = self.summers[side] @ (entries / seen) ** 2
                move = burg_move(x, gradient, curvature, squares, overlap)
                self.factors[k, self.sides[side]] = x + move
                change += (shift := entries * np.take(move, self.indices[side]))
                seen = seen + overlap * shift
        return change

    def _derivatives(self, k: int, side: int, image: Vector) -> tuple[Vector, ...]:
        """One factor of a component, its gradient and curvature, and the other at the counts."""
        other = self.factors[k, self.sides[1 - side]]
        entries = np.take(other, self.indices[1 - side])
        weighted = self.values * (shares := entries / image)
        gradient = np.sum(other) - self.summers[side] @ weighted
        curvature = self.summers[side] @ (weighted * shares)
        return self.factors[k, self.sides[side]], gradient, curvature, entries

    def product(self) -> Matrix:
        return self.product_of(self.factors)

    def product_of(self, factors: Matrix) -> Matrix:
        image, total = np.zeros_like(self.values), 0.0
        for k in range(len(self.owned)):
            left, right = (factors[k, side] for side in self.sides)
            image += np.take(left, self.indices[0]) * np.take(right, self.indices[1])
            total += float(np.sum(left) * np.sum(right))
        return np.append(image, total)

    def bregman_gap(self, product: Vector) -> float:
        each = itertools.product(range(len(self.owned)), (0, 1))
        return float(sum(gain_of_steps(*self._derivatives(*at, product[:-1])[:3]) for at in each))

    def extrapolate(self, weight: float) -> Matrix:
        now = self.factors
        self.ahead = np.maximum(now + weight * (now - self.previous), 0.0)
        self.previous = now.copy()
        return self.product_of(self.ahead)

    def commit(self) -> None:
        self.factors = self.ahead

    def components(self) -> Matrix:
        return self.factors


class FactorDescent(Coordinator):
    """Holds the product, and extrapolates between passes when that goes downhill."""

    saved = keys("image", "streak", watch=("watch", ClaimWatch.saved))

    image: Vector

    def __init__(self, problem: Factorisation, setup: Setup, extrapolate: bool) -> None:
        super().__init__(setup)
        self.height, self._judge = (
            problem.counts.shape[0],
            FactorJudge(problem.counts, problem.origin),
        )
        self.watch = ClaimWatch(setup.tol)
        self.overlap = float(self.sampler.largest * (1 + setup.staleness))
        self.extrapolate, self.streak = extrapolate, 0

    def begin(self) -> None:
        self._stand_at(self._product())

    def announce(self, worker: int, blocks: Indices) -> tuple[Vector, float]:
        return self.image, self.overlap

    def absorb(self, replies: list[Reply]) -> None:
        self.image = self.image + sum(reply.value for reply in replies)

    def review(self) -> Measurement:
        product = self._product()
        if self.extrapolate:
            weight = self.streak / (self.streak + 3)
            ahead = self._joined(self.team.ask(FactorShard.extrapolate, weight))
            noise = ROUNDING * self._judge.yardstick.size
            if self._divergence(product) + noise >= self._divergence(ahead):
                self.team.tell(FactorShard.commit)
                product, self.streak = ahead, self.streak + 1
            else:
                self.streak //= 2
        self._stand_at(product)
        return self.watch.review(
            self._assess(product),
            lambda: self.judge(self.solution().arrays).error,
            lambda: AT_THE_FLOOR,
        )

    def measure(self) -> Measurement:
        return self._assess(self._product())

    def judge(self, arrays: Arrays) -> Judgement:
        return self._judge(arrays) if np.isfinite(arrays["x"]).all() else Judgement(math.inf)

    def _assess(self, product: Vector) -> Measurement:
        if not math.isfinite(objective := self._divergence(product)):
            return Measurement(math.inf, objective)
        gap = sum(self.team.ask(FactorShard.bregman_gap, product))
        return Measurement(self._judge.error(gap, objective), objective, {"bregman_gap": gap})

    def _divergence(self, product: Vector) -> float:
        return self._judge.divergence(product[:-1], product[-1])

    def _product(self) -> Vector:
        return self._joined(self.team.ask(FactorShard.product))

    def _joined(self, products: list[Vector]) -> Vector:
        return np.asarray(np.sum(products, axis=0))

    def _stand_at(self, product: Vector) -> None:
        self.image = product[:-1]

    def solution(self) -> Solution:
        x = np.concatenate(self.team.ask(FactorShard.components))
        return Solution(
            {"x": x, "W": x[:, : self.height].T.copy(), "H": x[:, self.height :].copy()}
        )

"""RBCD for a nonconvex problem: non-negative matrix factorisation under the KL divergence.

A block is one component, a column of `W` with its row of `H`. The shared quantity is the product
`WH`, kept only where there are counts. The entries of one column or row touch different counts,
so each takes its own shifted Burg step, as in the convex case.
"""

import math

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Array, Indices, Matrix, Vector
from rayrbc.core.saved import keys
from rayrbc.forms.factorisation import Factorisation, FactorJudge
from rayrbc.methods.aids.line_search import ROUNDING
from rayrbc.methods.bregman.stall_watch import StallWatch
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


class FactorShard(Shard):
    """The owner of some components. An image is their product at the counts, then its total."""

    saved = keys("factors", "previous")

    def __init__(self, counts: Matrix, owned: range, start: Matrix) -> None:
        self.counts, self.owned = counts, owned
        self.start = start[owned.start : owned.stop]

    def load(self) -> None:
        put, entries, (height, width) = self.device.put, self.counts.tocoo(), self.counts.shape
        self.factors, self.previous = put(self.start.copy()), put(self.start.copy())
        self.values, self.sides = (
            put(entries.data),
            (slice(0, height), slice(height, height + width)),
        )
        self.indices = [put(index.astype(np.int64)) for index in entries.coords]
        ones, each = np.ones(entries.nnz), np.arange(entries.nnz)
        self.summers = [  # add up what belongs to each row, or to each column
            put(scipy.sparse.csr_array((ones, (index, each)), shape=(size, entries.nnz)))
            for index, size in zip(entries.coords, entries.shape, strict=True)
        ]

    def update(self, message: tuple[Vector, float], blocks: Indices) -> Vector:
        """Each component acts as if its change counted `overlap` times, so the sum descends."""
        xp, image, overlap = self.device.xp, self.device.put(message[0]), message[1]
        change = xp.zeros_like(image)
        for k in (blocks - self.owned.start).tolist():
            seen = image
            for side in (0, 1):
                x, gradient, curvature, entries = self._derivatives(self.factors, k, side, seen)
                zero = xp.zeros_like(x)
                steepness = xp.sqrt(self.summers[side] @ (entries / seen) ** 2)
                growth = (
                    xp.maximum(gradient, zero) * steepness / xp.maximum(steepness * x, zero + 1)
                )
                move = xp.maximum(-gradient / (overlap * (curvature + growth) + LEAST_CONSTANT), -x)
                self.factors[k, self.sides[side]] = x + move
                change += (shift := entries * xp.take(move, self.indices[side]))
                seen = seen + overlap * shift
        return self.device.get(change)

    def _derivatives(self, factors: Array, k: int, side: int, image: Array) -> tuple[Array, ...]:
        """One factor of a component, its gradient and curvature, and the other at the counts."""
        xp, other = self.device.xp, factors[k, self.sides[1 - side]]
        entries = xp.take(other, self.indices[1 - side])
        weighted = self.values * (shares := entries / image)
        gradient = xp.sum(other) - self.summers[side] @ weighted
        curvature = self.summers[side] @ (weighted * shares)
        return factors[k, self.sides[side]], gradient, curvature, entries

    def image(self) -> Vector:
        return self._product(self.factors)

    def _product(self, factors: Array) -> Vector:
        xp, image, total = self.device.xp, self.device.xp.zeros_like(self.values), 0.0
        for k in range(len(self.owned)):
            left, right = (factors[k, side] for side in self.sides)
            image += xp.take(left, self.indices[0]) * xp.take(right, self.indices[1])
            total += float(xp.sum(left) * xp.sum(right))
        return np.append(self.device.get(image), total)

    def bregman_gap(self, image: Vector) -> float:
        xp, seen, gap = self.device.xp, self.device.put(image), 0.0
        for k in range(len(self.owned)):
            for side in (0, 1):
                x, gradient, curvature, _ = self._derivatives(self.factors, k, side, seen)
                move = xp.maximum(-gradient / (curvature + LEAST_CONSTANT), -x)
                gap -= float(move @ (gradient + curvature * move / 2))
        return gap

    def extrapolate(self, weight: float) -> Vector:
        xp, now = self.device.xp, self.factors
        self.ahead = xp.maximum(now + weight * (now - self.previous), xp.zeros_like(now))
        self.previous = now + 0.0
        return self._product(self.ahead)

    def commit(self) -> None:
        self.factors = self.ahead

    def components(self) -> Matrix:
        return self.device.get(self.factors)


class FactorDescent(Coordinator):
    """Holds the product, and extrapolates between passes when that goes downhill."""

    saved = keys("image", "streak", watch=("watch", StallWatch.saved))

    def __init__(self, problem: Factorisation, setup: Setup, extrapolate: bool) -> None:
        super().__init__(setup)
        self.height, self._judge = (
            problem.counts.shape[0],
            FactorJudge(problem.counts, problem.origin),
        )
        self.watch = StallWatch(setup.tol)
        self.overlap = float(self.sampler.largest * (1 + setup.staleness))
        self.extrapolate, self.streak = extrapolate, 0

    def begin(self) -> None:
        self.image = self._product()[:-1]

    def announce(self, worker: int, blocks: Indices) -> tuple[Vector, float]:
        return self.image, self.overlap

    def absorb(self, replies: list[Reply]) -> None:
        self.image = self.image + sum(reply.value for reply in replies)

    def review(self) -> Measurement:
        product = self._product()
        if self.extrapolate:
            weight = self.streak / (self.streak + 3)
            ahead = np.sum(self.team.ask(FactorShard.extrapolate, weight), axis=0)
            noise = ROUNDING * self._judge.yardstick.size
            if self._divergence(ahead) <= self._divergence(product) + noise:
                self.team.tell(FactorShard.commit)
                product, self.streak = ahead, self.streak + 1
            else:
                self.streak //= 2
        self.image = product[:-1]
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
        gap = sum(self.team.ask(FactorShard.bregman_gap, product[:-1]))
        return Measurement(self._judge.error(gap, objective), objective, {"bregman_gap": gap})

    def _divergence(self, product: Vector) -> float:
        return self._judge.divergence(product[:-1], product[-1])

    def _product(self) -> Vector:
        return np.asarray(np.sum(self.team.ask(FactorShard.image), axis=0))

    def solution(self) -> Solution:
        x = np.concatenate(self.team.ask(FactorShard.components))
        return Solution(
            {"x": x, "W": x[:, : self.height].T.copy(), "H": x[:, self.height :].copy()}
        )

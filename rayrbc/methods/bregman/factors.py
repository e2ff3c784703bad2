"""RBCD for a nonconvex problem: non-negative matrix factorisation under the KL divergence.

A block is one component, a column of `W` with its row of `H`. The entries of one column or row
touch different counts, so each takes its own shifted Burg step, as in the convex case. `WH` is as
large as the counts, so each shard keeps a copy up to date, and only the components travel.
"""

import math

import numpy as np

from rayrbc.core.arrays import Array, Indices, Matrix, Vector, as_vector, namespace
from rayrbc.core.errors import InputError
from rayrbc.core.saved import keys
from rayrbc.forms.composite.claims import ClaimWatch
from rayrbc.forms.factorisation import Factorisation, FactorJudge
from rayrbc.pieces.divergences import LEAST_CONSTANT, burg_growth
from rayrbc.pieces.low_rank import LowRankFit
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
from rayrbc.solvers.line_search import rose

ADVICE = "Rounding is the likely limit. Raise stop.tol, or lower the rank."


def burg_step(x: Array, other: Array, sums: list[Array], overlap: float) -> Array:
    """One half of a component, given the `other` half and the sums of `CountRows`."""
    xp, (pull, curvature, squares) = namespace(x), sums
    gradient = xp.sum(other) - pull
    constant = overlap * (curvature + burg_growth.py_func(gradient, xp.sqrt(squares), x))
    return xp.maximum(x - gradient / (constant + LEAST_CONSTANT), 0.0)


class FactorShard(Shard):
    """It knows all components, and works out the steps of its own."""

    def __init__(self, counts: Matrix, owned: range) -> None:
        self.counts, self.owned = counts, slice(owned.start, owned.stop)

    def load(self) -> None:
        self.fit = LowRankFit(self.counts, self.device)

    def update(self, message: float, blocks: Indices) -> Matrix:
        return np.array([self._stepped(self.fit.components[k], message) for k in blocks])

    def _stepped(self, component: Vector, overlap: float) -> Vector:
        """It acts as if its change counted `overlap` times, so that a round's sum descends."""
        xp, (left, right) = self.device.xp, self.fit.halves(component)
        lefts: list[Array] = []
        sums: list[Array] = [0.0] * 3
        for slab in self.fit.slabs:  # a row's step needs no other row
            old = left[slab.span]
            lefts.append(burg_step(old, right, slab.sums(slab.product, right, True), overlap))
            seen = slab.product + slab.times(overlap * (lefts[-1] - old)[None, :], right[None, :])
            sums = [a + b for a, b in zip(sums, slab.sums(seen, lefts[-1], False), strict=True)]
        left = xp.concat(lefts)
        return self.device.get(xp.concat([left, burg_step(right, left, sums, overlap)]))

    def move(self, blocks: Indices, components: Matrix) -> None:
        for which, new in zip(blocks, components, strict=True):
            self.fit.move(which, new)

    def go_to(self, components: Matrix, product: Vector | None = None) -> None:
        self.fit.set(components)
        if product is not None:
            self.fit.product = product

    def product(self) -> Vector:
        return self.fit.product

    def divergence(self) -> float:
        return self.fit.divergence()

    def bregman_gap(self) -> float:
        return self.fit.bregman_gap(self.owned)


class FactorDescent(Coordinator):
    """Holds the components, and extrapolates between passes when that goes downhill."""

    saved = keys("x", "previous", "streak", "product", watch=("watch", ClaimWatch.saved))
    is_server = False

    def __init__(self, problem: Factorisation, setup: Setup, extrapolate: bool) -> None:
        super().__init__(setup)
        self.height, self._judge = problem.counts.shape[0], FactorJudge(problem)
        start = as_vector(
            "start", setup.start.get("x", problem.origin.ravel()), problem.origin.size
        )
        self.x = np.maximum(start, 0).reshape(problem.origin.shape)
        self.previous, self.extrapolate, self.streak = self.x.copy(), extrapolate, 0
        self.overlap = float(self.sampler.largest * (1 + setup.staleness))
        self.watch = ClaimWatch(setup.tol)

    @property
    def product(self) -> Vector:
        """`WH`, with the rounding that an exact resume needs."""
        return self.team.ask_each(FactorShard.product, {0: ()})[0]

    @product.setter
    def product(self, product: Vector) -> None:
        self.team.tell(FactorShard.go_to, self.x, product)

    def begin(self) -> None:
        self.team.tell(FactorShard.go_to, self.x)

    def announce(self, worker: int, blocks: Indices) -> float:
        return self.overlap

    def absorb(self, replies: list[Reply]) -> None:
        for reply in replies:
            self.x[reply.blocks] = reply.value
            self.team.tell(FactorShard.move, reply.blocks, reply.value)

    def review(self) -> Measurement:
        if not (self.extrapolate and self._goes_ahead()):
            self.team.tell(FactorShard.go_to, self.x)  # which sheds the moves' rounding errors
        return self.watch.review(
            self.measure(), lambda: self.judge(self.solution().arrays).error, ADVICE
        )

    def _goes_ahead(self) -> bool:
        stride, self.previous = self.x - self.previous, self.x.copy()
        ahead = np.maximum(self.x + self.streak / (self.streak + 3) * stride, 0.0)
        before = self._divergence()
        self.team.tell(FactorShard.go_to, ahead)
        if descends := not rose(before, self._divergence(), self._judge.gap_scale.size):
            self.x = ahead
        self.streak = self.streak + 1 if descends else self.streak // 2
        return descends

    def _divergence(self) -> float:
        return self.team.ask_each(FactorShard.divergence, {0: ()})[0]

    def measure(self) -> Measurement:
        if not math.isfinite(objective := self._divergence()):
            return Measurement(math.inf, objective)
        gap = sum(self.team.ask(FactorShard.bregman_gap))
        return Measurement(self._judge.error(gap, objective), objective, {"bregman_gap": gap})

    def solution(self) -> Solution:
        left, right = np.hsplit(self.x, [self.height])
        return Solution({"x": self.x.copy(), "W": left.T.copy(), "H": right.copy()})

    def judge(self, arrays: Arrays) -> Judgement:
        return self._judge(arrays) if np.isfinite(arrays["x"]).all() else Judgement(math.inf)


def split(
    problem: Factorisation, setup: Setup, extrapolate: bool
) -> tuple[Coordinator, list[Shard]]:
    if setup.mode == "sweeps":
        raise InputError("nmf does not run with engine.mode=sweeps. Use sync or async.")
    shards: list[Shard] = [FactorShard(problem.counts, own) for own in setup.owned]
    return FactorDescent(problem, setup, extrapolate), shards

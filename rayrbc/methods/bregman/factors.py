"""RBCD for a nonconvex problem: non-negative matrix factorisation under the KL divergence.

A block is one component, a column of `W` with its row of `H`. The entries of one column or row
touch different counts, so each takes its own shifted Burg step, as in the convex case. `WH` is as
large as the counts, so each shard keeps a copy up to date, and only the components travel.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, Indices, Vector, as_vector, namespace
from rayrbc.core.errors import InputError
from rayrbc.core.saved import keys
from rayrbc.core.work import spend
from rayrbc.forms.composite.claims import ClaimWatch
from rayrbc.forms.factorisation import Factorisation, FactorJudge, factor_error
from rayrbc.forms.gap_scale import GapScale
from rayrbc.linalg.fused import fused, numbers
from rayrbc.pieces.divergences import LEAST_CONSTANT, burg_growth
from rayrbc.pieces.low_rank import LowRankFit
from rayrbc.protocol import (
    Answer,
    Arrays,
    Coordinator,
    Judgement,
    Measurement,
    Reply,
    Setup,
    Shard,
    Solution,
)
from rayrbc.solvers.line_search import ROUNDING

ADVICE = "Rounding is the likely limit. Raise stop.tol, or lower the rank."


@fused
def burg_step(
    x: Array, overlap: float, other: Array, pull: Array, curvature: Array, squares: Array
) -> Array:
    """One half of a component, given the sum of the `other` half and those of `CountRows`."""
    xp, gradient = namespace(x), other - pull
    constant = overlap * (curvature + burg_growth.py_func(gradient, xp.sqrt(squares), x))
    return xp.maximum(x - gradient / (constant + LEAST_CONSTANT), 0.0)


class FactorShard(Shard):
    """It knows all components, and works out the steps of its own."""

    def __init__(self, problem: Factorisation, owned: range) -> None:
        self.counts, self.origin = problem.counts, problem.origin
        self.owned = slice(owned.start, owned.stop)

    def load(self) -> None:
        self.fit = LowRankFit(self.counts, self.device)

    def answer_on_host(self, on_host: bool) -> None:
        """Where the coordinator keeps its arrays."""
        self._answers_on_host = on_host

    def _sent(self, array: Array) -> Array:
        return self.device.get(array) if self._answers_on_host else array

    def _received(self, array: Array) -> Array:
        return self.device.put(array) if self._answers_on_host else array

    def update(self, message: float, blocks: Indices) -> list[Array]:
        return [self._stepped(self.fit.components[k, :], message) for k in blocks.tolist()]

    def _stepped(self, component: Array, overlap: float) -> Array:
        """It acts as if its change counted `overlap` times, so that a round's sum descends."""
        xp, (left, right) = self.device.xp, self.fit.halves(component)
        lefts: list[Array] = []
        sums: list[Array] = [0.0] * 3
        of_right, stretched = xp.sum(right), overlap * right
        for slab in self.fit.slabs:  # a row's step needs no other row
            old = left[slab.span]
            lefts.append(new := burg_step(old, overlap, of_right, *slab.sums(right, True)))
            own = slab.sums(new, False, new - old, stretched)
            sums = [a + b for a, b in zip(sums, own, strict=True)]
        left = xp.concat(lefts)
        return self._sent(xp.concat([left, burg_step(right, overlap, xp.sum(left), *sums)]))

    def move(self, blocks: Indices, components: list[Array]) -> None:
        for which, new in zip(blocks.tolist(), components, strict=True):
            self.fit.move(which, self._received(new))

    def go_to(self, components: Array, product: Vector | None = None) -> None:
        self.fit.set(self._received(components))
        if product is not None:
            self.fit.product = product

    def product(self) -> Vector:
        return self.fit.product

    def divergence(self) -> Array:
        return self._sent(self.fit.divergence())

    def bregman_gap(self) -> Array:
        return self._sent(self.fit.bregman_gap(self.owned))

    @cached_property
    def _judge(self) -> FactorJudge:
        return FactorJudge(self.fit, self.origin)

    def gap_scale(self) -> GapScale:
        return self._judge.gap_scale

    def judge(self, arrays: Arrays) -> Judgement:
        return self._judge(arrays)


class FactorDescent(Coordinator):
    """Holds the components, and extrapolates between passes when that goes downhill."""

    saved = keys("x", "previous", "streak", "product", watch=("watch", ClaimWatch.saved))
    is_server = False

    def __init__(self, problem: Factorisation, setup: Setup, extrapolate: bool) -> None:
        super().__init__(setup)
        self.height = problem.counts.shape[0]
        start = as_vector(
            "start", setup.start.get("x", problem.origin.ravel()), problem.origin.size
        )
        self.x: Array = np.maximum(start, 0).reshape(problem.origin.shape)
        self.extrapolate, self.streak = extrapolate, 0
        self.overlap = float(self.sampler.largest * (1 + setup.staleness))
        self.watch = ClaimWatch(setup.tol)

    @property
    def product(self) -> Vector:
        """`WH`, with the rounding that an exact resume needs."""
        return self._ask_one(FactorShard.product)

    @product.setter
    def product(self, product: Vector) -> None:
        self.team.tell(FactorShard.go_to, self.x, product)

    def _ask_one(self, action: Callable[..., Answer], *arguments: Any) -> Answer:
        return self.team.ask_each(action, {0: arguments})[0]

    def begin(self) -> None:
        self.device = self.team.communicator.device
        self.x, self.previous = self.device.put(self.x), self.device.put(self.x.copy())
        self.scale = self._ask_one(FactorShard.gap_scale)
        self.team.tell(FactorShard.answer_on_host, self.device.on_host)
        self.team.tell(FactorShard.go_to, self.x)

    def announce(self, worker: int, blocks: Indices) -> float:
        return self.overlap

    def absorb(self, replies: list[Reply]) -> None:
        for reply in replies:
            for which, new in zip(reply.blocks.tolist(), reply.value, strict=True):
                self.x[which, :] = new
            self.team.tell(FactorShard.move, reply.blocks, reply.value)

    def review(self) -> Measurement:
        """A device decides by itself whether to go ahead, and says so with its measurement."""
        descends, objective = self._goes_ahead() if self.extrapolate else (False, None)
        if not (self.device.on_host and descends):
            self.team.tell(FactorShard.go_to, self.x)  # which sheds the moves' rounding errors
            objective = self._ask_one(FactorShard.divergence)
        objective, gap, descends = numbers(objective, self._gap(), descends)
        self.streak = self.streak + 1 if descends else self.streak // 2
        found = self._measurement(objective, gap)
        return self.watch.review(found, lambda: self.judge(self.solution().arrays).error, ADVICE)

    def _goes_ahead(self) -> tuple[Array, Array]:
        """Whether it does, and the objective there."""
        spend(1)
        xp, stride, self.previous = self.device.xp, self.x - self.previous, self.x
        ahead = xp.maximum(self.x + self.streak / (self.streak + 3) * stride, 0.0)
        before = self._ask_one(FactorShard.divergence)
        self.team.tell(FactorShard.go_to, ahead)
        noise = ROUNDING * (abs(before) + self.scale.size / 10)
        descends = (after := self._ask_one(FactorShard.divergence)) <= before + noise
        self.x = xp.where(descends, ahead, self.x)
        return descends, after

    def _gap(self) -> Array:
        with np.errstate(all="ignore"):
            return sum(self.team.ask(FactorShard.bregman_gap))

    def _measurement(self, objective: float, gap: float) -> Measurement:
        if not math.isfinite(objective):
            return Measurement(math.inf, objective)
        return Measurement(
            factor_error(self.scale, gap, objective), objective, {"bregman_gap": gap}
        )

    def measure(self) -> Measurement:
        return self._measurement(*numbers(self._ask_one(FactorShard.divergence), self._gap()))

    def keep_best(self) -> None:
        self._best_x = self.x + 0.0

    def best_solution(self) -> Solution:
        return self._solution_at(self._best_x)

    def solution(self) -> Solution:
        return self._solution_at(self.x)

    def _solution_at(self, components: Array) -> Solution:
        left, right = np.hsplit(x := self.device.get(components).copy(), [self.height])
        return Solution({"x": x, "W": left.T.copy(), "H": right.copy()})

    def judge(self, arrays: Arrays) -> Judgement:
        if not np.isfinite(arrays["x"]).all():
            return Judgement(math.inf)
        return self._ask_one(FactorShard.judge, {"x": arrays["x"]})


def split(
    problem: Factorisation, setup: Setup, extrapolate: bool
) -> tuple[Coordinator, list[Shard]]:
    if setup.mode == "sweeps":
        raise InputError("nmf does not run with engine.mode=sweeps. Use sync or async.")
    shards: list[Shard] = [FactorShard(problem, own) for own in setup.owned]
    return FactorDescent(problem, setup, extrapolate), shards

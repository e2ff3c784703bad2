"""RBCD with one block, for counts: each round is a step of scaled conjugate gradients.

It needs only products with the whole matrix, so it serves FFTs, users' operators and GPUs.
"""

import math

import numpy as np

from rayrbc.core.arrays import Indices, Vector
from rayrbc.core.saved import keys
from rayrbc.forms.restoration.conjugate import ConjugateDescent
from rayrbc.forms.restoration.form import Exposed
from rayrbc.forms.restoration.objective import Objective
from rayrbc.forms.yardstick import Yardstick
from rayrbc.linalg.storage import keep_freed_memory
from rayrbc.methods.bregman.stall_watch import ClaimWatch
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

ROUNDS_PER_REVIEW = 5
REVIEWS_PER_REFRESH = 32  # of the image
ADVICE = "Rounding is the likely limit, with so faint a penalty. Raise it, or raise stop.tol."


class WholeShard(Shard):
    """Keeps the point, its image and the data on its device."""

    saved = keys(descent=("descent", ConjugateDescent.saved))

    def __init__(self, problem: Exposed, start: Vector | None) -> None:
        self.problem = problem
        self.start = problem.usual_start.get("x", problem.origin) if start is None else start

    def load(self) -> None:
        keep_freed_memory()
        self.objective = Objective(self.problem.exposure, self.device, self.threads)
        self.descent = ConjugateDescent(self.objective, self.device.put(self.start.copy()))

    def origin_value(self) -> float:
        origin = self.device.put(self.problem.origin)
        return float(self.objective.value(origin, self.objective.image(origin)))

    def update(self, message: None, blocks: Indices) -> None:
        self.descent.step()

    def refresh(self) -> None:
        self.descent.image = self.objective.image(self.descent.x)
        self.descent.forget_derivatives()

    def resumed(self) -> None:
        self.descent.forget_derivatives()

    def value_and_gap(self) -> list[float]:
        objective, x = self.objective, self.descent.x
        with np.errstate(all="ignore"):
            gap = objective.gap(x, self.descent.derivatives()[0])
            return objective.numbers(objective.value(x, self.descent.image), gap)

    def point(self) -> Vector:
        return self.device.get(self.descent.x).copy()

    def judge(self, arrays: Arrays) -> Judgement:
        return self.problem.judge(arrays)


class WholeDescent(Coordinator):
    """It only measures, since the one shard has all that a step needs."""

    saved = keys("reviews", watch=("watch", ClaimWatch.saved))
    can_diverge = False

    def __init__(self, problem: Exposed, setup: Setup) -> None:
        super().__init__(setup)
        self.shape, self.notes, self.floor = problem.shape, problem.notes, problem.loss.resolution
        self.watch, self.reviews = ClaimWatch(setup.tol), 0

    def begin(self) -> None:
        size = max(*self.team.ask(WholeShard.origin_value), self.floor) or 1.0
        self.yardstick = Yardstick(size, size, self.floor)

    def resumed(self) -> None:
        self.team.tell(WholeShard.resumed)

    def announce(self, worker: int, blocks: Indices) -> None:
        return None

    def absorb(self, replies: list[Reply]) -> None:
        pass

    def sweep(self, iteration: int) -> int:
        self.team.ask(WholeShard.update, None, np.zeros(1, np.int64))
        return 1

    def rounds_until_review(self, iteration: int) -> int:
        return ROUNDS_PER_REVIEW

    def review(self) -> Measurement:
        self.reviews += 1
        if self.reviews % REVIEWS_PER_REFRESH == 0:
            self.team.tell(WholeShard.refresh)
        return self.watch.review(
            self.measure(), lambda: self.judge(self.solution().arrays).error, lambda: ADVICE
        )

    def measure(self) -> Measurement:
        [(value, gap)] = self.team.ask(WholeShard.value_and_gap)
        if not math.isfinite(value):
            return Measurement(math.inf, value)
        gap = min(gap, value)  # no objective is below zero
        return Measurement(self.yardstick.error(gap, value), value, {"duality_gap": gap})

    def solution(self) -> Solution:
        [x] = self.team.ask(WholeShard.point)
        return Solution({"x": x.reshape(self.shape)}, notes=list(self.notes))

    def judge(self, arrays: Arrays) -> Judgement:
        [judgement] = self.team.ask(WholeShard.judge, arrays)
        if judgement.error > self.setup.tol:
            self.watch.refused(judgement.error)
        return judgement

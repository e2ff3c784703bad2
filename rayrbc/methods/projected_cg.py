"""Projected conjugate gradients for counts. The steps are in `solvers/projected_gradients.py`."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rayrbc.core.arrays import Vector, as_vector
from rayrbc.core.collector import keep_freed_memory
from rayrbc.core.errors import InputError
from rayrbc.core.saved import keys
from rayrbc.core.work import A_PRODUCT, spend
from rayrbc.forms.composite.claims import ClaimWatch
from rayrbc.forms.gap_scale import GapScale
from rayrbc.forms.restoration.form import Exposed
from rayrbc.forms.restoration.judge import confirmed
from rayrbc.forms.restoration.objective import Objective
from rayrbc.linalg.fused import numbers
from rayrbc.protocol import (
    Arrangement,
    Arrays,
    Coordinator,
    Iteration,
    Judgement,
    Measurement,
    Setup,
    Shard,
    Solution,
    WholeVectorMethod,
)
from rayrbc.solvers.projected_gradients import ProjectedGradients

ROUNDS_PER_REVIEW = 5  # twice as many on a device, which a review leaves idle
REVIEWS_PER_REFRESH = 32
ADVICE = "Rounding is the likely limit, with so faint a penalty. Raise it, or raise stop.tol."


@dataclass(frozen=True)
class ProjectedCG(WholeVectorMethod):
    """Projected conjugate gradients for counts, with the diagonal scaling of Richardson-Lucy.

    It solves `deblur`, `tomography`, and `poisson` in the forward direction with an operator or a
    matrix in memory. It has no settings. A round is one step, with one product by `A` and one by
    its transpose. It runs on one worker, with threads for FFTs, or wholly on one GPU.

    It is the only method for a stack, for colour and for an operator. It is the default for
    pictures on a GPU or with `blocks=1`, and under a point-spread function of over 500 entries.
    Naming a sampling, several blocks, or the mode `sweeps` or `async` selects `rbcd` instead.

    It may not converge if a matrix has columns that are much alike, so `poisson` defaults to `rbcd`
    even on a GPU. Name `projected_cg` there for many thousands of dissimilar columns.

    Examples:
        >>> import rayrbc
        >>> problem = rayrbc.problems.poisson([[1.0, 0.0], [1.0, 1.0]], counts=[2.0, 5.0])
        >>> rayrbc.solve(problem, rayrbc.methods.ProjectedCG()).x.round(2)
        array([2., 3.])
    """

    name = "projected_cg"
    solves = Exposed
    modes = ("sync", "sweeps", "async")  # which are alike on one block
    always_arranges = True

    def arrange(self, problem: Any, workers: int, threads: int) -> Arrangement:
        return Arrangement(blocks=1)

    def split(self, problem: Exposed, setup: Setup) -> tuple[Coordinator, list[Shard]]:
        if problem.blocks > 1:
            raise InputError(
                f"{self.name} runs as one block. Leave out problem.blocks, or use rbcd."
            )
        start = None
        if "x" in setup.start:
            start = problem.nearest(as_vector("start", setup.start["x"], problem.origin.size))
        if setup.device.on_host:  # so that the problem keeps its choice, wherever the shard goes
            problem.exposure_on(setup.device)
        return PictureIteration(problem, setup), [PictureShard(problem, start)]


class PictureShard(Shard):
    """Keeps the data and all vectors on its device."""

    saved = keys(descent=("descent", ProjectedGradients.saved))

    def __init__(self, problem: Exposed, start: Vector | None) -> None:
        self.problem, self.start = problem, start

    def load(self) -> None:
        keep_freed_memory()
        problem, device = self.problem, self.device
        self.objective = objective = Objective(problem.exposure_on(device), device, self.threads)
        self.size = max(self._loss_at(problem.origin), problem.plain.loss.resolution) or 1.0
        if self.start is None or not math.isfinite(self._loss_at(self.start)):
            self.start = problem.usual_start
        self.descent = ProjectedGradients(objective, device.put(self.start))

    def _loss_at(self, point: Vector) -> float:
        x = self.device.put(point)
        with np.errstate(all="ignore"):
            return float(self.objective.loss(x, self.objective.means(x)))

    def size_and_notes(self) -> tuple[float, list[str]]:
        return self.size, self.problem.notes

    def value_and_gap(self) -> list[float]:
        objective, x = self.objective, self.descent.x
        with np.errstate(all="ignore"):
            gap = objective.gap(x, self.descent.derivatives()[0])
            return numbers(objective.value(x, self.descent.means), gap)

    def point(self) -> Vector:
        x = self.device.get(self.descent.x)
        return x.copy() if self.device.on_host else x

    def judge(self, arrays: Arrays, tol: float) -> Judgement:
        return confirmed(self.objective, arrays["x"], self.size, tol) or self.problem.judge(arrays)


class PictureIteration(Iteration):
    """It only measures, since the one shard has all that a step needs."""

    saved = keys("reviews", watch=("watch", ClaimWatch.saved))
    can_diverge = False

    def __init__(self, problem: Exposed, setup: Setup) -> None:
        super().__init__(setup)
        self.shape, self.floor = problem.shape, problem.plain.loss.resolution
        self.watch, self.reviews = ClaimWatch(setup.tol), 0

    def begin(self) -> None:
        [(size, self.notes)] = self.team.ask(PictureShard.size_and_notes)
        self.gap_scale = GapScale(size, size, self.floor)

    def step(self) -> None:
        self.team.shards.descent.step()

    def rounds_until_review(self, iteration: int) -> int:
        return ROUNDS_PER_REVIEW * (1 if self.setup.device.on_host else 2)

    def review(self) -> Measurement:
        self.reviews += 1
        if self.reviews % REVIEWS_PER_REFRESH == 0:
            spend(A_PRODUCT)
            self.team.shards.descent.refresh()
        return self.watch.review(
            self.measure(), lambda: self.judge(self.solution().arrays).error, ADVICE
        )

    def measure(self) -> Measurement:
        [(value, gap)] = self.team.ask(PictureShard.value_and_gap)
        if not math.isfinite(value):
            return Measurement(math.inf, value)
        gap = min(gap, value)  # no objective is below zero
        return Measurement(self.gap_scale.error(gap, value), value, {"duality_gap": gap})

    def solution(self) -> Solution:
        [x] = self.team.ask(PictureShard.point)
        return Solution({"x": x.reshape(self.shape)}, notes=list(self.notes))

    def judge(self, arrays: Arrays) -> Judgement:
        [judgement] = self.team.ask(PictureShard.judge, arrays, self.setup.tol)
        if judgement.error > self.setup.tol:
            self.watch.refused(judgement.error)
        return judgement

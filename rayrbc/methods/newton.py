"""The proximal Newton method for linear models. `solvers/newton.py` has its step."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

from rayrbc.core.arrays import Vector
from rayrbc.core.collector import keep_freed_memory
from rayrbc.core.cuda import CudaDevice
from rayrbc.core.saved import keys
from rayrbc.forms.composite.by_columns import ColumnPart, model_of_columns
from rayrbc.forms.composite.by_rows import RowShard, model_of_rows
from rayrbc.forms.composite.centring import Centring
from rayrbc.forms.composite.claims import ClaimWatch
from rayrbc.forms.composite.form import Composite
from rayrbc.forms.composite.judge import CompositeJudge
from rayrbc.linalg.sharded import largest, whole
from rayrbc.pieces.counts import CountLoss
from rayrbc.pieces.losses import LeastSquares, Loss
from rayrbc.protocol import (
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
from rayrbc.solvers.line_search import tamed
from rayrbc.solvers.linear_model import Fit, LinearModel
from rayrbc.solvers.newton import ACCURACY, ProximalNewton
from rayrbc.solvers.working_set import working_set

Centred: TypeAlias = tuple[LinearModel, Centring]

PATIENCE, SLOW = 20, 3  # steps without a gain: until it has stalled, and until it is in doubt
LOOSEST = 0.1  # the accuracy of conjugate gradients far from the answer
ADVICE = (
    "Rounding is the likely limit, from nearly dependent columns or a very faint penalty. "
    "Add an intercept or l2, try rbcd, or raise stop.tol."
)


@dataclass(frozen=True)
class Newton(WholeVectorMethod):
    """Proximal Newton steps on a working set, each with a line search. A step counts as a pass.

    Workers hold rows if there are more of them than columns, or on GPUs, and exchange only sums.
    """

    name = "newton"
    solves = Composite
    alternative = "rbcd"

    def most_workers(self, problem: Composite) -> int:
        return max(problem.blocks, problem.divisible_rows)

    def split(self, problem: Composite, setup: Setup) -> tuple[Coordinator, list[Shard]]:
        problem.check_smooth(self.name)
        fits = problem.numbers is not None and not issubclass(problem.loss_type, CountLoss)
        needs = "a built-in penalty, and a loss other than Poisson's and its reverse"
        self.check(problem, setup, fits, needs)
        shards: list[Shard]
        if rows := problem.row_sources(len(setup.owned), isinstance(setup.device, CudaDevice)):
            groups = problem.groups and problem.groups.bounds
            build = partial(_by_rows, problem.numbers, problem.origin, groups)
            shards = list(map(RowShard, rows))
        else:
            loss, height = problem.centred_loss, problem.columns.shape[0]
            build = partial(_by_columns, loss, height, problem.centring)
            shards = [NewtonColumns(problem, owned) for owned in setup.owned]
        return NewtonIteration(problem, setup, build), shards


class NewtonColumns(ColumnPart, Shard):
    """A worker's columns."""


def _by_rows(terms: Any, origin: Vector, groups: Any, shards: Any) -> Centred:
    held = shards.hand_over()
    return model_of_rows(held[0], held[1], terms, origin, groups, shards.device)


def _by_columns(loss: Loss, height: int, centring: Centring, shards: Any) -> Centred:
    return model_of_columns(shards, loss, height), centring


class NewtonIteration(Iteration):
    """A checkpoint needs only `x`, since every step begins from a fresh `Ax`."""

    saved = keys("x", newton=("newton", ProximalNewton.saved), watch=("watch", ClaimWatch.saved))
    can_diverge = False

    def __init__(self, problem: Composite, setup: Setup, build: Callable[[Any], Centred]) -> None:
        super().__init__(setup)
        self.build, self.placement, self.notes = build, problem.placement, problem.notes
        self.start = problem.warm_start(setup.start)

    def begin(self) -> None:
        keep_freed_memory()
        (self.model, self.centring), tol = self.build(self.team.shards), self.setup.tol
        self._judge = CompositeJudge(self.model, self.centring, tol, self.placement.name)
        self.newton = ProximalNewton(self.model, self.team.threads)
        self.newton.warm_up()
        self.watch, self.fit = ClaimWatch(tol, PATIENCE, SLOW), self.model.at_origin()
        if self.start is not None:
            self.x = self.centring.inward(self.start)

    @property
    def x(self) -> Vector:
        return whole(self.fit.x)

    @x.setter
    def x(self, x: Vector) -> None:
        self.fit = Fit(self.model, self.model.matrix.like_x(x))

    def step(self) -> None:
        fit = tamed(self.fit)
        accuracy = min(max(math.sqrt(self._judge.measure(fit).residual), ACCURACY), LOOSEST)
        if self.model.loss_type is LeastSquares and self.newton.is_smooth:  # the model is exact
            accuracy = ACCURACY
        moved = self.newton.step(fit, working_set(fit), self.watch.doubtful, accuracy)
        self.fit = moved.fresh

    def rescale(self, scale: float) -> None:
        """Go on under the first penalty times `scale`."""
        self.model.scale_penalty(scale)
        self.watch, self.fit = ClaimWatch(self.setup.tol, PATIENCE, SLOW), self.fit.repriced()

    def vanishing_factor(self) -> float:
        """The least factor on `l1` that keeps the penalised weights at zero, where they are."""
        return float(largest(self.model.penalty.vanishing_factor(self.fit.gradient)))

    def measure(self) -> Measurement:
        return self._judge.measure(self.fit)

    def review(self) -> Measurement:
        return self.watch.review(
            self.measure(), lambda: self.judge(self.solution().arrays).error, ADVICE
        )

    def solution(self) -> Solution:
        x = self.centring.outward(self.x.copy())
        return Solution({"x": self.placement.widened(x)}, notes=list(self.notes))

    def judge(self, arrays: Arrays) -> Judgement:
        self.fit = Fit(self.model, self.fit.x)  # frees its vectors: the judge makes its own
        judgement = self._judge(self.placement.taken(arrays["x"]))
        if judgement.error > self.setup.tol:
            self.watch.refused(judgement.error)
        return judgement

"""The proximal Newton method for linear models. `solvers/newton.py` has its step.

A full step waits for a GPU three times: for the Hessian, for the line search with the next
gradient, and for the duality gap. A shortened step waits once more for each length that it tries,
and conjugate gradients wait once in five of their steps. Some work stays on the host: Hessians of
columns that are under 0.5% full, Hessians with more entries than a quarter of the data, the
centring of sparse columns, and the judge's look at dependent columns or separable classes.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.core.collector import keep_freed_memory
from rayrbc.core.cuda import CudaDevice
from rayrbc.core.errors import InputError
from rayrbc.core.saved import keys
from rayrbc.core.work import unmetered
from rayrbc.forms.composite.by_columns import ColumnPart, model_of_columns
from rayrbc.forms.composite.by_rows import RowShard, model_of_rows
from rayrbc.forms.composite.centring import Centring
from rayrbc.forms.composite.claims import ClaimWatch
from rayrbc.forms.composite.duals import is_ridge, like_samples
from rayrbc.forms.composite.form import Composite
from rayrbc.forms.composite.judge import CompositeJudge
from rayrbc.linalg.fetching import on_host
from rayrbc.linalg.sharded import each, largest, whole
from rayrbc.pieces.counts import CountLoss
from rayrbc.pieces.losses import Hinge, LeastSquares, Loss, RoundedHinge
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
SAFETY = 0.3
ADVICE = (
    "Rounding is the likely limit, from nearly dependent columns or a very faint penalty. "
    "Add an intercept or l2, try rbcd, or raise stop.tol."
)
HINGE_NEEDS = "The hinge needs l2 above 0 on every weight but an intercept, without l1 or bounds."
STIFFENING, STIFFEST = 3.0, 300.0  # of the rounded hinge, at a change of the duals and at most
FEW_STEPS = 2


@dataclass(frozen=True)
class Newton(WholeVectorMethod):
    """The proximal Newton method for linear models. It has no settings.

    Each step minimises a quadratic model of the loss plus the penalty, searches along a line, and
    counts as a pass. It solves the regressions, `svm`, and any `Composite` with a built-in penalty
    and a loss other than `Poisson` and `ReverseKL`. On a CPU it is far slower than `rbcd` if an
    `l1` penalty leaves more than 6,000 coefficients that are not zero. For `svm` it rounds off
    the kink of the hinge by the method of multipliers.

    Unless you name a method, a sampling, a mode or blocks, it is the default on a GPU, and for data
    of a million entries or more in the cases below. With more than two classes, the entries are
    multiplied by the number of classes.

    - There are at most 1,500 coefficients, and at least eight samples for each feature. On one
      worker this holds only for least squares, for more than two classes, for dense data on several
      threads, and for large samples in several files.
    - The data have any other shape, and the penalty is `l2` without `l1` or bounds, unless
      [`SDCA`][rayrbc.methods.SDCA] suits better.

    Workers hold rows and exchange only sums if there are at least as many samples as features. They
    do so too for `svm`, on GPUs, and for large samples in several files. Otherwise they hold
    columns and exchange `Ax`. A run may resume on another number of workers.

    A GPU holds the rows, and computes the products, the loss and the Hessian. The host keeps the
    coefficients and factorises the Hessian. Large dense samples in float32 are kept in float32, if
    they have more rows than columns or come in several files, and are summed in float64.

    Examples:
        >>> import numpy as np
        >>> import rayrbc
        >>> X = np.random.default_rng(0).normal(size=(30, 5))
        >>> problem = rayrbc.problems.lasso((X, X[:, 0]), l1=0.1)
        >>> rayrbc.solve(problem, rayrbc.methods.Newton()).status
        'converged'
    """

    name = "newton"
    solves = Composite
    alternative = "rbcd"

    def most_workers(self, problem: Composite, mode: str) -> int:
        if problem.loss_type is Hinge:
            return problem.features.shape[0]
        return max(problem.blocks, problem.divisible_rows)

    def split(self, problem: Composite, setup: Setup) -> tuple[Coordinator, list[Shard]]:
        if problem.loss_type is Hinge:
            self.check(problem, setup)
            if not is_ridge(problem.terms):
                raise InputError(HINGE_NEEDS)
            build = partial(_by_rows, problem.numbers, problem.origin, None)
            rows = problem.sample_sources(len(setup.owned))
            return MultiplierIteration(problem, setup, build), list(map(RowShard, rows))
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
    can_diverge, meters_its_rounds, patience = False, True, PATIENCE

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
        self.watch, self.fit = ClaimWatch(tol, self.patience, SLOW), self.model.at_origin()
        if self.start is not None:
            self.x = self.centring.inward(self.start)

    @property
    def x(self) -> Vector:
        return whole(self.fit.x)

    @x.setter
    def x(self, x: Vector) -> None:
        self.fit = Fit(self.model, self.model.matrix.like_x(x))

    def run(self, rounds: int) -> None:
        """Each step pays for what the next begins with, whoever has dropped or asked for that."""
        for _ in range(rounds):
            with unmetered():
                self.basis()
            self.step()
            self.basis()

    def basis(self) -> Vector:
        return self.fit.gradient

    def step(self) -> None:
        fit = tamed(self.fit)
        residual = self._judge.measure(fit).residual
        # The residual is of second order, and the last step need not go far below the tolerance.
        needed = SAFETY * math.sqrt(self.setup.tol / residual) if residual > self.setup.tol else 0.0
        accuracy = min(max(math.sqrt(residual), needed, ACCURACY), LOOSEST)
        if self.model.loss_type is LeastSquares and self.newton.is_smooth:  # the model is exact
            accuracy = ACCURACY
        moved = self.newton.step(fit, working_set(fit), self.watch.doubtful, accuracy)
        self.fit = moved.fresh

    def rescale(self, scale: float) -> None:
        """Go on under the first penalty times `scale`."""
        self.model.scale_penalty(scale)
        self.watch, self.fit = ClaimWatch(self.setup.tol, self.patience, SLOW), self.fit.repriced()

    def vanishing_factor(self) -> float:
        """The least factor on `l1` that keeps the penalised weights at zero, where they are."""
        return float(largest(self.model.penalty.vanishing_factor(self.fit.gradient)))

    def measure(self) -> Measurement:
        return self._judge.measure(self.fit)

    def review(self) -> Measurement:
        return self.watch.review(
            super().review(), lambda: self.judge(self.solution().arrays).error, ADVICE
        )

    def solution(self) -> Solution:
        x = self.centring.outward(self.x.copy())
        return Solution({"x": self.placement.widened(x)}, notes=list(self.notes))

    def judge(self, arrays: Arrays) -> Judgement:
        self.fit = Fit(self.model, self.fit.x)  # frees its vectors: the judge makes its own
        judgement = self._judge(self.placement.taken(arrays["x"]), arrays.get("y"))
        if judgement.error > self.setup.tol:
            self.watch.refused(judgement.error)
        return judgement


class MultiplierIteration(NewtonIteration):
    """For the hinge, the steps minimise its augmented Lagrangian at the `duals`.

    Those move once the steps have less to gain than they have. The kink then stiffens, if it took
    only a few `steps` to get there: the stiffer it is, the more often steps end at its edges.
    """

    saved = NewtonIteration.saved | keys("duals", "stiffness", "steps")
    patience = 5 * PATIENCE  # the gap may rise while the steps find the samples at the kink

    def begin(self) -> None:
        super().begin()
        if not is_ridge(self.model.penalty.terms, self.centring):
            raise InputError(HINGE_NEEDS)
        self.fit, self._y = tamed(self.fit), 0.0 * self.model.loss.targets
        self._soften()
        if len(y := self.setup.start.get("y", np.empty(0))) == self.model.matrix.shape[0]:
            self.duals = y

    @property
    def duals(self) -> Vector:
        return whole(on_host(self._y))

    @duals.setter
    def duals(self, y: Vector) -> None:
        self._y = like_samples(self.model, y)

    def _soften(self) -> None:
        """So that a usual sample bends the objective no more than `l2` does."""
        penalty, height = self.model.penalty, self.model.matrix.shape[0]
        bends = np.sum(penalty.metric / np.where(penalty.terms.l2 > 0, penalty.terms.l2, np.inf))
        self.stiffness, self.steps = height / max(float(bends), height), 0

    def basis(self) -> Vector:
        return self.fit.z

    def _rounded(self) -> Fit:
        model = copy.copy(self.model)
        model.loss = each(RoundedHinge, model.loss, self._y, self.stiffness)
        return Fit(model, self.fit.x, z=self.fit.z)

    def _next_duals(self) -> Any:
        return self._rounded().model.loss.duals(self.fit.z)

    def step(self) -> None:
        fit, l2 = self._rounded(), self.model.penalty.terms.l2
        unmet = fit.gradient + l2 * fit.x
        left = unmet @ (unmet / np.where(l2 > 0, l2, self.model.penalty.metric))
        change = (y := fit.model.loss.duals(fit.z)) - self._y
        if left * self.stiffness <= float(change @ (self.model.loss.shares * change)):
            if self.steps <= FEW_STEPS:
                self.stiffness = min(STIFFENING * self.stiffness, STIFFEST)
            self._y, self.steps = y, 0
            fit = self._rounded()
        self.steps += 1
        self.fit = Fit(self.model, self.newton.step(fit, working_set(fit), accuracy=LOOSEST).x)

    def rescale(self, scale: float) -> None:
        super().rescale(scale)
        self._soften()

    def measure(self) -> Measurement:
        return self._judge.measure_with_duals(self.fit, self._next_duals())

    def solution(self) -> Solution:
        found = super().solution()
        return replace(found, arrays={**found.arrays, "y": whole(on_host(self._next_duals()))})

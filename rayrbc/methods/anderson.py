"""The default method for fixed points."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rayrbc.core.arrays import Array, Vector, namespace
from rayrbc.core.errors import InputError
from rayrbc.core.saved import keys
from rayrbc.forms.equation.form import Equation
from rayrbc.forms.equation.judge import RUN_AWAY, EquationJudge
from rayrbc.forms.equation.reference import HIGHEST_SHOWN, norm_from_afar
from rayrbc.forms.equation.rows import OperatorRows, objective_at
from rayrbc.forms.equation.scales import check_squares
from rayrbc.linalg.sharded import whole
from rayrbc.pieces.operators.base import FixedPoint
from rayrbc.pieces.operators.probes import NOT_FINITE_AT_THE_START, UNDEFINED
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
from rayrbc.solvers.fixed_point import FIRST_TURN, Evaluation, SafeguardedAnderson
from rayrbc.solvers.stalls import StallWatch

WARM = 1e-3  # a first residual below this share of `x` is too small to be the reference
COME_DOWN = 1e-4  # of the highest residual, which from then on is the reference
PATIENCE = 100  # rounds without a new low, after which the judge is asked for the cause
LAST_DIGITS = 4  # units in the last place, by which a map's rounding may move an entry
A_REFUSAL = 11  # evaluations, which the judge takes
LEAST_TERMS = 0.1  # that the judge tends to find in a row, as a share of its entry

NO_FIXED_POINT = (
    "Neither the map's own steps nor shorter ones lower the residual. It may jump, or have no "
    "fixed point nearby. Try another start, or algorithm=arcog."
)


@dataclass(frozen=True, kw_only=True)
class Anderson(WholeVectorMethod):
    """The iteration `x⁺ = T(x)` with Anderson's extrapolation, the default for a `FixedPoint`.

    It has no settings, and takes no proximal map. A round is one evaluation of `T`, either at the
    next iterate or at a guess that is extrapolated from the last ten. A guess is dropped if it
    doubles the residual, or if `T` is not finite there or raises `ValueError`, `ArithmeticError` or
    `AssertionError`.

    At first, a plain step to `T(x)` is accepted even if it raises the residual. So `T` may be a
    contraction in any norm, as in value iteration, Sinkhorn's scaling and EM. If these steps cycle,
    overflow or make no progress, the run adapts their length and extrapolates more freely. So it
    can also find a repelling fixed point.

    The residual is `‖x - T(x)‖` divided by its first value. If it rises at first, and later falls
    to 1e-4 of its peak, then the peak becomes the divisor. The final check tests each entry of `x`
    separately. It takes 5 evaluations, 11 if the decision is close, and 3 if the residual is
    exactly zero. So where extrapolation does not help, a plain loop needs fewer evaluations.

    The run ends as `stalled` if no steps lower the residual. A map without a fixed point, such as
    `2·abs(x) + 1`, may instead use up the budget. If its steps fall below the rounding of `x` fast
    enough, as those of `x + exp(-x)` do, then `x` is an exact fixed point in floating point, and
    the run converges. Each worker holds all of `x`, and about 30 vectors of that length.

    Examples:
        >>> import numpy as np, rayrbc
        >>> problem = rayrbc.problems.Equation(rayrbc.operators.FixedPoint(np.cos, 1))
        >>> rayrbc.solve(problem, rayrbc.methods.Anderson()).x.round(4)
        array([0.7391])
    """

    name = "anderson"
    solves = Equation
    alternative = "rcfa"

    def split(self, problem: Equation, setup: Setup) -> tuple[Coordinator, list[Shard]]:
        fits = problem.criteria.is_fixed_point and not problem.criteria.prox
        self.check(problem, setup, fits, "a FixedPoint operator without a proximal map")
        shards = [MapRows(problem.forward, problem.partition, owned) for owned in setup.owned]
        return AndersonIteration(problem, setup), [*shards]


class MapRows(OperatorRows):
    """Where a guess or a probe has left the map's domain, its errors count as NaN."""

    def forward(self, x: Vector) -> Vector:
        try:
            return super().forward(x)
        except InputError:
            raise
        except UNDEFINED:
            return x[self.span] * math.nan

    def mapped(self, x: Array, is_own_step: bool) -> Array:
        """`T(x)[span]`. Where the map's own steps lead, its errors are the user's to see."""
        rows, x = self.users_rows, self.device.put(x) if isinstance(x, np.ndarray) else x
        forgiven = (OverflowError,) if is_own_step else UNDEFINED
        try:
            with np.errstate(all="ignore"):
                if type(rows) is FixedPoint:  # a subclass may have its own `__call__`
                    values = rows.image(x, self.span)
                else:
                    values = x[self.span] - rows.blocks(x, [self.span])
        except InputError:
            raise
        except forgiven:
            return x[self.span] * math.nan
        return self.device.xp.asarray(values, dtype=self.device.xp.float64, copy=True)


class AndersonIteration(Iteration):
    """A round is one evaluation of the map, and a review makes none."""

    saved = keys(
        *("start", "rounds", "reference", "highest", "error_per_norm", "asks_again_at"),
        lows=("lows", StallWatch.saved),
        solver=("solver", SafeguardedAnderson.saved),
    )

    def __init__(self, problem: Equation, setup: Setup) -> None:
        super().__init__(setup)
        self.criteria, self.tol = problem.criteria, setup.tol
        self.start = problem.origin if problem.start is None else problem.start

    def begin(self) -> None:
        self.equation = EquationJudge(self.criteria, self.team.shards, self.tol)
        self.device = device = self.team.communicator.device
        start = self.setup.start.get("x", self.start)
        value = self._evaluate(x := device.put(start), True)
        if not np.isfinite(residual := start - device.get(value)).all():
            raise InputError(NOT_FINITE_AT_THE_START)
        check_squares("The map's first step", residual, smallest=0.0)
        self.solver = SafeguardedAnderson(self._evaluate, x, value, device)
        self.highest = norm = self.solver.point.norm

        def change(other: Vector) -> float:
            return float(np.linalg.norm(self.equation.forward(other) - residual))

        is_warm = norm < WARM * np.linalg.norm(start)
        self.reference = (norm_from_afar(norm, start, change) if is_warm else norm) or 1.0
        self.lows = StallWatch(PATIENCE, gain=0.999)
        self.rounds, self.error_per_norm, self.asks_again_at = 0, 0.0, 0
        self.has_objective = objective_at(self.team, start) is not None

    def _evaluate(self, x: Array, is_own_step: bool) -> Array:
        return whole(self.team.shards.mapped(x, is_own_step))

    def step(self) -> None:
        solver, self.rounds = self.solver, self.rounds + 1
        solver.step()
        # The way to a fixed point may lead through far larger residuals than the first.
        if solver.is_trusted and solver.own_damping == 1:
            if solver.point.norm > self.highest:
                self.highest, self.lows.lowest = solver.point.norm, math.inf
            elif solver.point.norm <= COME_DOWN * self.highest:
                self.reference = max(self.reference, self.highest)

    def review(self) -> Measurement:
        solver, lows = self.solver, self.lows
        is_due = lows.is_stalled(solver.point.norm) and lows.looks_without_gain % PATIENCE == 0
        advice = self._cause_of_a_stall() if self.tol and is_due else None
        if advice == NO_FIXED_POINT:  # where the judge cannot tell a bad point from a worse one
            solver.point = solver.best
        return replace(self.measure(), verdict="stalled" if advice else None, advice=advice or "")

    def _cause_of_a_stall(self) -> str | None:
        solver, get = self.solver, self.device.get
        self._examine(solver.point)
        if cause := self.equation.cause_at_the_floor(get(solver.point.x)):
            return cause
        rounding = LAST_DIGITS * np.spacing(np.abs(get(solver.best.x)))
        if np.all(np.abs(get(solver.best.residual)) <= rounding):
            return RUN_AWAY  # so far that the map is the identity, but for rounding
        has_failed_both_ways = solver.own_damping < 1 and solver.has_overshot
        return NO_FIXED_POINT if has_failed_both_ways else None

    def measure(self) -> Measurement:
        found = self._measurement(self.solver.point)
        if self.rounds and 0 < found.residual <= self.tol:
            return replace(found, residual=max(found.residual, self._foreseen(found.residual)))
        return found

    def _foreseen(self, residual: float) -> float:
        """The judge's error, for as long as waiting takes fewer evaluations than a refusal.

        It asks each entry to be solved, which the residual's norm does not tell.
        """
        point = self.solver.point
        if self.asks_again_at:
            return min(self.error_per_norm * point.norm, 1.0) * (self.rounds < self.asks_again_at)
        xp = namespace(point.x)
        sizes = xp.maximum(abs(point.x), abs(point.value))
        error = float(xp.max(abs(point.residual) / xp.where(sizes > 0, sizes, 1.0))) / LEAST_TERMS
        is_within_reach = error * residual ** (A_REFUSAL / self.rounds) <= self.tol
        return error if is_within_reach else 0.0

    def refused(self, error: float) -> None:
        self.error_per_norm = min(2 * error, 1.0) / (self.solver.point.norm or math.inf)
        self.asks_again_at = self.rounds + max(A_REFUSAL, self.rounds // 4)

    def solution(self) -> Solution:
        return self._solution(self.solver.point)

    def salvage(self, last: Measurement) -> tuple[Measurement, Solution] | None:
        """The best point, since the map's own steps may have had their turn again in vain."""
        solver = self.solver
        if solver.turn.least == FIRST_TURN or last.residual <= solver.best.norm / self.reference:
            return None
        return self._measurement(solver.best), self._solution(solver.best)

    def judge(self, arrays: Arrays) -> Judgement:
        x = self.criteria.point_of(arrays)
        if np.array_equal(x, self.device.get(self.solver.point.x)):
            self._examine(self.solver.point)
        return self.equation.judge(arrays)

    def _examine(self, point: Evaluation) -> None:
        """The judge remembers what it finds, and is spared the evaluation at the point itself."""
        self.equation.examine(self.device.get(point.x), self.device.get(-point.residual))

    def _measurement(self, point: Evaluation) -> Measurement:
        residual = min(point.norm / self.reference, HIGHEST_SHOWN)
        objective = (
            objective_at(self.team, self.device.get(point.x)) if self.has_objective else None
        )
        return Measurement(residual, objective, {"step": self.solver.damping})

    def _solution(self, point: Evaluation) -> Solution:
        return Solution(self.criteria.arrays_of(np.array(self.device.get(point.x))))

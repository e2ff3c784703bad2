"""Why a run cannot reach a solution: it follows a ray, runs away, or has come to rest."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, minres

from rayrbc.core.arrays import Array, Vector
from rayrbc.core.saved import keys
from rayrbc.forms.constrained.answer import Answer
from rayrbc.forms.constrained.judge import Errors, ProgramJudge
from rayrbc.forms.constrained.part import NO_BOUND
from rayrbc.forms.constrained.sharpening import sharpened
from rayrbc.linalg.comparisons import either
from rayrbc.linalg.fused import numbers
from rayrbc.linalg.sharded import each, gather, largest, total, whole
from rayrbc.pieces.costs import Costs
from rayrbc.solvers.stalls import StallWatch

LEAST_MERIT = 1e-13
PATIENCE = 50  # reviews without a gain, at least
STILL = 1e-12  # a relative move that is only rounding
STILL_IN_SINGLE_PRECISION = 1e-6  # which a user's function may work in
RUNAWAY, BLOWN_UP = 1e12, 1e50  # times the size of the data and of the start
SUSPICIOUS = 10.0  # times the size of the iterate, up to which a drift has to be a ray
BENDING_STEPS = 300


@dataclass(frozen=True)
class AssessedPair:
    """A primal-dual pair, and how far it is from optimal."""

    x: Array  # sharded
    y: Array
    residual: Array  # Ax - b
    size: float
    objective: float
    terms: float  # of the objective
    errors: Errors  # as the judge finds them
    mean_errors: Errors  # by norms, which change smoothly enough to steer by

    @property
    def merit(self) -> float:
        """One relative error to steer by."""
        return math.hypot(*self.mean_errors)

    @property
    def can_improve(self) -> bool:
        """If not, the moves are rounding, and no step should be adapted to them."""
        return self.merit > LEAST_MERIT

    def moved(self, move: Callable[[Array], Array]) -> "AssessedPair":
        """With the vectors of the rows on another device."""
        return replace(self, y=move(self.y), residual=move(self.residual))


class ProgramEnding(NamedTuple):
    verdict: Literal["diverged", "stalled", "infeasible", "unbounded"]
    advice: str


UNBOUNDED = ProgramEnding(
    "unbounded",
    "The objective improves without end along a direction that keeps the constraints, so the "
    "program is unbounded if it is feasible at all. Check the signs of the costs, and the bounds.",
)
AT_REST = ProgramEnding(
    "stalled",
    "The iterates have stopped moving, so rounding is the likely limit. Raise stop.tol, leave "
    "algorithm.dual_step automatic, and have your own functions compute in float64.",
)
NOT_FINITE = ProgramEnding(
    "diverged",
    "The iterates have blown up. Check that each Smooth's lipschitz is large enough, that "
    "gradients and proximal maps return finite numbers everywhere, and any steps of your own.",
)
TOO_STEEP = (
    "A Smooth's gradient changes at least {:.3g} times as fast as its lipschitz allows, so the "
    "steps are too long. Raise lipschitz."
)


class ProgramWatch:
    """Watches any method's iterates. An epoch is the time between two restarts.

    `x`, `y` and `merit` are those at the last epoch's end. Slow progress ends no run.
    """

    flat_ray: Callable[[AssessedPair, Array, float], Vector | None] | None = None  # of a Hessian
    saved = keys(
        *("x", "y", "merit", "usual_size", "steepness"), stalls=("stalls", StallWatch.saved)
    )

    def __init__(
        self,
        parts: Any,
        judge: ProgramJudge,
        answer: Answer,
        slack_costs: Costs,
        start: AssessedPair,
    ) -> None:
        self.parts, self.judge, self.answer = parts, judge, answer
        bounds = slack_costs.lower, slack_costs.upper
        self.cones = slack_costs.cones and replace(slack_costs.cones, device=judge.device)
        self.has_cones = any(gather(each(bool, parts.given.cones)))
        in_cones = slack_costs.cones.roles != 0 if slack_costs.cones else False
        limited = ((abs(own) < NO_BOUND) | in_cones for own in bounds)
        self.limited = [judge.device.put_constant(1.0 * own) for own in limited]
        self.x, self.y, self.merit = start.x * 1.0, start.y * 1.0, math.inf
        self.usual_size = max(judge.primal.typical, judge.largest_demand, start.size)
        self.stalls, self.steepness = StallWatch(PATIENCE), 0.0
        self.is_flat = False
        self.is_suspicious = False  # whether the last epoch nearly proved infeasibility
        self.rays: dict[str, Vector] = {}  # a proof that the last review has found

    def after_review(self, point: AssessedPair, looks: int = 1) -> ProgramEnding | None:
        self.rays, self.is_flat = {}, self.stalls.is_stalled(point.merit, looks=looks)
        if self.steepness > 1 and not point.size < RUNAWAY * self.usual_size:
            return ProgramEnding("diverged", TOO_STEEP.format(self.steepness))
        is_finite = math.isfinite(point.merit) and point.size < BLOWN_UP * self.usual_size
        return None if is_finite else NOT_FINITE

    def after_epoch(self, point: AssessedPair, weights: Array) -> ProgramEnding | None:
        """`weights` are the rows' dual steps, up to a factor."""
        self.is_suspicious, ending = False, None
        if not point.merit < self.merit / 2 < math.inf:  # a run that gains follows no ray
            ending = self.proof(point, weights)
        ending = ending or self._at_rest(point)
        self.x, self.y, self.merit = point.x * 1.0, point.y * 1.0, point.merit
        return ending

    def proof(self, point: AssessedPair, weights: Array) -> ProgramEnding | None:
        """By a ray from the last epoch's end to this point."""
        return self._infeasible(point, weights) or self._unbounded(point)

    def _infeasible(self, point: AssessedPair, weights: Array) -> ProgramEnding | None:
        """Where no `x` is feasible, the prices drift along a ray that proves it."""
        judge, given = self.judge, (point.size, self.parts)
        drifts = weights * point.residual, point.y - self.y, point.y
        # An endless slack would spoil a ray.
        rays = [drift * either(drift > 0, *self.limited) for drift in drifts]
        rays = list(map(self.cones.dual.projected, rays)) if self.cones else rays
        margins = numbers(*(judge.infeasibility(ray, *given, SUSPICIOUS) for ray in rays))
        likely = [ray for ray, margin in zip(rays, margins, strict=True) if margin > 0]
        if likely and self.has_cones:
            reach = SUSPICIOUS * max(point.size, judge.largest_demand, judge.primal.typical)
            likely.append(sharpened(likely[0], judge, self.parts, reach))
        for ray in likely:
            self.is_suspicious = True
            if judge.infeasibility(ray, *given) > 0:
                self.rays = {"dual_ray": judge.device.get(ray)}
                shares = judge.device.get(abs(ray) * judge.amounts)[: self.answer.rows]
                worst = [row for row in np.argsort(-shares)[:5] if shares[row] > shares.max() / 10]
                return ProgramEnding(
                    "infeasible",
                    "The program is infeasible: no x within the bounds meets the rows. Those that "
                    f"weigh most in the proof are {self.answer.listed(worst)}.",
                )
        return None

    def _unbounded(self, point: AssessedPair) -> ProgramEnding | None:
        """Where the objective has no lower bound, `x` drifts along a ray that proves it."""
        judge, parts, device = self.judge, self.parts, self.judge.device
        along = total(parts.along(point.x - self.x))
        if not judge.descends(along, point.y, SUSPICIOUS):
            return None
        drift, units = parts.endless(point.x - self.x), device.get(1 / judge.amounts)
        if self.flat_ray:
            ray = self.flat_ray(point, drift, float(along[1]))
            self.rays = {} if ray is None else {"primal_ray": ray}
            return UNBOUNDED if self.rays else None

        def bent(bend: Vector) -> Vector:
            return units * device.get(total(parts.times(parts.correction(drift, units * bend))))

        # Random steps leave the drift a little off the null space of A, so bend it there.
        operator = LinearOperator((len(units), len(units)), bent, dtype=float)
        bend = minres(operator, units * device.get(along[0]), rtol=1e-12, maxiter=BENDING_STEPS)[0]
        ray = parts.endless(drift - parts.correction(drift, units * bend))
        if not judge.proves_unbounded(total(parts.along(ray)), point.y):
            return None
        self.rays = {"primal_ray": whole(parts.device.get(ray))}
        return UNBOUNDED

    def _at_rest(self, point: AssessedPair) -> ProgramEnding | None:
        judge = self.judge
        if not judge.plain:
            steepness = largest(self.parts.steepness(point.x, self.x))
            self.steepness = float(np.fmax(self.steepness, steepness))
        if not self.is_flat:
            return None
        if self.steepness > 2:  # below that, the steps still descend
            return ProgramEnding("stalled", TOO_STEEP.format(self.steepness))
        of_prices = abs(point.y - self.y) / (abs(point.y) + judge.dual.small * judge.prices)
        of_x = largest(self.parts.relative_move(point.x, self.x))
        move = max(of_x, float(judge.device.xp.max(of_prices)))
        return AT_REST if move < (STILL if judge.plain else STILL_IN_SINGLE_PRECISION) else None

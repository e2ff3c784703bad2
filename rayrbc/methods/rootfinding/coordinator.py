"""An equation's reviews: what is decided from the sums that the shards make."""

from dataclasses import replace
from typing import ClassVar, Literal

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.core.saved import keys
from rayrbc.forms.equation.calibration import Calibration, calibrate
from rayrbc.forms.equation.form import Equation
from rayrbc.forms.equation.formulation import SYMMETRISED
from rayrbc.methods.aids.anderson import MEMORY, Extrapolation
from rayrbc.methods.rootfinding.access import Access
from rayrbc.methods.rootfinding.control import StepControl
from rayrbc.methods.rootfinding.extrapolating import extrapolated
from rayrbc.methods.rootfinding.gauge import Gauge
from rayrbc.methods.rootfinding.history import Weights
from rayrbc.methods.rootfinding.retuning import Retuner
from rayrbc.methods.rootfinding.rows import RowOwner
from rayrbc.methods.rootfinding.settings import Settings
from rayrbc.methods.rootfinding.stalls import Watch
from rayrbc.methods.rootfinding.trail import NO_SLOTS, Sizes, Survey, Trail
from rayrbc.pieces.operators.affine import Affine, Symmetrised
from rayrbc.pieces.operators.base import Operator
from rayrbc.protocol import Arrays, Coordinator, Judgement, Measurement, Setup, Solution

MOST_PASSES_PER_REVIEW = 8
HIGHEST_SHOWN = 1e7  # a residual may grow in the user's units while it falls in the method's


class EquationCoordinator(Coordinator):
    """A subclass moves the iterate between the reviews."""

    holds_the_iterate: ClassVar[bool]

    def __init__(self, method: Settings, problem: Equation, setup: Setup) -> None:
        super().__init__(setup)
        formulation = problem.formulation(rescale=method.adapts)
        operator, is_function = formulation.operator, not isinstance(problem.forward, Affine)
        self.method, self.partition, self.notes = method, problem.partition, problem.notes
        self.calibration = problem.calibration(rescale=method.adapts)
        if self.calibration and setup.sampler.wants_constants:
            self.calibration = formulation.with_responses(self.calibration)
        needs_recovery = type(operator).recover is not Operator.recover
        self.access = access = Access(
            problem.criteria, setup.tol, formulation.units, needs_recovery
        )
        self.gauge = Gauge(access, is_function)
        self.start = problem.origin if problem.start is None else problem.start
        self.first = self.origin = access.scaled(problem.origin)
        if isinstance(operator, Symmetrised):
            self.notes = [*self.notes, SYMMETRISED]
            self.gauge.reference = access.norm(operator.offset)
        elif problem.start is not None:
            x = formulation.probed_at if is_function else access.scaled(problem.start)
            self.first = operator.lift(x)
        self.retuner, self.has_kinks = None, problem.criteria.prox is not None
        if is_function and method.adapts and self.calibration:
            self.retuner = Retuner.of(operator, self.calibration.constants)

    def begin(self) -> None:
        self.access.connect(self.team)
        calibration = self.calibration or self._calibrated_on_the_shards()
        if self.sampler.wants_constants:
            squares = np.add.reduceat(calibration.constants.response**2, self.partition.bounds[:-1])
            self.sampler = self.sampler.with_constants(np.sqrt(squares / self.partition.sizes))
        self.gains = calibration.scales / np.repeat(self.sampler.marginals, self.partition.sizes)
        self.rarest, self.rounds = float(self.sampler.marginals.min()), 0
        spans = [self.partition.span(owned) for owned in self.setup.owned]
        self.trail = Trail(self.team, spans, whole=self.holds_the_iterate)
        sizes = self._set_out(calibration, self.first)
        if self.gauge.is_function and self.first is not self.origin:
            self.gauge.refer_to_start(self.first, self.access.residual(self.first))
        elif not self.gauge.reference:
            self.gauge.refer_to_origin(self.origin, sizes.norm)
        self.watch = Watch(sizes.size, calibration.constants)
        self.shown: Literal["current", "safe"] = "current"
        self.has_objective = self.access.objective(self.access.x(self.first)) is not None
        self.saved = keys(
            "rounds",
            "start",
            units="access.stored_units",
            gauge=("gauge", Gauge.saved),
            control=("control", StepControl.saved),
            progress=("watch", Watch.saved),
            retuner=("retuner", Retuner.saved if self.retuner else {}),
            extrapolation=("extrapolation", Extrapolation.saved),
        )
        self.reschedule()

    def resumed(self) -> None:
        if self.retuner:
            self.retuner.apply(self.access)
            self.trail.convert_by(self._to_user())
        self.reschedule()

    def set_out_at_the_board(self, size: float) -> None:
        """For a subclass that holds the iterate: all begins anew, at a residual of this size."""

    def go_on(self, size: float, has_jumped: bool) -> None:
        """For such a subclass: a review has ended, and may have moved the point on the board."""

    def reschedule(self) -> None:
        control = self.control
        self.schedule = self.method.schedule(control.cocoercivity, control.lipschitz, self.rarest)

    def rounds_until_review(self, iteration: int) -> int:
        """A review costs a pass, so they thin out as the run goes on."""
        per_pass = super().rounds_until_review(iteration)
        return per_pass * min(2 + iteration // per_pass // 8, MOST_PASSES_PER_REVIEW)

    def review(self) -> Measurement:
        method, extrapolation = self.method, self.extrapolation
        used, slots = extrapolation.wanted() if method.extrapolates else (0, NO_SLOTS)
        survey = self.trail.survey(used, slots, extrapolation.symmetric)
        sizes, has_jumped = survey.sizes, False
        if method.adapts and not self.gauge.is_at_floor(sizes.norm):
            sizes, has_jumped = self._adapt(survey)
        self.watch.note(sizes.size)
        if self.retuner and self.retuner.is_due(self.watch.lows.looks, sizes.size):
            sizes = self._retuned(self.retuner, sizes)
        self.go_on(sizes.size, has_jumped)
        self.reschedule()
        measurement, tol = self._measurement(sizes.norm, "current"), self.setup.tol
        has_arrived = self.gauge.has_arrived(sizes.norm, tol)
        if method.adapts and tol and not has_arrived and (advice := self._cause_of_a_stall()):
            return replace(measurement, verdict="stalled", advice=advice)
        return measurement

    def refused(self, error: float) -> None:
        self.gauge.refused = True

    def measure(self) -> Measurement:
        norm, size = self.trail.survey().sizes
        if self.method.adapts and self.control.blew_up(size) and not self.gauge.is_at_floor(norm):
            return self._measurement(self.control.safe_norm, "safe")  # the next review goes there
        return self._measurement(norm, "current")

    def solution(self) -> Solution:
        return self._solution(self.shown if self.gauge.measured_at == self.rounds else "current")

    def keep_best(self) -> None:
        if self.retuner:  # a point's meaning changes with each retuning
            super().keep_best()
        else:
            self.trail.keep_best(self.shown)

    def best_solution(self) -> Solution:
        """A low residual beside an absurd first one means little, so let the judge choose."""
        kept = super().best_solution() if self.retuner else self._solution("best")
        others = [self._solution("safe")] if self.method.adapts else []
        return min([kept, *others], key=lambda solution: self.access.judge(solution.arrays).error)

    def judge(self, arrays: Arrays) -> Judgement:
        return self.access.judge(arrays)

    def _calibrated_on_the_shards(self) -> Calibration:
        diagonal = np.concatenate(self.team.ask(RowOwner.diagonal)) if self.method.adapts else None
        calibration = calibrate(self.access.residual, self.origin, diagonal)
        self.method.check_needs(calibration.constants)
        return calibration

    def _set_out(self, calibration: Calibration, point: Vector) -> Sizes:
        weights = Weights(calibration.scales, self._to_user())
        sizes = self.trail.set_out(point, weights, MEMORY if self.method.extrapolates else 0)
        self.control = StepControl(calibration.constants, sizes)
        self.extrapolation = Extrapolation(calibration.constants.is_symmetric)
        self.set_out_at_the_board(sizes.size)
        if self.retuner:
            self.retuner.size = sizes.size
        return sizes

    def _to_user(self) -> Vector:
        units = self.access.units
        return 1 / units.rows if units else np.ones(self.partition.dimension)

    def _adapt(self, survey: Survey) -> tuple[Sizes, bool]:
        """Adapt the step. Return the residual of the point to go on from, and if it is another."""
        control, extrapolation, sizes = self.control, self.extrapolation, survey.sizes
        if control.blew_up(sizes.size):
            self.watch.retreats += not extrapolation.symmetric  # there the residual says little
            self.trail.retreat()
            extrapolation.forget()
            return control.retreat(), True
        control.follow(survey.secant)
        if self.method.extrapolates:
            sizes = extrapolated(self.trail, extrapolation, survey, self.has_kinks)
        descends = self.method.extrapolates and extrapolation.symmetric
        self.trail.settle(control.settle(sizes, trusted=descends))
        return sizes, sizes is not survey.sizes

    def _retuned(self, retuner: Retuner, sizes: Sizes) -> Sizes:
        self.team.settle()
        control, goes_back = self.control, self.control.retreats > 0
        x = self._x("safe" if goes_back else "current")
        if not (found := retuner.survey(self.access, x, control.lipschitz)):
            return sizes
        point, constants, growth = found
        if self.method.needs == "co-coercive":
            constants = constants.as_if_cocoercive()
        before = control.safe_size if goes_back else sizes.size
        sizes = self._set_out(Calibration(constants, np.ones(x.size)), point)
        self.watch.lows.lowest *= sizes.size / (before or 1.0)
        self.gauge.reference *= growth
        return sizes

    def _measurement(self, norm: float, which: Literal["current", "safe"]) -> Measurement:
        self.shown, self.gauge.measured_at = which, self.rounds
        residual, objective = norm / self.gauge.reference, None
        if self.has_objective:
            objective = self.access.objective(self._x(which))
        shown = min(residual, HIGHEST_SHOWN) if self.method.adapts else residual
        return Measurement(shown, objective, {"step": self.schedule.step})

    def _cause_of_a_stall(self) -> str | None:
        watch = self.watch
        if watch.is_stuck(self.control):
            safe, current = self._x("safe"), self._x("current")
            return watch.cause(self.access, self.control, safe, current)
        if self.gauge.is_function and watch.reviews_without_gain > 3:
            return watch.flight(self._x("current"))
        return None

    def _solution(self, which: Literal["current", "safe", "best"]) -> Solution:
        return Solution(self.access.criteria.arrays_of(self._x(which)), notes=self.notes)

    def _x(self, which: Literal["current", "safe", "best"]) -> Vector:
        return self.access.x(self.trail.gather(which))

"""What is measured and decided between the rounds, whichever method moves the point."""

from abc import abstractmethod
from dataclasses import replace

import numpy as np

from rayrbc.core.arrays import Array, Vector
from rayrbc.core.saved import keys
from rayrbc.core.work import unmetered
from rayrbc.forms.equation.calibration import ScaledConstants, calibrate
from rayrbc.forms.equation.form import Equation
from rayrbc.forms.equation.formulation import Formulation
from rayrbc.forms.equation.judge import EquationJudge
from rayrbc.forms.equation.reference import HIGHEST_SHOWN, norm_at_origin, norm_from_afar
from rayrbc.forms.equation.retuning import Retuner
from rayrbc.forms.equation.rows import objective_at
from rayrbc.forms.equation.sharded import EvaluatedPoint, ShardedResidual
from rayrbc.forms.equation.stalls import StallCauses
from rayrbc.forms.equation.steps import AutomaticSteps, StepControl, Steps
from rayrbc.linalg.sharded import gather
from rayrbc.pieces.operators.affine import Affine
from rayrbc.pieces.operators.constants import Constants
from rayrbc.pieces.operators.splittings import Splitting, Tuning
from rayrbc.protocol import Arrays, Coordinator, Judgement, Measurement, Setup, Solution

MOST_PASSES_PER_REVIEW = 8
FLOOR = 1e-14  # relative residuals below this say nothing about the step


class EquationReviews(Coordinator):
    """A subclass holds the point and moves it. Without `settings`, a review only measures."""

    control: StepControl
    steps_from_a_review = False  # with the values found there, which count as that step's work

    def __init__(
        self,
        settings: AutomaticSteps | None,
        problem: Equation,
        formulation: Formulation,
        setup: Setup,
    ) -> None:
        Coordinator.__init__(self, setup)
        self.settings, self.adapts = settings, bool(settings and settings.adapts)
        self.criteria, self.partition = problem.criteria, problem.partition
        self.residual = ShardedResidual(problem, formulation, setup.owned)
        self.notes, self.summary = problem.notes + formulation.notes, formulation.summary
        self.start = problem.origin if problem.start is None else problem.start
        self.origin, self.first = formulation.origin, formulation.first
        self.reference, self.was_refused = formulation.reference, False
        self.calibration = formulation.calibration(self.adapts, setup.sampler.wants_constants)
        if settings and self.calibration:  # or else the shards have to find the constants
            settings.check_needs(self.calibration.constants)
        operator, self.is_function = formulation.operator, not isinstance(problem.forward, Affine)
        is_fixed = isinstance(operator, Splitting) and not operator.can_be_retuned
        self.retuner = None
        if self.is_function and self.adapts and self.calibration and not is_fixed:
            self.retuner = Retuner(operator, self.calibration.constants)
        # Copies of a coordinator would fall out of step over a user's noise or exceptions.
        self.is_server = problem.runs_users_code

    def set_out(self, on_host: bool) -> ScaledConstants:
        """The set-up that needs the shards. Their vectors are on their device, or `on_host`."""
        residual = self.residual
        residual.connect(self.team, on_host)
        self._judge = EquationJudge(self.criteria, self.team.shards, self.setup.tol)
        self.calibration = calibration = self.calibration or self._calibrated_on_the_shards()
        constants = calibration.constants
        residual.scale_by(calibration.scales)
        residual.prox_step = constants.forward_step
        first = self._begin_at(self.first, constants)
        self.reference = self.reference or self._reference(first) or first.norm or 1.0
        self.stalls = StallCauses(self._judge, constants, first.size)
        self.has_objective = objective_at(self.team, residual.x(first.point)) is not None
        self.saved = self.saved | keys(
            *("start", "reference", "was_refused"),
            units="residual.stored_units",
            scales="residual.scales",
            control=("control", self.control.saved),
            stalls=("stalls", StallCauses.saved),
            retuner=("retuner", Retuner.saved if self.retuner else {}),
        )
        return calibration

    def tune_the_shards(self) -> None:
        """To the units and the scales that are held here."""
        if self.retuner:
            self.team.shards.retune(self.residual.units, Tuning(*self.retuner.tuning.tolist()))
        self.residual.scale_by(self.residual.scales)

    def passes_until_review(self, passes: int) -> int:
        """A review costs a pass, so they thin out as the run goes on.

        That holds on a GPU too, which each waits for: 25 rounds apart, they double a run's work.
        """
        return min(2 + passes // MOST_PASSES_PER_REVIEW, MOST_PASSES_PER_REVIEW)

    @abstractmethod
    def current(self) -> Array:
        """The sharded point where the method stands."""

    def measure(self) -> Measurement:
        self.has_moved, found = False, self.residual.at(self.current())
        if self.adapts and self.control.has_blown_up(found) and not self._is_at_floor(found):
            found = self.control.safe  # the next review goes there
        return self._measurement(found)

    def adapt(self) -> tuple[Measurement, bool]:
        """A review. The run goes on from `measured.point`; it says whether that is another one."""
        if not self.adapts:
            with unmetered(unless=getattr(self.settings, "restarts", False)):
                return self.measure(), False
        control, stalls, retreats = self.control, self.stalls, self.control.retreats
        with unmetered(unless=not self.steps_from_a_review):
            self.has_moved, found = False, self.residual.at(self.current())
        if self._is_at_floor(found):
            chosen = control.last = found  # so that no third point is held
        else:
            chosen = control.next_after(found)
        # Where there is an energy, a growing residual says little.
        stalls.note(chosen.size, control.retreats > retreats and not control.is_symmetric)
        if self.retuner and self.retuner.is_due(stalls.watch.looks, chosen.size):
            chosen = self._retuned(self.retuner, chosen)
        measurement = self._measurement(chosen)
        has_arrived = measurement.residual <= self.setup.tol and not self.was_refused
        self.was_refused = False
        if self.setup.tol and not has_arrived and (cause := self._cause_of_a_stall()):
            measurement = replace(measurement, verdict="stalled", advice=cause)
        return measurement, chosen is not found

    @property
    def steps(self) -> Steps:
        assert self.settings
        control, rarest = self.control, float(self.sampler.marginals.min())
        return self.settings.steps(control.cocoercivity, control.lipschitz, rarest)

    def step_shown(self) -> float:
        return self.steps.step

    def refused(self, error: float) -> None:
        self.was_refused = True

    def solution(self) -> Solution:
        return self._solution(self.current() if self.has_moved else self.measured.point)

    def keep_best(self) -> None:
        point = self.measured.point  # whose meaning would change with a retuning
        self._kept = self._solution(point, self._measured_x) if self.retuner else point

    def best_solution(self) -> Solution:
        """A low residual beside an absurd first one means little, so let the judge choose."""
        kept = self._kept if isinstance(self._kept, Solution) else self._solution(self._kept)
        if not self.adapts:
            return kept
        safe = self._solution(self.control.safe.point)
        return min(kept, safe, key=lambda solution: self.judge(solution.arrays).error)

    def judge(self, arrays: Arrays) -> Judgement:
        return self._judge.judge(arrays)

    def _calibrated_on_the_shards(self) -> ScaledConstants:
        """A matrix that no process holds is iterated on as it is."""
        diagonal = np.concatenate(gather(self.team.shards.diagonal)) if self.adapts else None
        found = calibrate(self._judge.forward, self.origin, diagonal)
        if self.settings:
            self.settings.check_needs(found.constants)
        return found

    def _reference(self, first: EvaluatedPoint) -> float:
        residual, is_warm = self.residual, self.first is not self.origin
        from_afar = is_warm and self.is_function
        there = residual.at(residual.split(self.origin)) if is_warm and not from_afar else first

        def change(other: Vector) -> float:
            return residual.norm(residual(residual.split(other)) - there.values)

        limits = self.criteria.prox if self.is_function else None
        if from_afar:
            return norm_from_afar(there.norm, self.first, change, limits)
        return norm_at_origin(there.norm, self.origin, change, limits)

    def _begin_at(self, point: Vector, constants: Constants) -> EvaluatedPoint:
        self.measured = first = self.residual.at(self.residual.split(point))
        self.has_moved = True
        extrapolates = bool(self.adapts and self.settings and self.settings.anderson)
        self.control = StepControl(self.residual, constants, first, extrapolates)
        if self.retuner:
            self.retuner.size = first.size
        return first

    def _retuned(self, retuner: Retuner, chosen: EvaluatedPoint) -> EvaluatedPoint:
        self.team.settle()
        residual, control = self.residual, self.control
        there = control.safe if control.retreats else chosen
        new = retuner.probe(self._judge, residual.x(there.point), residual.units, control.lipschitz)
        if not new:
            return chosen
        residual.units = new.units
        self.tune_the_shards()
        is_needed = self.settings and self.settings.needs == "co-coercive"
        chosen = self._begin_at(
            new.point, new.constants.as_if_cocoercive() if is_needed else new.constants
        )
        self.stalls.watch.lowest *= chosen.size / (there.size or 1.0)
        self.reference *= new.growth
        return chosen

    def _is_at_floor(self, found: EvaluatedPoint) -> bool:
        return found.norm <= FLOOR * self.reference and not self.was_refused

    def _cause_of_a_stall(self) -> str | None:
        x, control = self.residual.x, self.control
        return self.stalls.cause(
            control.retreats, lambda: x(control.safe.point), lambda: x(self.measured.point)
        )

    def _measurement(self, found: EvaluatedPoint) -> Measurement:
        self.measured, residual = found, found.norm / self.reference
        self._measured_x = x = self.residual.x(found.point) if self.has_objective else None
        return Measurement(
            min(residual, HIGHEST_SHOWN) if self.adapts else residual,
            None if x is None else objective_at(self.team, x),
            {"step": self.step_shown()},
        )

    def _solution(self, point: Array, x: Vector | None = None) -> Solution:
        """`x` is the point in the user's variables, if that is known."""
        x = self.residual.x(point) if x is None else x
        return Solution(self.criteria.arrays_of(x), self.summary, self.notes)

"""The holder of an equation's iterate."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from rayrbc.core.arrays import Indices, Vector
from rayrbc.core.saved import keys
from rayrbc.forms.equation.calibration import Calibration, calibrate
from rayrbc.forms.equation.form import Equation
from rayrbc.forms.equation.formulation import BEYOND_WEAK_MINTY
from rayrbc.forms.equation.units import Units
from rayrbc.methods.aids.anderson import Extrapolation
from rayrbc.methods.aids.momentum import LazyIterate
from rayrbc.methods.rootfinding import stalls
from rayrbc.methods.rootfinding.access import Access
from rayrbc.methods.rootfinding.control import RestartRule, StepControl
from rayrbc.methods.rootfinding.retuning import Retuner
from rayrbc.methods.rootfinding.shard import Changes, EquationShard
from rayrbc.pieces.operators.affine import Affine, Symmetrised
from rayrbc.pieces.operators.base import Operator
from rayrbc.pieces.operators.splittings import Splitting
from rayrbc.pieces.prox import projection
from rayrbc.protocol import Arrays, Coordinator, Judgement, Measurement, Reply, Setup, Solution
from rayrbc.samplings.rounds import Rounds

if TYPE_CHECKING:
    from rayrbc.methods.rootfinding.methods import RootFinder

MOST_PASSES_PER_REVIEW = 8
ROUNDING = 1e-14  # relative residuals below this say nothing about the step
WORTH_A_RESTART = 0.7  # what an extrapolation must bring the residual down to
HIGHEST_SHOWN = 1e7  # a residual may grow in the user's units while it falls in the method's


class EquationCoordinator(Coordinator):
    """Applies the shards' directions to the lazy iterate, and tells each shard what changed."""

    def __init__(self, method: "RootFinder", problem: Equation, setup: Setup) -> None:
        super().__init__(setup)
        formulation = problem.formulation(rescale=method.adapts)
        operator, self.units = formulation.operator, formulation.units
        self.method, self.partition, self.rules = method, problem.partition, problem.rules
        self.notes = problem.notes
        self.calibration = problem.calibration(rescale=method.adapts)
        self.in_user_variables = type(operator).recover is Operator.recover
        self.is_function = not isinstance(problem.forward, Affine)
        self.start = problem.origin if problem.start is None else problem.start
        self.first = self.origin = self._scaled(problem.origin)
        self.reference = 0.0
        if isinstance(operator, Symmetrised):
            self.notes = [*self.notes, "The system was solved as G Gᵀ z + g = 0, with x = Gᵀ z."]
            self.reference = self._norm(operator.offset)
        elif problem.start is not None:
            x = formulation.probed_at if self.is_function else self._scaled(problem.start)
            self.first = operator.lift(x)
        self.retuner = None
        is_free = not isinstance(operator, Splitting) or operator.can_be_retuned
        if self.is_function and method.adapts and is_free and self.calibration:
            self.retuner = Retuner(operator, self.calibration.constants)

    def begin(self) -> None:
        self.access = Access(self.team, self.rules)
        if self.calibration is None:
            diagonal = np.concatenate(self.team.ask(EquationShard.diagonal))
            self.calibration = calibrate(
                self.access.residual, self.origin, diagonal if self.method.adapts else None
            )
            self.method.check_needs(self.calibration.constants)
        constants, scales = self.calibration.constants, self.calibration.scales
        responses = np.add.reduceat(constants.response**2, self.partition.bounds[:-1])
        self.sampler = self.sampler.with_constants(np.sqrt(responses / self.partition.sizes))
        self.gains = scales / np.repeat(self.sampler.marginals, self.partition.sizes)
        self.rarest = float(self.sampler.marginals.min())

        values = self.access.residual(self.first)
        self.reference = self.reference or self._reference(values)
        self._set_out(self.calibration, self.first, values)
        self.progress = stalls.Progress(self.control.safe_size)
        if self.retuner:
            self.retuner.size = self.control.safe_size
        self.rounds = self.version = 0
        self.refused = False  # whether the judge refused the last review's point
        self.stand_in: tuple[int, Vector] | None = None
        self.has_objective = self.access.objective(self._x(self.first)) is not None
        self.saved = keys(
            "rounds",
            "start",
            "reference",
            "refused",
            units="stored_units",
            iterate=("iterate", LazyIterate.saved),
            control=("control", StepControl.saved),
            restarts=("restarts", RestartRule.saved),
            progress=("progress", stalls.Progress.saved),
            retuner=("retuner", Retuner.saved if self.retuner else {}),
            extrapolation=(
                "extrapolation",
                Extrapolation.saved if self.method.extrapolates else {},
            ),
        )
        self._reschedule()
        self.team.ask(EquationShard.warm_up, self.setup.mode == "sweeps" or self.team.size == 1)

    def _set_out(self, calibration: Calibration, point: Vector, values: Vector) -> None:
        self.control = StepControl(calibration, point, values)
        self.restarts = RestartRule(self.control.safe_size)
        symmetric = calibration.constants.is_symmetric
        self.extrapolation = Extrapolation(calibration.scales, symmetric, point, values)
        self.iterate = LazyIterate(point, self.method.decay())

    def _reference(self, at_first: Vector) -> float:
        """The residual at the origin, or a stand-in if that is zero but for rounding."""
        if self.is_function and self.first is not self.origin:
            return self._local_reference(self.first, at_first)
        values = at_first if self.first is self.origin else self.access.residual(self.origin)
        size = self._radial_slope(self.origin, values)
        if (residual := self._norm(values)) > 1e-12 * size:
            return residual
        return size or self._norm(at_first) or 1.0

    def _local_reference(self, point: Vector, values: Vector) -> float:
        """A function need not be defined at the origin, so its slope has to lead there."""
        return max(self._norm(values), self._radial_slope(point, values)) or 1.0

    def _radial_slope(self, point: Vector, values: Vector) -> float:
        if not point.any():
            return 0.0
        nearby = (1 + 1e-6) * point
        if self.is_function:
            nearby = self._scaled(projection(self.rules.prox)(self._unscaled(nearby)))
        return float(
            np.nan_to_num(1e6 * self._norm(self.access.residual(nearby) - values), posinf=0.0)
        )

    @property
    def stored_units(self) -> Vector:
        return np.array(self.units) if self.units else np.empty((2, 0))

    @stored_units.setter
    def stored_units(self, units: Vector) -> None:
        self.units = Units(*units) if units.size else None

    def resumed(self) -> None:
        if self.retuner:
            self.retuner.apply(self.access, self.units)
        self._reschedule()

    def _reschedule(self) -> None:
        self.schedule = self.method.schedule(
            self.control.cocoercivity, self.control.lipschitz, self.rarest
        )
        self._forget_what_shards_know()

    def announce(self, worker: int, blocks: Indices) -> Changes:
        unseen, self.unseen[worker] = self.unseen[worker], []
        self.backlog[worker] = 0
        iterate, lag = self.iterate, self.iterate.lag
        where = None if unseen is None else np.concatenate([blocks[:0], *unseen])
        rows = slice(None) if where is None else where
        weights = (*self.schedule.weights(iterate.count), lag, lag + iterate.scale)
        return Changes(where, iterate.anchor[rows], iterate.velocity[rows], weights, self.version)

    def absorb(self, replies: list[Reply]) -> None:
        blocks = np.concatenate([np.empty(0, np.int64), *(reply.blocks for reply in replies)])
        directions = np.concatenate([[], *(self._trust(reply) * reply.value for reply in replies)])
        coordinates = self.partition.coordinates(blocks)
        changed = self.iterate.step(coordinates, -self.gains[coordinates] * directions)
        self.rounds += 1
        self.version += 1
        for worker, unseen in enumerate(self.unseen):
            self.backlog[worker] += self.partition.dimension if changed is None else changed.size
            if (
                unseen is None
                or changed is None
                or self.backlog[worker] >= self.partition.dimension
            ):
                self.unseen[worker] = None
            else:
                unseen.append(changed)

    def _trust(self, reply: Reply) -> float:
        """A step from a stale point is shortened by the passes that were made meanwhile."""
        blocks_per_reply = max(1.0, self.sampler.mean_size / self.team.size)
        return 1 / (1 + reply.staleness * blocks_per_reply / self.sampler.blocks)

    def run_compiled(self, shard: EquationShard, rounds: Rounds) -> bool:
        if shard.rows is None:
            return False
        shard.run(self.iterate, rounds, self.schedule, self.gains)
        self.rounds += len(rounds)
        return True

    def sweep(self, iteration: int) -> int:
        rounds = self.sampler.whole_pass(iteration)
        x = self.iterate.x
        calls = {
            worker: (x, rounds.within(owned), self.schedule, self.gains)
            for worker, owned in enumerate(self.setup.owned)
        }
        self.iterate.restart(np.concatenate(self.team.ask_each(EquationShard.sweep, calls)))
        self.rounds += 1
        return len(rounds.blocks)

    def rounds_until_review(self, iteration: int) -> int:
        """A review costs a pass, so they thin out as the run goes on."""
        per_pass = super().rounds_until_review(iteration)
        if self.setup.mode == "async":
            per_pass *= min(self.team.size, self.sampler.largest)
        return per_pass * min(2 + iteration // per_pass // 8, MOST_PASSES_PER_REVIEW)

    def review(self) -> Measurement:
        x = self.iterate.x
        values = self.access.residual(x)
        is_at_floor = self._norm(values) <= ROUNDING * self.reference and not self.refused
        if self.method.adapts and not is_at_floor:
            x, values = self._adapt(x, values)
        self.progress.note(size := self.control.size(values))
        if self.retuner and self.retuner.is_due(self.progress.reviews, size) and not is_at_floor:
            x, values = self._retune(self.retuner, x, values)
        share_of_run = self.iterate.count / self.rounds
        if self.method.restarts and self.restarts.is_due(self.control.size(values), share_of_run):
            self.iterate.restart(x)
        self._reschedule()
        measurement = self._measurement(x, values)
        self.refused = (
            self._norm(values) <= self.setup.tol * self.reference
            and measurement.residual > self.setup.tol
        )
        return self._with_verdict(measurement, x) if self.method.adapts else measurement

    def _retune(self, retuner: Retuner, point: Vector, values: Vector) -> tuple[Vector, Vector]:
        control = self.control
        base, before = control.safe if control.retreats else (point, values)
        x = self._x(base)
        if not (found := retuner.survey(self.access, x, self.units, control.lipschitz)):
            return point, values
        operator, self.units, constants = found
        if self.method.needs == "co-coercive" and not constants.is_cocoercive:
            constants = replace(constants, cocoercivity=0.1 / constants.lipschitz)
        point = operator.lift(self._scaled(x))
        values = self.access.residual(point)
        self._set_out(Calibration(constants, np.ones(x.size)), point, values)
        retuner.size = self.control.safe_size
        self.progress.lowest *= retuner.size / (control.size(before) or 1.0)
        self.reference = self._local_reference(point, values)
        return point, values

    def _with_verdict(self, measurement: Measurement, point: Vector) -> Measurement:
        has_collapsed = self.control.retreats >= stalls.MOST_RETREATS
        if not (has_collapsed or self.progress.is_stuck) or measurement.residual <= self.setup.tol:
            return measurement
        x = self._x(self.control.safe[0])
        judgement, backward = self.access.examine(x)
        promises_residual = self.rules.is_matrix and self.rules.prox is None
        if judgement.error <= self.setup.tol and not promises_residual:
            self.stand_in = self.rounds, self.control.safe[0]
            return replace(measurement, residual=judgement.error)
        if backward <= (
            stalls.NOISE_OF_A_FUNCTION if self.is_function else stalls.NOISE_OF_A_MATRIX
        ):
            is_single = self.access.forward(x).dtype == np.float32
            advice = stalls.SINGLE_PRECISION if is_single else stalls.ROUNDING
            advice = stalls.RUN_AWAY if judgement.error > 0.01 else advice
            advice = stalls.EXACT if judgement.error <= self.setup.tol else advice
        elif self.calibration and self.calibration.constants.alignment < BEYOND_WEAK_MINTY:
            advice = stalls.WRONG_WAY
        elif (
            has_collapsed
            or self.progress.retreats >= stalls.FEW_RETREATS
            or self.progress.stands_still(
                self._x(point),
                stalls.STILL_FOR_A_FUNCTION if self.is_function else stalls.STILL_FOR_A_MATRIX,
            )
        ):
            advice = stalls.COLLAPSED
        else:
            return measurement
        return replace(measurement, verdict="stalled", advice=advice)

    def _adapt(self, x: Vector, values: Vector) -> tuple[Vector, Vector]:
        """Adapt the step, and return the point to go on from, with its operator values."""
        control, extrapolation = self.control, self.extrapolation
        if control.blew_up(values):
            x, values = control.retreat()
            self.progress.retreats += 1
            extrapolation.forget(x, values)
            self.iterate.restart(x)
            return x, values
        control.follow(x, values)
        descends = False
        if self.method.extrapolates:
            candidate, predicted = extrapolation.propose(x, values)
            descends, bar = extrapolation.symmetric, WORTH_A_RESTART * control.size(values)
            if descends or control.size(predicted) < bar:
                actual = self.access.residual(candidate)
                if control.size(actual) < (np.inf if descends else bar):
                    x, values = candidate, actual
                    extrapolation.replace_last(x, values)
                    self.iterate.restart(x)
        control.settle(x, values, trusted=descends)
        return x, values

    def measure(self) -> Measurement:
        x = self.iterate.x
        values = self.access.residual(x)
        if (
            self.method.adapts
            and self.control.blew_up(values)
            and not self._norm(values) <= ROUNDING * self.reference
        ):
            x, values = self.control.safe  # where the next review will go back to
            self.stand_in = self.rounds, x
        return self._measurement(x, values)

    def solution(self) -> Solution:
        stands_in = self.stand_in and self.stand_in[0] == self.rounds
        point = self.stand_in[1] if self.stand_in and stands_in else self.iterate.x
        return Solution({"x": np.array(self._x(point))}, notes=self.notes)

    def best_solution(self) -> Solution:
        """A low residual beside an absurd first one means little, so let the judge choose."""
        kept = super().best_solution()
        if not self.method.adapts:
            return kept
        safe = Solution({"x": np.array(self._x(self.control.safe[0]))}, notes=self.notes)
        return min(kept, safe, key=lambda solution: self.judge(solution.arrays).error)

    def judge(self, arrays: Arrays) -> Judgement:
        return self.access.examine(arrays["x"]).judgement

    def _measurement(self, point: Vector, values: Vector) -> Measurement:
        residual = self._norm(values) / self.reference
        if 0 < self.setup.tol >= residual:
            residual = max(
                residual,
                min(
                    self.access.examine(self._x(point)).judgement.error,
                    max(1.0, 2 * self.setup.tol),
                ),
            )
        return Measurement(
            min(residual, HIGHEST_SHOWN) if self.method.adapts else residual,
            self.access.objective(self._x(point)) if self.has_objective else None,
            {"step": self.schedule.step},
        )

    def _x(self, point: Vector) -> Vector:
        """The user's `x` for a point in the operator's variables."""
        return self._unscaled(point if self.in_user_variables else self.access.recover(point))

    def _scaled(self, x: Vector) -> Vector:
        return x / self.units.columns if self.units else x

    def _unscaled(self, z: Vector) -> Vector:
        return z * self.units.columns if self.units else z

    def _norm(self, values: Vector) -> float:
        """In the user's units."""
        return float(np.linalg.norm(values / self.units.rows if self.units else values))

    def _forget_what_shards_know(self) -> None:
        self.unseen: list[list[Indices] | None] = [None] * self.team.size
        self.backlog = [0] * self.team.size
        if self.iterate.count == 0:
            self.version += 2  # `x⁻` is no longer the last round's `x`

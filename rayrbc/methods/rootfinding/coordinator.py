"""The holder of an equation's iterate."""

from typing import TYPE_CHECKING

import numpy as np

from rayrbc.core.arrays import Indices, Vector, as_vector
from rayrbc.core.saved import keys
from rayrbc.forms.equation.calibration import calibrate
from rayrbc.forms.equation.form import Equation
from rayrbc.methods.aids.anderson import Extrapolation
from rayrbc.methods.aids.momentum import LazyIterate
from rayrbc.methods.rootfinding.control import RestartRule, StepControl
from rayrbc.methods.rootfinding.shard import Changes, EquationShard
from rayrbc.pieces.operators.affine import Symmetrised
from rayrbc.pieces.operators.base import Operator
from rayrbc.pieces.operators.splittings import ForwardBackward
from rayrbc.protocol import Coordinator, Measurement, Reply, Setup, Solution
from rayrbc.samplings.rounds import Rounds

if TYPE_CHECKING:
    from rayrbc.methods.rootfinding.methods import RootFinder

MOST_PASSES_PER_REVIEW = 8
MOST_RETREATS = 30  # in a row, without a better point
ROUNDING = 1e-14  # relative residuals below this say nothing about the step
WORTH_A_RESTART = 0.7  # what an extrapolation must bring the residual down to


class EquationCoordinator(Coordinator):
    """Applies the shards' directions to the lazy iterate, and tells each shard what changed."""

    def __init__(self, method: "RootFinder", problem: Equation, setup: Setup) -> None:
        super().__init__(setup)
        operator = problem.operator
        self.method, self.partition, self.origin = method, problem.partition, problem.origin
        self.notes = problem.notes
        self.calibration = problem.calibration(rescale=method.adapts)
        self.in_user_variables = type(operator).recover is Operator.recover
        self.start, self.reference = problem.origin, 0.0
        if "x" in setup.start:
            x = as_vector("start", setup.start["x"], operator.dimension)
            if isinstance(operator, Symmetrised):
                self.reference = float(np.linalg.norm(operator.offset))
            else:
                self.start = operator.lift(x)
        # Only this residual can be small at a point that leads back to a poor `x`.
        self.verifies = isinstance(operator, ForwardBackward)
        if method.adapts:
            self.divergence_advice = (
                "No step was short enough, so the operator may not be monotone or may have no "
                "zero. Try algorithm=og, which needs the least, or, for a linear system, "
                "problem.symmetrise=true."
            )

    def begin(self) -> None:
        if self.calibration is None:
            diagonal = np.concatenate(self.team.ask("diagonal")) if self.method.adapts else None
            self.calibration = calibrate(self._evaluate, self.origin, diagonal)
            self.method.check_needs(self.calibration.constants)
        constants, scales = self.calibration.constants, self.calibration.scales
        responses = np.add.reduceat(constants.response**2, self.partition.bounds[:-1])
        self.sampler = self.sampler.with_constants(np.sqrt(responses / self.partition.sizes))
        self.gains = scales / np.repeat(self.sampler.marginals, self.partition.sizes)
        self.rarest = float(self.sampler.marginals.min())

        values = self._evaluate(self.start)
        self.reference = self.reference or self._reference(values)
        self.control = StepControl(self.calibration, self.start, values)
        self.restarts = RestartRule(self.control.safe_size)
        self.extrapolation = Extrapolation(scales, constants.is_symmetric, self.start, values)
        self.iterate = LazyIterate(self.start, self.method.decay())
        self.rounds = self.version = 0
        self.has_objective = self._objective(self.start) is not None
        self.saved = keys(
            "rounds",
            iterate=("iterate", LazyIterate.saved),
            control=("control", StepControl.saved),
            restarts=("restarts", RestartRule.saved),
            extrapolation=(
                "extrapolation",
                Extrapolation.saved if self.method.extrapolates else {},
            ),
        )
        self.resumed()
        if self.setup.mode == "sweeps" or self.team.size == 1:
            self.team.ask("warm_up")

    def _reference(self, at_start: Vector) -> float:
        """The residual at the origin, or a stand-in if that is zero but for rounding."""
        values = at_start if self.start is self.origin else self._evaluate(self.origin)
        size = 0.0
        if self.origin.any():
            size = 1e6 * float(np.linalg.norm(self._evaluate(1.000001 * self.origin) - values))
        if (residual := float(np.linalg.norm(values))) > 1e-12 * size:
            return residual
        return size or float(np.linalg.norm(at_start)) or 1.0

    def resumed(self) -> None:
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
        self.iterate.restart(np.concatenate(self.team.ask_each("sweep", calls)))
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
        values = self._evaluate(x)
        if self.method.adapts and not np.linalg.norm(values) <= ROUNDING * self.reference:
            x, values = self._adapt(x, values)
        share_of_run = self.iterate.count / self.rounds
        if self.method.restarts and self.restarts.is_due(self.control.size(values), share_of_run):
            self.iterate.restart(x)
        self.resumed()
        return self._measurement(x, values)

    def _adapt(self, x: Vector, values: Vector) -> tuple[Vector, Vector]:
        """Adapt the step, and return the point to go on from, with its operator values."""
        control, extrapolation = self.control, self.extrapolation
        if control.blew_up(values):
            x, values = control.retreat()
            extrapolation.forget(x, values)
            self.iterate.restart(x)
            return x, values
        control.follow(x, values)
        descends = False
        if self.method.extrapolates:
            candidate, predicted = extrapolation.propose(x, values)
            descends, bar = extrapolation.symmetric, WORTH_A_RESTART * control.size(values)
            if descends or control.size(predicted) < bar:
                actual = self._evaluate(candidate)
                if descends or control.size(actual) < bar:
                    x, values = candidate, actual
                    extrapolation.replace_last(x, values)
                    self.iterate.restart(x)
        control.settle(x, values, trusted=descends)
        return x, values

    def measure(self) -> Measurement:
        x = self.iterate.x
        return self._measurement(x, self._evaluate(x))

    def solution(self) -> Solution:
        return Solution({"x": self._recover(self.iterate.x)}, notes=self.notes)

    def _measurement(self, x: Vector, values: Vector) -> Measurement:
        residual = float(np.linalg.norm(values)) / self.reference
        if self.verifies and residual <= self.setup.tol:
            landed = self._evaluate(self._recover(x))
            residual = max(residual, float(np.linalg.norm(landed)) / self.reference)
        return Measurement(
            residual,
            self._objective(x) if self.has_objective else None,
            {"step": self.schedule.step},
            "diverged" if self.control.retreats >= MOST_RETREATS else None,
        )

    def _evaluate(self, x: Vector) -> Vector:
        return np.concatenate(self.team.ask("evaluate", x), dtype=float)

    def _recover(self, point: Vector) -> Vector:
        return point if self.in_user_variables else np.concatenate(self.team.ask("recover", point))

    def _objective(self, point: Vector) -> float | None:
        objective: float | None = self.team.ask_each("objective", {0: (self._recover(point),)})[0]
        return objective

    def _forget_what_shards_know(self) -> None:
        self.unseen: list[list[Indices] | None] = [None] * self.team.size
        self.backlog = [0] * self.team.size
        if self.iterate.count == 0:
            self.version += 2  # `x⁻` is no longer the last round's `x`

"""ARBCD, in a form whose iteration costs one block.

The paper's `z` is the shards' `x`, and its `x - z` is `scale·drift`. Forming `y` only multiplies
`scale` by `1 - β`, and a step `δ` of a block with marginal `p` adds `(β/p - 1)·δ/scale` to `drift`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rayrbc.core.arrays import Indices, Vector
from rayrbc.core.saved import keys
from rayrbc.forms.composite.form import Composite
from rayrbc.linalg.sharded import total
from rayrbc.methods.bregman.coordinator import ImageCoordinator
from rayrbc.methods.bregman.shard import ColumnShard
from rayrbc.methods.bregman.steps import NO_ROUNDS, Momentum
from rayrbc.protocol import Measurement, Reply, Setup, Solution
from rayrbc.samplings.rounds import Rounds
from rayrbc.solvers.line_search import rose
from rayrbc.solvers.linear_model import Fit

RESTART_GAIN = 0.02  # of the residual, since the last restart

Coming = tuple[Any, Any, float, float]  # β and `scale` for the next rounds, γ, and the caution


class Schedule(NamedTuple):
    """The settings of the momentum."""

    exponent: float
    first_weight: float | None
    restart: bool
    weights: Callable[[Indices, float], Vector]  # β by the age, given the first


class AcceleratedShard(ColumnShard):
    """Beside the two sequences, it keeps the best point so far."""

    saved = keys("x", "drift", "best")

    def load(self) -> None:
        super().load()
        self.drift, self.best = self.device.xp.zeros_like(self.x), self.x + 0.0

    def warm_up(self, marginals: Vector) -> None:
        """Take the marginals, and load the compiled steps before the clock starts."""
        self.marginals, none = marginals[self.owned.start : self.owned.stop], np.empty(0)
        if self.compiled:
            momentum = Momentum(none, none, 1.0, 1.0, none, none, none, none)
            self.steps.run(NO_ROUNDS, self.x, none, none, momentum)

    def update(self, message: Any, blocks: Indices) -> tuple[Vector, Vector]:
        image, drift_image = map(self.device.put, message[:2])
        change, drift_change = (self.device.xp.zeros_like(image) for _ in range(2))
        coming: Coming = message[2]
        momentum = Momentum(*coming, self.marginals, self.drift, drift_image, drift_change)
        self.steps.run(Rounds.of([self.own(blocks)]), self.x, image, change, momentum)
        return self.device.get(change), self.device.get(drift_change)

    def point(self, scale: float = 0.0) -> Vector:
        """The paper's `x`. It may break a bound, but not by mere rounding."""
        x = self.device.get(self.x + scale * self.drift)
        inside = np.clip(x, self.terms.lower, self.terms.upper)
        return inside if np.abs(inside - x).max() <= 1e-10 * np.abs(x).max() else x

    def outside(self, x: Vector) -> float:
        """No gap is valid outside the bounds, so the distance from them counts."""
        return float(self.metric @ (x - np.clip(x, self.terms.lower, self.terms.upper)) ** 2) / 2

    def keep(self, scale: float) -> None:
        self.best = self.device.put(np.clip(self.point(scale), self.terms.lower, self.terms.upper))

    def restart(self) -> None:
        self.x, self.drift = self.best + 0.0, self.device.xp.zeros_like(self.x)


class Accelerated(ImageCoordinator):
    """Algorithm 2 of the paper. With restarts, a pass that goes uphill is undone."""

    saved = ImageCoordinator.saved | keys(
        "drift_image", "age", "drift_scale", "caution", "lowest", "restarted_at"
    )
    divergence_advice = "Use restart=true, a larger exponent, or rbcd."

    def __init__(
        self,
        problem: Composite,
        setup: Setup,
        windows: list[slice],
        constants: str | float,
        schedule: Schedule,
    ) -> None:
        super().__init__(problem, setup, windows, constants)
        self.schedule = schedule
        self.age, self.drift_scale, self.caution = 0, 1.0, 1.0  # `age` is rounds since a restart

    def begin(self) -> None:
        super().begin()
        self.drift_image = np.zeros(self.height)
        self.first_weight = self.schedule.first_weight or float(self.sampler.marginals.min())
        self.team.tell(AcceleratedShard.warm_up, self.sampler.marginals)
        first = self.measure()
        self.lowest, self.restarted_at = first.objective or 0.0, first.residual

    def _coming(self, count: int) -> Coming:
        exponent, ages = self.schedule.exponent, self.age + np.arange(count)
        weights = self.schedule.weights(ages, self.first_weight)
        # Multiplied in turn, so that it does not matter where a run pauses.
        scales = np.cumprod(np.append(self.drift_scale, np.where(ages > 0, 1 - weights, 1.0)))[1:]
        return weights, scales, float(exponent), self.caution

    def _advance(self, scales: Vector) -> None:
        self.age, self.drift_scale = self.age + len(scales), float(scales[-1])

    def announce(self, worker: int, blocks: Indices) -> Any:
        rows = self.windows[worker]
        return self.z[rows], self.drift_image[rows], self._coming(1)

    def absorb(self, replies: list[Reply]) -> None:
        for reply in replies:
            self.z[self.windows[reply.worker]] += reply.value[0]
            self.drift_image[self.windows[reply.worker]] += reply.value[1]
        self._advance(self._coming(1)[1])

    def run_compiled(self, shard: AcceleratedShard, rounds: Rounds) -> bool:
        if shard.compiled:
            coming, held = self._coming(len(rounds)), self.drift_image
            momentum = Momentum(*coming, shard.marginals, shard.drift, held, held)
            shard.steps.run(rounds, shard.x, self.z, self.z, momentum)
            self._advance(momentum.scales)
        return shard.compiled

    def adapt(self) -> Measurement:
        measurement = self.measure()
        if not self.schedule.restart:
            return measurement
        objective = math.inf if measurement.objective is None else measurement.objective
        # A user's own penalty need not report its value, so then only the residual steers.
        uphill = self.model.has_terms and rose(self.lowest, objective, self.model.size)
        if uphill or not math.isfinite(measurement.residual):
            if self.age <= self.sampler.rounds_per_pass:  # momentum is not to blame
                self.caution *= 2
            return self._restart()
        self.lowest = objective
        self.team.tell(AcceleratedShard.keep, self.drift_scale)
        if measurement.residual <= RESTART_GAIN * self.restarted_at:
            self.caution = max(self.caution / 2, 1.0)
            return self._restart()
        return measurement

    def _restart(self) -> Measurement:
        self.team.tell(AcceleratedShard.restart)
        self.age, self.drift_scale = 0, 1.0
        self.z = self.fresh_fit().z
        self.drift_image = np.zeros(self.height)
        measurement = self.measure()
        self.lowest, self.restarted_at = measurement.objective or 0.0, measurement.residual
        return measurement

    def measure(self) -> Measurement:
        shards, z = self.team.shards, self.z + self.drift_scale * self.drift_image
        fit = Fit(self.model, shards.point(self.drift_scale), z=z)
        if math.isfinite(fit.value):
            gap = fit.optimality.bregman_gap + total(shards.outside(fit.x))
            fit.optimality = fit.optimality._replace(bregman_gap=gap)
        return self._judge.measure(fit)

    def solution(self) -> Solution:
        return self.solution_at(self.drift_scale)

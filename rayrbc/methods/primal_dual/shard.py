"""A shard of a linearly constrained problem: some columns of `A`, their `x` and their costs."""

from dataclasses import dataclass
from typing import NamedTuple

from rayrbc.core.arrays import Array, Indices, Vector
from rayrbc.core.saved import keys
from rayrbc.forms.constrained.part import Along, Part
from rayrbc.forms.constrained.subtotals import FAINTEST_ROW
from rayrbc.forms.constrained.survey import Survey
from rayrbc.methods.primal_dual.duals import Duals, Move
from rayrbc.methods.primal_dual.steppers import (
    Announcement,
    ArrayStepper,
    CompiledStepper,
    Steps,
    stepper_for,
)
from rayrbc.protocol import Shard
from rayrbc.samplings.rounds import Rounds


class Motion(NamedTuple):
    """Of `x`, since the last restart."""

    squared_distance: float  # in the method's metric
    relative: float  # the largest of any coordinate
    steepness: float  # the most by which a gradient changed faster than its `lipschitz` allows


@dataclass(eq=False)
class ConstraintShard(Shard):
    """`x` is counted from the program's origin. Vectors of rows hold only those it touches."""

    first_block: int
    part: Part
    steps: Steps
    x: Array

    saved = keys("x", "lag", "anchor", metric="steps.metric", marginals="steps.marginals")

    def load(self) -> None:
        put, steps = self.device.put, self.steps
        self.costs = self.part.load(self.device, self.threads).costs
        vectors = (put(1.0 * vector) for vector in (steps.metric, steps.lipschitz, steps.marginals))
        steps.metric, steps.lipschitz, steps.marginals = vectors
        self.x, self.anchor, self.lag = (put(factor * self.x) for factor in (1.0, 1.0, 0.0))
        self.stepper = stepper_for(self.part, steps, self.threads)

    def bound_by_matrices(self, crowded_weights: Vector) -> None:
        if isinstance(self.stepper, ArrayStepper):
            self.stepper.bound_by_matrices(crowded_weights)

    def warm_up(self, alone: bool) -> None:
        if isinstance(self.stepper, CompiledStepper):
            self.stepper.warm_up(alone)

    def run_compiled(self, rounds: Rounds, duals: Duals, overshoot: float) -> bool:
        """Wide rounds are quicker one by one, on prices that are written out."""
        if not isinstance(self.stepper, CompiledStepper) or self.stepper.is_wide:
            return False
        self.stepper.run(rounds, duals, overshoot, self.x, self.lag)
        return True

    def update(self, message: Announcement, blocks: Indices) -> Move:
        return self.stepper.update(message, blocks - self.first_block, self.x, self.lag)

    def _point(self, lag_share: float) -> Array:
        """The last iterate for a share of 0, and the average for `1/S_{k-1}`."""
        return self.costs.clip(self.x + lag_share * self.lag if lag_share else self.x)

    def points(self, lag_share: float) -> tuple[Vector, Vector]:
        """The last iterate and the average, in the user's variables."""
        return self.part.to_user(self.x), self.part.to_user(self._point(lag_share))

    def survey(self, pairs: list[tuple[float, Vector]]) -> list[Survey]:
        """Each pair is a share of the lag, and prices."""
        return [self.part.survey(self._point(share), prices) for share, prices in pairs]

    def motion(self, lag_share: float) -> Motion:
        xp, x, part = self.device.xp, self._point(lag_share), self.part
        move, steepness = x - self.anchor, 0.0
        least = max(part.primal.small, FAINTEST_ROW * float(xp.max(abs(x) / part.lengths)))
        if self.costs.smooth:
            change = self.costs.gradient(x) - self.costs.gradient(self.anchor)
            for span, smooth in self.costs.smooth:
                rise, run = (float(xp.linalg.vector_norm(v[span])) for v in (change, move))
                if run > 1e-3 * float(xp.linalg.vector_norm(x[span])):  # or rounding would count
                    steepness = max(steepness, rise / run / (smooth.lipschitz or 1e-300))
        return Motion(
            float(xp.sum(self.steps.metric / self.steps.marginals * move**2)),
            float(xp.max(abs(move) / (abs(x) + least * part.lengths))),
            steepness,
        )

    def restart(self, lag_share: float) -> None:
        xp = self.device.xp
        self.x = self._point(lag_share)
        self.anchor, self.lag = xp.asarray(self.x, copy=True), xp.zeros_like(self.x)

    def _drift(self, bend: Vector) -> tuple[Array, Array]:
        """The move since the last restart, and a correction to it in proportion to its entries."""
        part, drift = self.part, self.part.endless(self.x - self.anchor)
        return drift, abs(drift) * part.lengths * (part.products.transposed @ self.device.put(bend))

    def bent(self, bend: Vector) -> Vector:
        """`A` times the correction."""
        return self.device.get(self.part.products.whole @ self._drift(bend)[1])

    def ray(self, bend: Vector) -> Vector:
        """The corrected drift."""
        drift, correction = self._drift(bend)
        return self.device.get(self.part.endless(drift - correction))

    def along_drift(self) -> Along:
        return self.part.along(self.x - self.anchor)

    # For the judge, which brings its own vectors.

    def survey_given(self, x: Vector, y: Vector) -> Survey:
        return self.part.survey(self.part.from_user(x), y)

    def lowest(self, direction: Vector, reach: float) -> float:
        return self.part.lowest(direction, reach)

    def along(self, direction: Vector) -> Along:
        return self.part.along(self.device.put(direction))

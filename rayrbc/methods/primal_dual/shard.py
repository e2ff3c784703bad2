"""A shard of Algorithm 2."""

from rayrbc.core.arrays import Array, Indices, Vector
from rayrbc.core.saved import keys
from rayrbc.methods.primal_dual.blocks import Bids
from rayrbc.methods.primal_dual.duals import Duals
from rayrbc.methods.primal_dual.holder import Holder
from rayrbc.methods.primal_dual.steppers import (
    Announcement,
    ArrayStepper,
    CompiledStepper,
    Steps,
    stepper_for,
)
from rayrbc.samplings.rounds import Rounds


class ConstraintShard(Holder):
    saved = keys("x", "lag", "anchor", metric="steps.metric", marginals="steps.marginals")

    def take_steps(self, steps: Steps) -> None:
        put = self.device.put
        vectors = (put(1.0 * vector) for vector in (steps.metric, steps.lipschitz, steps.marginals))
        steps.metric, steps.lipschitz, steps.marginals = vectors
        self.steps, self.lag = steps, self.device.xp.zeros_like(self.x)
        self.make_stepper()
        if isinstance(self.stepper, CompiledStepper):
            self.stepper.warm_up(self.alone)

    def make_stepper(self) -> None:
        self.stepper = stepper_for(self.part, self.steps, self.threads)

    def bound_by_matrices(self, crowded_weights: Vector) -> None:
        if isinstance(self.stepper, ArrayStepper):
            self.stepper.bound_by_matrices(crowded_weights)

    def resumed(self) -> None:
        """The array path keeps views of the steps."""
        if isinstance(self.stepper, ArrayStepper):
            self.make_stepper()

    def run_compiled(self, rounds: Rounds, duals: Duals) -> bool:
        """Wide rounds are quicker one by one, on prices that are written out."""
        if not isinstance(self.stepper, CompiledStepper) or self.stepper.is_wide:
            return False
        self.stepper.run(rounds, duals, self.x, self.lag)
        return True

    def update(self, message: Announcement, blocks: Indices) -> Bids:
        return self.stepper.update(message, blocks - self.steps.first_block, self.x, self.lag)

    def _point(self, lag_share: float) -> Array:
        """The average has a share of `1/S_{k-1}`."""
        return self.costs.clip(self.x + lag_share * self.lag if lag_share else self.x)

    def squared_distance(self, move: Array) -> float:
        return float(self.device.xp.sum(self.steps.metric / self.steps.marginals * move**2))

    def restart(self, lag_share: float) -> None:
        xp = self.device.xp
        self.x = self._point(lag_share)
        self.anchor, self.lag = xp.asarray(self.x, copy=True), xp.zeros_like(self.x)

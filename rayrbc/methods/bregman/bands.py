"""Bands of a picture, which sweep their own rows of `Ax` and take turns at the seams."""

from collections.abc import Sequence

from rayrbc.core.arrays import Vector
from rayrbc.forms.composite.form import Composite
from rayrbc.methods.bregman.descent_shard import DescentShard, Plan
from rayrbc.methods.bregman.steps import Update


class Band(DescentShard):
    """Its `window` has the rows that it reaches, and shares `above` and `below` at the two ends."""

    window: Vector

    def __init__(
        self,
        problem: Composite,
        owned: range,
        start: Vector | None,
        update: Update,
        shared: Sequence[int],
    ) -> None:
        super().__init__(problem, owned, start, update)
        self.above, self.below = shared

    def own_rows(self) -> Vector:
        return self.window[self.above :]

    def sweep_inside(self, plan: Plan) -> Vector:
        """Sweep all that stays clear of the upper seam, and hand over the lower one."""
        order = self.order(plan)
        # The first band has no seam, but holds back as much, so that the others need not wait.
        held_back = self.columns.packed.starts[order] < (self.above or self.below)
        self._rest, self._updates = order[held_back], len(order)
        self.window = self.run(order[~held_back], self.x, self.window)
        return self.window[len(self.window) - self.below :].copy()

    def sweep_seam(self, upper_seam: Vector) -> tuple[Vector, int]:
        """End the sweep, and hand the seam back with the number of updates."""
        self.window[: self.above] = upper_seam
        self.window = self.run(self._rest, self.x, self.window)
        return self.window[: self.above].copy(), self._updates

    def take_back(self, lower_seam: Vector) -> None:
        self.window[len(self.window) - self.below :] = lower_seam

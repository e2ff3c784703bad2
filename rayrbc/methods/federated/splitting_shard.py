"""The clients' side of Douglas-Rachford splitting, whose terms `splitting.py` states."""

from abc import abstractmethod
from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, Indices, Vector
from rayrbc.core.saved import keys
from rayrbc.methods.federated.metric import Metric
from rayrbc.methods.federated.shard import ClientShard

ACCURACY = 0.03  # of a local solve, relative to the client's gap


class ResolventShard(ClientShard):
    """Clients that solve for their gaps."""

    saved = keys("steps")
    steps: Array
    duals: Array = None  # as they were when the epoch began
    curvature: Vector | None = None

    def solve(
        self, active: Indices, point: Vector, positions: Array, expected: Array, accuracy: float
    ) -> Array:
        """The active clients' gaps, found by local solves that start from the `expected` ones."""
        centre = self.device.put(point)
        reflected, guesses = 2 * centre - positions, centre - expected
        steps = self.rows(self.steps, active)
        return centre - self.group.resolve(active, reflected, steps, centre, guesses, accuracy)

    def curvatures(self, x: Vector) -> Vector | None:
        self.curvature = self.group.curvatures(x)
        return self.curvature

    def guess_duals(self, x: Vector) -> Vector:
        self.duals = -self.group.evaluate(self.everyone, self.group.copies(x))
        return self.device.get(self.duals)

    def take_steps(self, metric: Metric) -> None:
        self.steps = self.device.put(metric.own_steps(self.curvature, len(self.owned)))
        self.set_pooled_steps(metric.steps)

    def set_pooled_steps(self, steps: Vector) -> None:
        self.pooled_steps = self.device.put(np.array(steps))


class SplittingShard(ResolventShard):
    """Clients that keep their `u_i`. A schedule supplies `positions`, `stand_at` and `update`."""

    saved = ResolventShard.saved | keys("duals")

    @abstractmethod
    def positions(self, active: Indices, phase: Any) -> Array:
        """The active clients' `u_i`, in the server's present `phase`."""

    @abstractmethod
    def stand_at(self, positions: Array) -> None:
        """Take these `u_i`, and forget how the clients were moving."""

    def for_server(self, active: Indices, rows: Array) -> Vector:
        """Rows of `u`, or of its changes, weighted as the consensus point needs them."""
        return self.device.get(rows * (self.pooled_steps / self.rows(self.steps, active)))

    def end_epoch(self, x: Vector, phase: Any, adapts: bool) -> tuple[Vector | None, ...]:
        """Note the duals. If `β` adapts, say how far they moved, and the curvature here."""
        before = self.duals
        self.duals = (self.positions(self.everyone, phase) - self.device.put(x)) / self.steps
        if not adapts:
            return ()
        moves = self.device.xp.sum(self.steps * (self.duals - before) ** 2, axis=1)
        return self.device.get(moves), self.curvatures(x)

    def begin_epoch(self, x: Vector, shift: Vector | None, metric: Metric) -> None:
        """Take new steps, and stand at the point `x` with the duals, plus any `shift`."""
        self.take_steps(metric)
        if self.duals is None:
            self.duals = self.device.xp.zeros_like(self.steps)
        if shift is not None:
            self.duals = self.duals + self.device.put(shift)
        self.stand_at(self.device.put(x) + self.steps * self.duals)

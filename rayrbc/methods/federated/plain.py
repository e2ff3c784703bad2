"""Federated Douglas-Rachford without momentum, in synchronous rounds or asynchronously."""

import math
from typing import Any

from rayrbc.core.arrays import Array, Indices, Vector
from rayrbc.core.saved import keys
from rayrbc.methods.federated.splitting import RELAXATION, SplittingServer
from rayrbc.methods.federated.splitting_shard import ACCURACY, SplittingShard


class PlainShard(SplittingShard):
    """`u_i ← u_i - relaxation·gap_i`."""

    saved = SplittingShard.saved | keys("held", "gaps")

    def positions(self, active: Indices, phase: None) -> Array:
        return self.rows(self.held, active)

    def stand_at(self, positions: Array) -> None:
        self.held, self.gaps = positions, self.device.xp.zeros_like(positions)

    def update(self, message: tuple[Vector, float], blocks: Indices) -> tuple[Vector]:
        point, relaxation = message
        active = blocks - self.owned.start
        u = self.positions(active, None)
        gaps = self.solve(active, point, u, self.rows(self.gaps, active), ACCURACY)
        self.set_rows(self.held, active, u - relaxation * gaps)
        self.set_rows(self.gaps, active, gaps)
        return (self.for_server(active, -relaxation * gaps),)


class PlainServer(SplittingServer):
    """When asynchronous, a client's own `u_i` is never stale, only the point is."""

    saved = SplittingServer.saved | keys("held", "relaxation")
    reviews_beside_updates = True

    def __init__(self, relaxation: float | None, *arguments: Any) -> None:
        super().__init__(*arguments)
        # ARock's bound, which holds for any order of replies, costs a factor of 2 to 7 in passes.
        # So the first relaxation is bolder, and is halved if the residual grows or stalls.
        self.backs_off = relaxation is None and self.setup.staleness > 0
        self.relaxation = relaxation or RELAXATION / (1 + min(self._delay(), 1) / 2)

    def _delay(self) -> float:
        """ARock's `τ/√n`, for the mean delay and for groups of clients that reply together."""
        workers = len(self.setup.owned)
        groups = self.sampler.rounds_per_pass * min(workers, max(self.sampler.mean_size, 1))
        return min(workers - 1, self.setup.staleness) / math.sqrt(groups)

    @property
    def mean(self) -> Vector:
        return self.held

    def stand_at(self, mean: Vector) -> None:
        self.held = mean

    def message(self) -> tuple[Vector, float]:
        return self.point, self.relaxation

    def combine(self, clients: Indices, *replies: Vector) -> None:
        self.held = self.held + self.weighted_sum(replies[0], clients)
        self.locate()

    def back_off(self) -> bool:
        if self.backs_off:
            self.relaxation /= 2
        return self.backs_off

"""Douglas-Rachford for rounds in which only some clients are active.

Anderson's extrapolation needs every client's gap at one point, which such rounds never give. So
the server holds the `u_i` itself, and models each client from its last answers. After each pass it
rehearses full rounds on the models, which costs the clients nothing.
"""

from typing import Any

import numpy as np

from rayrbc.core.arrays import Indices, Vector
from rayrbc.core.saved import keys
from rayrbc.methods.federated.client_models import ClientModels
from rayrbc.methods.federated.metric import Metric
from rayrbc.methods.federated.splitting import SplittingServer
from rayrbc.methods.federated.splitting_shard import ACCURACY, ResolventShard
from rayrbc.protocol import Measurement

REHEARSALS = 16  # rounds; many more would run far along directions that a model has wrong


class SecantShard(ResolventShard):
    def update(self, message: tuple[Vector, Vector], blocks: Indices) -> tuple[Vector]:
        point, u = message[0], self.device.put(message[1])
        gaps = self.solve(blocks - self.owned.start, point, u, 0 * u, ACCURACY)
        return (self.device.get(gaps),)


class SecantServer(SplittingServer):
    saved = SplittingServer.saved | keys(
        "held",
        "positions",
        "own_steps",
        "duals",
        "rehearsals",
        models=("models", ClientModels.saved),
    )

    def __init__(self, relaxation: float, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.relaxation, self.rehearsals = relaxation, REHEARSALS

    def open(self, start: Vector, warm: bool) -> None:
        self.models = ClientModels(len(self.weights), len(start))
        self.duals = np.zeros((len(self.weights), len(start)))
        super().open(start, warm)

    @property
    def mean(self) -> Vector:
        return self.held

    def stand_at(self, mean: Vector) -> None:
        self.held = mean

    def message(self) -> Vector:
        return self.point

    def announce(self, worker: int, blocks: Indices) -> tuple[Vector, Vector]:
        self.traffic.bytes_sent += len(blocks) * self.point.nbytes
        return super().announce(worker, blocks), self.positions[blocks]

    def combine(self, clients: Indices, *replies: Vector) -> None:
        [gaps], u = replies, self.positions[clients]
        images = (self.point + gaps - u) / self.own_steps[clients]
        self.models.note(clients, self.point - gaps, images)
        self._step(clients, gaps)

    def review(self) -> Measurement:
        if self.rehearsals:
            resolve, known = self.models.resolvents(self.own_steps), self.models.counts[:, None] > 0
            for _ in range(self.rehearsals):
                gaps = self.point - resolve(2 * self.point - self.positions)
                self._step(slice(None), known * gaps)
        return super().review()

    def back_off(self) -> bool:
        """In the end the rounds are plain ones, which converge for all monotone clients."""
        rehearsed, self.rehearsals = self.rehearsals, self.rehearsals // 2
        return rehearsed > 0

    def _step(self, clients: Indices | slice, gaps: Vector) -> None:
        change = -self.relaxation * gaps
        self.positions[clients] += change
        pulls = self.weighted_sum(change / self.own_steps[clients], clients)
        self.held = self.held + self.steps * pulls
        self.locate()

    def guess_duals(self, x: Vector) -> Vector:
        self.duals = self.exchange(ResolventShard.guess_duals, x)
        self.models.counts[:] = 0  # what they said was about another place
        self.models.note(np.arange(len(self.duals)), np.tile(x, (len(self.duals), 1)), -self.duals)
        return self.duals

    def end_epoch(self, adapts: bool) -> tuple[Vector, Vector | None]:
        before, self.duals = self.duals, (self.positions - self.point) / self.own_steps
        moves = np.sum(self.own_steps * (self.duals - before) ** 2, axis=1)
        if adapts and self.floor is not None:
            return moves, self.exchange(ResolventShard.curvatures, self.point)
        return moves, None

    def place_clients(
        self, x: Vector, shift: Vector | None, metric: Metric, curvatures: Vector | None
    ) -> None:
        self.tell_all(ResolventShard.take_steps, metric)
        self.own_steps = metric.own_steps(curvatures, len(self.weights))
        self.duals = self.duals if shift is None else self.duals + shift
        self.positions = x + self.own_steps * self.duals

"""Clients that train a PyTorch module on minibatches of their own samples."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from rayrbc.core.arrays import Array, Device, Indices, Vector
from rayrbc.core.work import spend_updates
from rayrbc.forms.federated.stochastic_clients import Conditions, StochasticClients
from rayrbc.problems.federated.examples import Examples
from rayrbc.problems.federated.module import Network
from rayrbc.problems.federated.seeds import seeded

WORK_FOR_THREADS = 2e7  # threads only slow a smaller batch down, and change its rounding


class Training(NamedTuple):
    """What all clients have in common."""

    network: Network
    batch_size: int
    work: float  # multiply-adds in the forward pass of a batch
    mean_size: float  # of the clients, so that a pass of `work` reads each sample once


class NetworkClients(StochasticClients):
    """They take turns with one copy of the module."""

    precision = np.float32

    def __init__(self, training: Training, examples: list[Examples], first: int) -> None:
        self.training, self.examples = training, examples
        self.first, self.everyone = first, np.arange(len(examples))

    def load(self, device: Device, threads: int = 1) -> None:
        self.device, self.network = device, self.training.network.copy()
        self.threads = threads if self.training.work >= WORK_FOR_THREADS else 1

    def begin(self, seed: int, conditions: Conditions) -> None:
        super().begin(seed, conditions)
        self._buffers: dict[int, Vector] = {}

    def buffers_of(self, client: int) -> Vector:
        return self._buffers.get(client, self.conditions.buffers)

    def estimate(
        self, client: int, rng: np.random.Generator, x: Array, values: Array, row: int
    ) -> None:
        self._gradient(client, rng, x, values[row])
        self._buffers[client] = self.network.buffers()

    def probe(self, client: int, x: Array, rng: np.random.Generator) -> Array:
        self._gradient(client, rng, x, value := np.empty(len(x), np.float32))
        return value

    def descend(self, active: Indices, points: Array, step: float, count: int) -> Array:
        """The first step probes the curvature, and the others stay within the module."""
        points = points.astype(np.float32, copy=False)
        with seeded(0, self.threads):  # so that the threads are not changed at every step
            for row, client in enumerate(active.tolist()):
                (x,) = super().descend(active[row : row + 1], points[row : row + 1], step, 1)
                self._begin_at(client, x)
                for _ in range(count - 1):
                    with self._minibatch(client, self.draws[self.first + client]) as batch:
                        self.network.descend(*batch, step)
                self.network.weights(out=x)
                self._buffers[client] = self.network.buffers()
        return points

    def _gradient(self, client: int, rng: np.random.Generator, x: Vector, out: Any) -> None:
        self._begin_at(client, x)
        with self._minibatch(client, rng) as batch:
            self.network.gradient(*batch, out)

    def _begin_at(self, client: int, x: Vector) -> None:
        self.network.take(x, self.buffers_of(client))
        self.network.train_on(self._batch_size(client))

    def _batch_size(self, client: int) -> int:
        return min(self.training.batch_size, len(self.examples[client]))

    @contextmanager
    def _minibatch(self, client: int, rng: np.random.Generator) -> Iterator[tuple[Any, Any]]:
        """Inside, dropout and a data set's transforms follow `rng` too."""
        examples = self.examples[client]
        rows = rng.choice(len(examples), self._batch_size(client), replace=False)
        spend_updates(len(rows) / self.training.mean_size)
        with seeded(int(rng.integers(2**63)), self.threads):
            yield examples.batch(rows)

    def _room_for(self, points: Array) -> Array:
        return np.empty(points.shape, np.float32)

    def totals(self, x: Array) -> tuple[Array, Array]:
        values: Array = np.empty((len(self.examples), len(x)), np.float32)
        self.network.take(x, self.conditions.buffers)
        losses = []
        for examples, value in zip(self.examples, values, strict=True):
            with seeded(0, self.threads):
                losses.append(self.network.totals(examples, value))
        return values, np.array(losses)

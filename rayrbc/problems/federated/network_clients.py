"""Clients that train a PyTorch module on minibatches of their own samples."""

from typing import Any, NamedTuple

import numpy as np

from rayrbc.core.arrays import Array, Device, Vector
from rayrbc.core.work import spend_updates
from rayrbc.forms.federated.stochastic_clients import Conditions, StochasticClients
from rayrbc.problems.federated.examples import Examples
from rayrbc.problems.federated.module import Network, seeded

WORK_FOR_THREADS = 2e7  # threads only slow a smaller batch down, and change its rounding


class Training(NamedTuple):
    """What all clients have in common."""

    network: Network
    batch_size: int
    work: float  # multiply-adds in the forward pass of a batch
    mean_size: (
        float  # of the clients, so that a pass of the history's `work` reads each sample once
    )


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

    def _gradient(self, client: int, rng: np.random.Generator, x: Vector, out: Any) -> None:
        examples, network = self.examples[client], self.network
        rows = rng.choice(
            len(examples), min(self.training.batch_size, len(examples)), replace=False
        )
        spend_updates(len(rows) / self.training.mean_size)
        with seeded(int(rng.integers(2**63)), self.threads):
            network.take(x, self.buffers_of(client))
            network.train_on(len(rows))
            network.gradient(*examples.batch(rows), out)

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

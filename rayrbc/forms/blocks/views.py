"""What a `BlockMethod`'s hooks see, whatever the problem's form."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rayrbc.core.arrays import Device, Indices, Vector
from rayrbc.protocol import Measurement


@dataclass(frozen=True)
class Block:
    """One block, as its worker sees it in one round."""

    number: int
    probability: float
    round: int
    _seed: int

    @cached_property
    def rng(self) -> np.random.Generator:
        """A random generator that is determined by the run's seed, the round and the block."""
        return generator(self._seed, self.round, 1 + self.number)


@dataclass
class Batch:
    """A worker's sampled blocks, which a `batched` method gets in place of a single block.

    In `init_block`, `report_block` and `kernel`, it has all of the worker's blocks.

    Attributes:
        numbers: The indices of the blocks, in ascending order.
        round: The number of rounds before this one.
    """

    numbers: Indices
    round: int
    _owner: Any

    @property
    def owned(self) -> range:
        """The indices of all of this worker's blocks, sampled or not."""
        owned: range = self._owner.owned
        return owned

    @property
    def local(self) -> Indices:
        """The `numbers`, counted from this worker's first block."""
        return self.numbers - self.owned.start

    @property
    def probabilities(self) -> Vector:
        """For each of these blocks, the probability that a round samples it."""
        return np.asarray(self._owner.probabilities[self.numbers])

    @property
    def device(self) -> Device:
        """This worker's CPU or GPU. `put(array)` moves an array there, and `get` fetches it."""
        device: Device = self._owner.device
        return device

    @property
    def threads(self) -> int:
        """The number of threads that this worker may use."""
        return int(self._owner.threads)


@dataclass(frozen=True)
class View:
    """The problem, as the driver sees it in one round."""

    probabilities: Vector
    round: int
    staleness: int
    _seed: int
    _coordinator: Any

    @property
    def blocks(self) -> int:
        """The number of blocks."""
        return len(self.probabilities)

    @property
    def own(self) -> Any:
        """A `batched` method's `own` states as one sharded value, for work on whole vectors."""
        return self._coordinator.team.shards.own

    @property
    def device(self) -> Device:
        """The CPU or GPU that holds the sum of the replies, and arrays that are not sharded."""
        device: Device = self._coordinator.team.communicator.device
        return device

    def measure(self) -> Measurement:
        """Measure the current point's `residual` and `objective`. This counts as `work`."""
        measurement: Measurement = self._coordinator.measure()
        return measurement

    def settle(self) -> None:
        """In the mode `async`, wait for the running updates. Call it before a review's changes."""
        self._coordinator.team.settle()

    @cached_property
    def rng(self) -> np.random.Generator:
        """A random generator that is determined by the run's seed and the round."""
        return generator(self._seed, self.round, 0)


SETTING_UP = -1  # in place of a round


def generator(seed: int, round_: int, drawer: int) -> np.random.Generator:
    key = (round_ - SETTING_UP, drawer)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))

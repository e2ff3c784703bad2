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
    """That a round takes this block."""
    round: int
    """How many rounds came before."""
    _seed: int

    @cached_property
    def rng(self) -> np.random.Generator:
        """Random numbers that follow from the run's seed, the round and the block."""
        return generator(self._seed, self.round, 1 + self.number)


@dataclass
class Batch:
    """A worker's sampled blocks, as a `batched` method sees them. At set-up it has all of them."""

    numbers: Indices
    round: int
    """How many rounds came before."""
    _owner: Any

    @property
    def owned(self) -> range:
        """All of this worker's blocks."""
        owned: range = self._owner.owned
        return owned

    @property
    def local(self) -> Indices:
        """The numbers, counted from this worker's first block."""
        return self.numbers - self.owned.start

    @property
    def probabilities(self) -> Vector:
        """That a round takes each of them."""
        return np.asarray(self._owner.probabilities[self.numbers])

    @property
    def device(self) -> Device:
        """Where this worker's arrays are."""
        device: Device = self._owner.device
        return device

    @property
    def threads(self) -> int:
        return int(self._owner.threads)


@dataclass(frozen=True)
class View:
    """The problem, as the driver sees it in one round."""

    probabilities: Vector
    """That a round takes each block."""
    round: int
    """How many rounds came before."""
    staleness: int
    """Under `async`, the most rounds that may end between a message and its reply."""
    _seed: int
    _coordinator: Any

    @property
    def blocks(self) -> int:
        return len(self.probabilities)

    @property
    def own(self) -> Any:
        """A `batched` method's `own` states as one sharded value, for work on whole vectors."""
        return self._coordinator.team.shards.own

    @property
    def device(self) -> Device:
        """Where the sum of the replies is, and where a sharded value's whole arrays belong."""
        device: Device = self._coordinator.team.communicator.device
        return device

    def measure(self) -> Measurement:
        """The form's measure of the current point. It counts as `work`."""
        measurement: Measurement = self._coordinator.measure()
        return measurement

    def settle(self) -> None:
        """Under `async`: end the updates that are under way, before a review changes the state."""
        self._coordinator.team.settle()

    @cached_property
    def rng(self) -> np.random.Generator:
        """Random numbers that follow from the run's seed and the round."""
        return generator(self._seed, self.round, 0)


SETTING_UP = -1  # in place of a round


def generator(seed: int, round_: int, drawer: int) -> np.random.Generator:
    key = (round_ - SETTING_UP, drawer)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))

"""What a `BlockMethod`'s hooks see, whatever the problem's form."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rayrbc.core.arrays import Vector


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

    @property
    def blocks(self) -> int:
        return len(self.probabilities)

    @cached_property
    def rng(self) -> np.random.Generator:
        """Random numbers that follow from the run's seed and the round."""
        return generator(self._seed, self.round, 0)


SETTING_UP = -1  # in place of a round


def generator(seed: int, round_: int, drawer: int) -> np.random.Generator:
    key = (round_ - SETTING_UP, drawer)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))

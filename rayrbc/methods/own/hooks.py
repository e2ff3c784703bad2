"""The five steps of a user's method, and what they see whatever the problem's form."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, Vector
from rayrbc.methods.own.state import State


class Hooks(ABC):
    """`block` and `problem` are the views in `rayrbc.views` for the problem's form."""

    def init_block(self, block: Any, own: State, x: Array) -> Any:
        """On a block's worker: add to its `own` state, given the whole start. May reply."""
        return None

    def init(self, problem: Any, shared: State, replies: list[Any]) -> None:  # noqa: B027
        """On the driver: add to the `shared` state, given a reply from every block."""

    def announce(self, problem: Any, shared: State) -> Any:
        """The message for this round's blocks. By default it is all of the shared state."""
        return shared

    @abstractmethod
    def update(self, block: Any, own: State, message: Any) -> Any:
        """On a sampled block's worker: change its state, and reply."""

    @abstractmethod
    def absorb(self, problem: Any, shared: State, replies: list[Any]) -> None:
        """On the driver: end the round. The replies come in block order; there may be none."""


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

"""The blocks of many rounds, in two flat arrays."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from rayrbc.core.arrays import Indices


@dataclass(frozen=True)
class Rounds:
    """The blocks of consecutive rounds: round `k` has `blocks[starts[k]:starts[k + 1]]`, sorted."""

    starts: Indices
    blocks: Indices

    @classmethod
    def of(cls, rounds: Sequence[Indices]) -> "Rounds":
        return cls(np.cumsum([0, *map(len, rounds)]), np.concatenate(rounds))

    @classmethod
    def singles(cls, blocks: Indices) -> "Rounds":
        return cls(np.arange(len(blocks) + 1), blocks)

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __iter__(self) -> Iterator[Indices]:
        return (self.blocks[self.starts[k] : self.starts[k + 1]] for k in range(len(self)))

    def between(self, first: int, stop: int) -> "Rounds":
        starts = self.starts[first : stop + 1]
        return Rounds(starts - starts[0], self.blocks[starts[0] : starts[-1]])

    def within(self, owned: range) -> "Rounds":
        """The same rounds with only the owned blocks, which may leave some of them empty."""
        kept = (owned.start <= self.blocks) & (self.blocks < owned.stop)
        return Rounds(np.concatenate([[0], kept.cumsum()])[self.starts], self.blocks[kept])

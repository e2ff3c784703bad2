"""The distributions over sets of blocks."""

from abc import ABC, abstractmethod
from collections.abc import Sequence, Sized

import numpy as np
from numpy.random import Generator

from rayrbc.core.arrays import Indices, Vector, as_vector
from rayrbc.core.errors import InputError, check_count, check_positive
from rayrbc.samplings.rounds import Rounds


class Sampling(ABC):
    """A random set of blocks. Your own sampling needs `marginals` and `draw`."""

    @abstractmethod
    def marginals(self, blocks: int) -> Vector:
        """For each block, the probability that a round includes it."""

    @abstractmethod
    def draw(self, rng: Generator, blocks: int) -> Sequence[int] | Indices:
        """The blocks of one round. All randomness must come from `rng`."""

    def largest(self, blocks: int) -> int:
        """A bound on the blocks in one round. A tight one allows longer steps."""
        return blocks

    def draw_many(self, rng: Generator, blocks: int, count: int) -> Rounds:
        """The blocks of `count` rounds."""
        drawn = [np.unique(np.asarray(self.draw(rng, blocks), np.int64)) for _ in range(count)]
        return Rounds.of(drawn)


class _OneBlock(Sampling):
    """One block a round, drawn for many rounds at once."""

    def marginals(self, blocks: int) -> Vector:
        return np.full(blocks, 1 / blocks)

    def draw(self, rng: Generator, blocks: int) -> Indices:
        return self.draw_many(rng, blocks, 1).blocks

    def largest(self, blocks: int) -> int:
        return 1


class Uniform(_OneBlock):
    """One block a round, each as likely as any other."""

    def draw_many(self, rng: Generator, blocks: int, count: int) -> Rounds:
        return Rounds.singles(rng.integers(blocks, size=count))


class Shuffle(_OneBlock):
    """One block a round, and every block once a pass, in a new order each pass."""

    def draw_many(self, rng: Generator, blocks: int, count: int) -> Rounds:
        passes = np.tile(np.arange(blocks), (-(-count // blocks), 1))
        return Rounds.singles(rng.permuted(passes, axis=1, out=passes).ravel()[:count])


class Importance(_OneBlock):
    """One block a round, in proportion to `weights`; by default, to the blocks' constants."""

    def __init__(self, weights: Sequence[float] | Vector | None = None) -> None:
        self.weights = None if weights is None else as_vector("sampling.weights", weights)

    def marginals(self, blocks: int) -> Vector:
        if self.weights is None:
            return super().marginals(blocks)
        if np.any(self.weights <= 0):
            raise InputError("sampling.weights must be positive, or a block is never updated.")
        return as_vector("sampling.weights", self.weights, blocks) / self.weights.sum()

    def draw_many(self, rng: Generator, blocks: int, count: int) -> Rounds:
        return Rounds.singles(rng.choice(blocks, size=count, p=self.marginals(blocks)))


class Nice(Sampling):
    """`size` different blocks a round, all such sets equally likely; by default, a quarter."""

    def __init__(self, size: int | None = None) -> None:
        if size is not None:
            check_count("sampling.size", size)
        self.size = size

    def largest(self, blocks: int) -> int:
        size = self.size or -(-blocks // 4)
        if size > blocks:
            raise InputError(f"sampling.size is {size}, but there are only {blocks} blocks.")
        return size

    def marginals(self, blocks: int) -> Vector:
        return np.full(blocks, self.largest(blocks) / blocks)

    def draw(self, rng: Generator, blocks: int) -> Indices:
        return rng.choice(blocks, size=self.largest(blocks), replace=False, shuffle=False)


class Independent(Sampling):
    """Each block joins a round by its own coin, with one `probability` or one for each block."""

    def __init__(self, probability: float | Sequence[float] | Vector = 0.25) -> None:
        self.probability = as_vector("sampling.probability", probability)

    def marginals(self, blocks: int) -> Vector:
        if self.probability.size == 1:
            return np.full(blocks, self.probability[0])
        return as_vector("sampling.probability", self.probability, blocks)

    def draw(self, rng: Generator, blocks: int) -> Indices:
        return np.flatnonzero(rng.random(blocks) < self.probability)


class Full(Sampling):
    """Every block in every round."""

    def marginals(self, blocks: int) -> Vector:
        return np.ones(blocks)

    def draw(self, rng: Generator, blocks: int) -> Indices:
        return np.arange(blocks)

    def draw_many(self, rng: Generator, blocks: int, count: int) -> Rounds:
        return Rounds(np.arange(count + 1) * blocks, np.tile(np.arange(blocks), count))


class Sets(Sampling):
    """One of the given `sets` of blocks a round, with the given `probabilities` or equal ones."""

    def __init__(
        self, sets: Sequence[Sequence[int]], probabilities: Sequence[float] | None = None
    ) -> None:
        if not (isinstance(sets, Sized) and len(sets) and all(isinstance(s, Sized) for s in sets)):
            raise InputError(
                f"sampling.sets must be lists of blocks, as in [[0,1],[2]], not {sets}."
            )
        for chosen in sets:
            for block in chosen:
                check_count("A block in sampling.sets", block, least=0)
        self.sets = [np.unique(np.asarray(chosen, np.int64)) for chosen in sets]
        given = np.full(len(sets), 1 / len(sets)) if probabilities is None else probabilities
        chances = as_vector("sampling.probabilities", given, len(sets))
        check_positive("Each of sampling.probabilities", float(chances.min()), or_zero=True)
        if abs(chances.sum() - 1) > 1e-6:
            raise InputError(f"sampling.probabilities add up to {chances.sum():g}, not 1.")
        self.probabilities = chances / chances.sum()

    def largest(self, blocks: int) -> int:
        return max(map(len, self.sets))

    def marginals(self, blocks: int) -> Vector:
        marginals = np.zeros(blocks)
        for chosen, probability in zip(self.sets, self.probabilities, strict=True):
            if chosen.size and chosen[-1] >= blocks:
                raise InputError(f"sampling.sets names block {chosen[-1]} of 0 to {blocks - 1}.")
            marginals[chosen] += probability
        return np.minimum(marginals, 1)

    def draw(self, rng: Generator, blocks: int) -> Indices:
        return self.sets[rng.choice(len(self.sets), p=self.probabilities)]

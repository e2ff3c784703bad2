"""The distributions over sets of blocks."""

from abc import ABC, abstractmethod
from collections.abc import Sequence, Sized

import numpy as np
from numpy.random import Generator

from rayrbc.core.arrays import Indices, Vector, as_vector
from rayrbc.core.errors import InputError, check_count, check_positive
from rayrbc.samplings.rounds import Rounds


class Sampling(ABC):
    """The base class for a sampling of your own, which needs `marginals` and `draw`.

    A sampling picks the blocks that each round updates. A worker is idle in any round that includes
    none of its blocks. Test your sampling with
    [`check_sampling`][rayrbc.checks.check_sampling].

    Examples:
        >>> import numpy as np
        >>> import rayrbc
        >>> class Neighbours(rayrbc.samplings.Sampling):
        ...     def marginals(self, blocks):
        ...         return np.full(blocks, 2 / blocks)
        ...
        ...     def draw(self, rng, blocks):
        ...         first = rng.integers(blocks)
        ...         return [first, (first + 1) % blocks]
        >>> rayrbc.solve(rayrbc.problems.minimax(20, blocks=5), sampling=Neighbours()).status
        'converged'
    """

    @abstractmethod
    def marginals(self, blocks: int) -> Vector:
        """For each block, return the probability that a round includes it. All must be positive.

        Args:
            blocks: The number of blocks in the problem.
        """

    @abstractmethod
    def draw(self, rng: Generator, blocks: int) -> Sequence[int] | Indices:
        """Return the numbers of the blocks for one round, counted from 0.

        Args:
            rng: The source of all randomness, so that a run can be repeated and resumed.
            blocks: The number of blocks in the problem.
        """

    def largest(self, blocks: int) -> int:
        """Return an upper bound on the blocks in a round. A tight bound allows longer steps.

        Args:
            blocks: The number of blocks in the problem.
        """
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
    """Each round updates one block, and all blocks are equally likely.

    Examples:
        >>> from rayrbc.samplings import Uniform
        >>> Uniform().marginals(4)  # the probability of each block
        array([0.25, 0.25, 0.25, 0.25])
    """

    def draw_many(self, rng: Generator, blocks: int, count: int) -> Rounds:
        return Rounds.singles(rng.integers(blocks, size=count))


class Shuffle(_OneBlock):
    """Each round updates one block, and each pass updates every block once, in a new order.

    Examples:
        >>> import rayrbc
        >>> problem = rayrbc.problems.minimax(20, blocks=5)
        >>> rayrbc.solve(problem, sampling=rayrbc.samplings.Shuffle()).status
        'converged'
    """

    def draw_many(self, rng: Generator, blocks: int, count: int) -> Rounds:
        passes = np.tile(np.arange(blocks), (-(-count // blocks), 1))
        return Rounds.singles(rng.permuted(passes, axis=1, out=passes).ravel()[:count])


class Importance(_OneBlock):
    """Each round updates one block, with a probability in proportion to its weight.

    Args:
        weights: A positive number for each block. By default they are the blocks' Lipschitz
            constants, but at least a tenth of the mean constant.

    Examples:
        >>> from rayrbc.samplings import Importance
        >>> Importance([1, 1, 2]).marginals(3)  # the probability of each block
        array([0.25, 0.25, 0.5 ])
    """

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
    """Each round updates a fixed number of blocks, and all such sets are equally likely.

    Args:
        size: The number of blocks in a round. By default it is a quarter of them, rounded up.

    Examples:
        >>> from rayrbc.samplings import Nice
        >>> Nice(2).marginals(4)  # the probability of each block
        array([0.5, 0.5, 0.5, 0.5])
    """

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
    """Each block joins a round independently of the others, so rounds vary in size.

    Args:
        probability: The chance that a block joins, as one number or one for each block.

    Examples:
        >>> from rayrbc.samplings import Independent
        >>> Independent(0.1).marginals(3)  # the probability of each block
        array([0.1, 0.1, 0.1])
    """

    def __init__(self, probability: float | Sequence[float] | Vector = 0.25) -> None:
        self.probability = as_vector("sampling.probability", probability)

    def marginals(self, blocks: int) -> Vector:
        if self.probability.size == 1:
            return np.full(blocks, self.probability[0])
        return as_vector("sampling.probability", self.probability, blocks)

    def draw(self, rng: Generator, blocks: int) -> Indices:
        return np.flatnonzero(rng.random(blocks) < self.probability)


class Full(Sampling):
    """Each round updates every block.

    Examples:
        >>> from rayrbc.samplings import Full
        >>> Full().marginals(3)  # the probability of each block
        array([1., 1., 1.])
    """

    def marginals(self, blocks: int) -> Vector:
        return np.ones(blocks)

    def draw(self, rng: Generator, blocks: int) -> Indices:
        return np.arange(blocks)

    def draw_many(self, rng: Generator, blocks: int, count: int) -> Rounds:
        return Rounds(np.arange(count + 1) * blocks, np.tile(np.arange(blocks), count))


class Sets(Sampling):
    """Each round updates one of the sets of blocks that you list.

    Args:
        sets: Lists of block numbers, counted from 0. Every block must be in at least one.
        probabilities: The chance of each set. They must add up to 1, and are equal by default.

    Examples:
        >>> from rayrbc.samplings import Sets
        >>> Sets([[0, 1], [1, 2]], [0.75, 0.25]).marginals(3)  # the probability of each block
        array([0.75, 1.  , 0.25])
    """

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

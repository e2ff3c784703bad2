"""A sampling bound to a number of blocks and a seed: a repeatable stream of rounds."""

import math

import numpy as np

from rayrbc.core.arrays import Vector, as_vector
from rayrbc.core.errors import InputError
from rayrbc.samplings.distributions import Importance, Sampling
from rayrbc.samplings.rounds import Rounds

BLOCKS_PER_BATCH = 8192
ROUNDS_PER_BATCH_OF_SETS = 256  # sets are drawn one by one, so short runs should draw few


class Sampler:
    """Round `k` depends on the seed and on `k` alone, so `k` is all the state there is.

    Rounds are drawn in batches, each from a generator seeded with the batch's number.
    """

    def __init__(self, sampling: Sampling, blocks: int, seed: int) -> None:
        self.sampling, self.blocks, self.seed = sampling, blocks, seed
        self.marginals = as_vector("The sampling's marginals", sampling.marginals(blocks), blocks)
        bad = np.flatnonzero((self.marginals <= 0) | (self.marginals > 1))
        if bad.size:
            raise InputError(
                f"The sampling picks block {bad[0]} with probability {self.marginals[bad[0]]:g}; "
                "every block needs one above 0 and at most 1."
            )
        self.largest = sampling.largest(blocks)
        self.mean_size = float(self.marginals.sum())
        self.rounds_per_pass = math.ceil(blocks / self.mean_size - 1e-6)
        if self.largest == 1:
            self._batch_size = blocks * math.ceil(BLOCKS_PER_BATCH / blocks)  # whole shuffles
        else:
            fitting = math.ceil(BLOCKS_PER_BATCH / self.mean_size)
            self._batch_size = min(fitting, ROUNDS_PER_BATCH_OF_SETS)
        self._batches: dict[int, Rounds] = {}  # the one that was read last comes last
        self.readers = 1  # places in the stream that are read by turns; each keeps its batch

    @property
    def wants_constants(self) -> bool:
        """Whether this is importance sampling that still lacks its weights."""
        return isinstance(self.sampling, Importance) and self.sampling.weights is None

    def with_constants(self, constants: Vector) -> "Sampler":
        """Importance sampling by the blocks' constants; any other sampling stays as it is."""
        if not self.wants_constants or not np.any(constants > 0):
            return self
        # A floor keeps 1/probability, and with it the steps of faint blocks, in bounds.
        weights = np.maximum(constants, 0.1 * constants.mean())
        return Sampler(Importance(weights), self.blocks, self.seed)

    def rounds(self, first: int, most: int) -> Rounds:
        """Rounds from number `first` on: at least one and at most `most`."""
        number, offset = divmod(first, self._batch_size)
        if number not in self._batches:
            rng = np.random.default_rng([self.seed, number])
            batch = self.sampling.draw_many(rng, self.blocks, self._batch_size)
            if (
                batch.blocks.size
                and not 0 <= batch.blocks.min() <= batch.blocks.max() < self.blocks
            ):
                raise InputError(f"The sampling drew a block outside 0 to {self.blocks - 1}.")
            self._batches[number] = batch
            if len(self._batches) > self.readers:
                del self._batches[next(iter(self._batches))]
        self._batches[number] = batch = self._batches.pop(number)
        return batch.between(offset, min(offset + most, self._batch_size))

    def whole_pass(self, number: int) -> Rounds:
        """The rounds of one pass, which local sweeps divide among the workers."""
        first, stop = number * self.rounds_per_pass, (number + 1) * self.rounds_per_pass
        sizes, blocks = [np.zeros(1, np.int64)], []
        while first < stop:
            rounds = self.rounds(first, stop - first)
            sizes.append(np.diff(rounds.starts))
            blocks.append(rounds.blocks)
            first += len(rounds)
        return Rounds(np.concatenate(sizes).cumsum(), np.concatenate(blocks))

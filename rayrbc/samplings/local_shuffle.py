"""An order of blocks that is random enough to converge, and local enough for the cache."""

import numpy as np
from numpy.random import Generator

from rayrbc.samplings.distributions import Shuffle
from rayrbc.samplings.rounds import Rounds

NEIGHBOURS = 2048


class LocalShuffle(Shuffle):
    """Every block once a pass: runs of neighbouring blocks in random order, each run shuffled."""

    def draw_many(self, rng: Generator, blocks: int, count: int) -> Rounds:
        size, passes = min(NEIGHBOURS, blocks), []
        for _ in range(-(-count // blocks)):
            order = rng.permutation(-(-blocks // size))[:, None] * size + rng.permutation(size)
            passes.append(order[order < blocks])
        return Rounds.singles(np.concatenate(passes)[:count])

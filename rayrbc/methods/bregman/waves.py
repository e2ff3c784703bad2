"""Sharing a sequence of steps among threads, with exactly the sequential result.

Steps whose columns reach different rows commute. The sequence is cut into runs of neighbouring
pixels, and each run joins the wave after the last one that touched any of its lines.
"""

from typing import NamedTuple

import numpy as np

from rayrbc.core.arrays import Indices
from rayrbc.linalg.compiling import compiled
from rayrbc.samplings.local_shuffle import NEIGHBOURS

SHORTEST_RUN = 64  # on average; shorter ones cost more in barriers than they gain


class Waves(NamedTuple):
    """Wave `w` has the runs `order[starts[w]:starts[w + 1]]`; run `r` the steps from `cuts[r]`."""

    cuts: Indices
    order: Indices
    starts: Indices


def waves_of(pixels: Indices, width: int, reach: int) -> Waves | None:
    """For lines of `width` pixels, which interact up to `reach` lines apart; None if of no use."""
    cuts, numbers = _runs(pixels, width, reach, max(2 * NEIGHBOURS, width))
    if not len(numbers) or 2 * numbers.max() > len(numbers):
        return None
    starts = np.append(0, np.bincount(numbers).cumsum())
    return Waves(cuts, np.argsort(numbers, kind="stable"), starts)


@compiled
def _runs(pixels: Indices, width: int, reach: int, jump: int) -> tuple[Indices, Indices]:
    most = len(pixels) // SHORTEST_RUN
    cuts, numbers = np.zeros(most + 1, np.int64), np.empty(most, np.int64)
    waves_on_line = np.zeros(pixels.max() // width + reach + 1, np.int64)
    for run in range(most):
        at = cuts[run]
        low = high = pixels[at]
        while (
            at < min(cuts[run] + NEIGHBOURS, len(pixels)) and low - jump < pixels[at] < high + jump
        ):
            low, high = min(low, pixels[at]), max(high, pixels[at])
            at += 1
        lines = waves_on_line[low // width : high // width + reach + 1]
        cuts[run + 1], numbers[run] = at, lines.max()
        lines[:] = numbers[run] + 1
        if at == len(pixels):
            return cuts[: run + 2], numbers[: run + 1]
    return cuts[:0], numbers[:0]

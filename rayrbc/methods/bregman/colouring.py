"""Sharing a sequence of steps among threads, with exactly the sequential result.

Steps whose columns reach different rows commute. The sequence is cut into runs of neighbouring
pixels, and each run takes the colour after the last one that touched any of its lines.
Runs of one colour go side by side.
"""

from typing import NamedTuple

import numpy as np

from rayrbc.core.arrays import Indices
from rayrbc.linalg.compiling import compiled
from rayrbc.linalg.convolution import Convolution
from rayrbc.samplings.local_shuffle import NEIGHBOURS
from rayrbc.samplings.rounds import Rounds

SHORTEST_RUN = 64  # on average; shorter ones cost more in barriers than they gain


class Colouring(NamedTuple):
    """Colour `c` has the runs `order[starts[c]:starts[c + 1]]`. Run `r` begins at `cuts[r]`."""

    cuts: Indices
    order: Indices
    starts: Indices


def colouring_of(rounds: Rounds, blur: Convolution) -> Colouring | None:
    """For rounds of one pixel each; None if it is of no use. No rounds have an empty one."""
    if not len(rounds):
        return Colouring(*np.zeros((3, 1), np.int64))
    if len(rounds.blocks) != len(rounds) or np.diff(rounds.starts).max() > 1:
        return None
    pixels, reach = rounds.blocks + blur.pixels.start, len(blur.psf) - 1
    cuts, colours = _runs(pixels, blur.width, reach, max(2 * NEIGHBOURS, blur.width))
    if not len(colours) or 2 * colours.max() > len(colours):
        return None
    starts = np.append(0, np.bincount(colours).cumsum())
    return Colouring(cuts, np.argsort(colours, kind="stable"), starts)


@compiled
def _runs(pixels: Indices, width: int, reach: int, jump: int) -> tuple[Indices, Indices]:
    most = len(pixels) // SHORTEST_RUN
    cuts, colours = np.zeros(most + 1, np.int64), np.empty(most, np.int64)
    next_on_line = np.zeros(pixels.max() // width + reach + 1, np.int64)
    for run in range(most):
        at = cuts[run]
        low = high = pixels[at]
        while (
            at < min(cuts[run] + NEIGHBOURS, len(pixels)) and low - jump < pixels[at] < high + jump
        ):
            low, high = min(low, pixels[at]), max(high, pixels[at])
            at += 1
        lines = next_on_line[low // width : high // width + reach + 1]
        cuts[run + 1], colours[run] = at, lines.max()
        lines[:] = colours[run] + 1
        if at == len(pixels):
            return cuts[: run + 2], colours[: run + 1]
    return cuts[:0], colours[:0]

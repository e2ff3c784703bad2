"""The compiled loop of `sdca`, and each loss's step on one dual."""

import math

import numpy as np
from numba import uint64

from rayrbc.core.arrays import Indices, Vector
from rayrbc.linalg.compiling import compiled, inlined
from rayrbc.linalg.simd import prefetch
from rayrbc.linalg.uncompiled import instead_of

SQUARED, LOGISTIC, HINGE = range(3)
AHEAD = 4  # visits, by which a row is asked of the memory before it is needed
MULTIPLIER, INCREMENT = 6364136223846793005, 1442695040888963407  # Knuth's generator
WORD = 2**64 - 1  # uncompiled, its state would not wrap around


@inlined
def dual_step(loss: int, dual: float, z: float, target: float, reach: float) -> float:
    """The dual that is minus the loss's slope at `z + reach·(its change)`."""
    if loss == SQUARED:
        return (target - z + reach * dual) / (1 + reach)
    share, margin = target * dual, target * z
    if loss == HINGE:
        return target * min(max(share + (1 - margin) / reach, 0.0), 1.0)
    if margin + reach * (0.5 - share) >= 0:
        return target * _chance_of_error(share, margin, reach)
    return target * (1 - _chance_of_error(1 - share, -margin, reach))


@inlined
def _chance_of_error(share: float, margin: float, reach: float) -> float:
    """Newton's method for a positive new margin. There its equation is concave, so it converges."""
    ahead = max(margin, 0.0)
    while True:
        chance = 1 / (1 + math.exp(ahead))
        bend = chance * (1 - chance)
        move = (margin + reach * (chance - share) - ahead) / (1 + reach * bend)
        if not abs(move) > 0.01 * (1 + 1e-9 * ahead):
            return max(chance - bend * move, 0.0)
        ahead = max(ahead + move, 0.0)


@inlined
def _ask_for(rows: tuple[Indices, Indices, Vector], samples: Vector, duals: Vector, i: int) -> None:
    """The processor cannot foresee a shuffled order. It does follow a long row once it is begun."""
    starts, columns, values = rows
    prefetch(samples, 3 * i)
    prefetch(duals, i)
    for k in range(np.int64(starts[i]), min(starts[i + 1] + 7, starts[i] + 40), 8):
        prefetch(values, k)
        prefetch(columns, k)


instead_of(_ask_for)(lambda *_: None)


@compiled
def reaches_of(rows: tuple[Indices, Indices, Vector], steps: Vector) -> Vector:
    """`Σ steps·a²` for each row `a` of a CSR matrix."""
    starts, columns, values = rows
    sums = np.zeros(len(starts) - 1)
    for i in range(len(sums)):
        for k in range(uint64(starts[i]), uint64(starts[i + 1])):
            sums[i] += steps[uint64(columns[k])] * values[k] ** 2
    return sums


@compiled
def ascend(
    loss: int,
    rows: tuple[Indices, Indices, Vector],
    samples: Vector,
    steps: Vector,
    duals: Vector,
    x: Vector,
    visits: int,
    seed: int,
) -> None:
    """Shuffled passes that change `duals` and `x`. Each leaves out the duals that last stood still.

    `samples` has a row for each: its target, its share of the mean, and its reach.
    """
    starts, columns, values = rows
    order, count, state = np.arange(len(duals)), len(duals), uint64(seed)
    while count and visits > 0:
        for at in range(1, count):
            state = (state * uint64(MULTIPLIER) + uint64(INCREMENT)) & uint64(WORD)
            other = (state >> uint64(32)) * uint64(at + 1) >> uint64(32)
            order[at], order[other] = order[other], order[at]
        moving = 0
        for at in range(count):
            _ask_for(rows, samples, duals, order[min(at + AHEAD, count - 1)])
            prefetch(starts, order[min(at + 2 * AHEAD, count - 1)])
            i, z = uint64(order[at]), 0.0
            first, stop = uint64(starts[i]), uint64(starts[i + uint64(1)])
            for k in range(first, stop):
                z += values[k] * x[uint64(columns[k])]
            dual = dual_step(loss, duals[i], z, samples[i, 0], samples[i, 2])
            if dual != duals[i]:
                change, duals[i] = (dual - duals[i]) * samples[i, 1], dual
                for k in range(first, stop):
                    j = uint64(columns[k])
                    x[j] += change * values[k] * steps[j]
                order[moving] = i
                moving += 1
        visits, count = visits - count, moving

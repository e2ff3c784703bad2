"""A round: Chambolle and Pock's step `T`, then `z⁺ = (1 - λ)·(T(z) + γ·(T(z) - z)) + λ·z⁰`.

`z` is the pair `(x, y)` that runs ahead, `z⁰` is the last restart's, and `λ = 1/(k + 2)` in the
`k`-th round after it. The answer is `T(z)`.
"""

import math

import numpy as np
from numba.extending import register_jitable

from rayrbc.core.arrays import Array, Vector, read_only
from rayrbc.linalg.compiling import compiled
from rayrbc.methods.primal_dual.blocks import Block
from rayrbc.methods.primal_dual.compiled import Terms, minimiser
from rayrbc.methods.primal_dual.constant import ConstantSteps

REFLECTION = 0.97  # γ; at 1 nothing would damp the rounding errors, and they would pile up
# The table's vectors: `y` and `Ax` of `T(z)`, of `z` and of `z⁰`, without the closing columns.
PRICES, IMAGE, PRICES_AHEAD, IMAGE_AHEAD, PRICES_ANCHOR, IMAGE_ANCHOR, SLACKS, WEIGHTS = range(8)
# The clock's numbers: `k`, and `‖T(z) - z‖` in the first round after the restart and in the last.
ROUNDS, FIRST_ERROR, ERROR = range(3)


@register_jitable
def anchor_share(clock: Vector) -> float:
    return 1 / (float(clock[ROUNDS]) + 2)


@register_jitable
def reflected(ahead: Array, target: Array, anchor: Array, share: float) -> Array:
    return (1 - share) * (target + REFLECTION * (target - ahead)) + share * anchor


def update_columns(
    block: Block, moves: Array, x: Array, anchor: Array, y: Array, step: float, share: float
) -> tuple[Array, Array]:
    """The `x` of `T(z)` and of `z⁺`. `moves` is 0 for the closers, and else 1."""
    target = ConstantSteps().update_block(block, x, y, step) * moves
    return target, reflected(x, target, anchor, share)


@compiled
def update_rows(
    table: Vector, clock: Vector, rhs: Vector, slack_costs: Terms, step: float, moved: float
) -> None:
    """The dual half, once the table has the new `IMAGE`. `moved` is `‖Δx‖²` in the metric.

    Each row's slack is set to its best along with the price, so an inequality needs no more rounds
    than an equation.
    """
    share, error = anchor_share(clock), step * moved
    prices, image, slacks, weights = table[PRICES], table[IMAGE], table[SLACKS], table[WEIGHTS]
    y, before = table[PRICES_AHEAD], table[IMAGE_AHEAD]
    for i in range(len(rhs)):  # short loops vectorise, and one long one would not
        prices[i] = y[i] + step * weights[i] * (2 * image[i] - before[i] - rhs[i])
    for i in range(len(slack_costs[0])):
        slacks[i] = minimiser(slack_costs, i, step * weights[i], -prices[i])
    for i in range(len(slack_costs[0])):
        prices[i] += step * weights[i] * slacks[i]
    for i in range(len(rhs)):
        change = prices[i] - y[i]
        error += change * (change / (step * weights[i]) - 2 * (image[i] - before[i]))
    for side in (PRICES, IMAGE):
        target, ahead, anchor = table[side], table[PRICES_AHEAD + side], table[PRICES_ANCHOR + side]
        for i in range(len(rhs)):
            ahead[i] = reflected(ahead[i], target[i], anchor[i], share)
    clock[ERROR] = math.sqrt(abs(error))
    if clock[ROUNDS] == 0:
        clock[FIRST_ERROR] = clock[ERROR]
    clock[ROUNDS] += 1


def no_rows() -> tuple[Vector, Vector, Vector, Terms]:
    """Arguments with which compiled code is loaded ahead of the first round."""
    nothing = read_only(np.zeros(0))
    return np.zeros((WEIGHTS + 1, 0)), np.zeros(ERROR + 1), nothing, (nothing,) * 5

"""`primal_dual_accelerated`: a round of the paper's Algorithm 2 with growing dual steps."""

import math
from dataclasses import dataclass

import numpy as np
from numba.extending import register_jitable

from rayrbc.core.arrays import Array, Vector
from rayrbc.methods.primal_dual.blocks import Bids, Block


@dataclass(frozen=True)
class GrowingSteps:
    """`step` is `σ_k`, and `τ_k·σ_k = α - β·τ_k`. The residual `u` and the bids come weighted."""

    alpha: float
    beta: float
    rarest: float  # the least marginal probability

    def next_step(self, step: float) -> float:
        return next_dual_step(step, self.alpha, self.beta, self.rarest)

    def update_block(self, block: Block, x: Array, y: Array, step: float) -> Array:
        """`x_i⁺ = prox_{r_i}^{Q_i}(x_i - Q_i⁻¹(∇φ_i(x_i) + A_iᵀy))`; `Q_i` grows as `1/τ_k`."""
        metric = (step + self.beta) * block.bound
        gradient = block.costs.gradient(x) + block.transposed @ y
        return block.costs.prox(x - gradient / metric, 1 / metric)

    def update_prices(self, y: Vector, u: Vector, bids: Bids, step: float) -> tuple[Vector, Vector]:
        """`y⁺ = y + σ_k·Σ A_i(x_i⁺ - x_i)/π_i + σ_{k+1}·u⁺`, on the coordinator."""
        u = u + bids.plain
        return y + step * bids.over_chances + self.next_step(step) * u, u


@register_jitable
def next_dual_step(step: float, alpha: float, beta: float, rarest: float) -> float:
    """`σ_{k+1}`: `τ_{k+1}` is the positive root of the quadratic in the paper's Appendix B."""
    if alpha == 0:
        return step
    # Written for the growth g of 1/τ, which does not cancel: g² + slope·g = σ/α.
    slope, gain = (2 * step + beta) / alpha + 1 / rarest - 1, step / alpha
    return step + 2 * step / (slope + math.sqrt(slope * slope + 4 * gain))


def alpha_and_beta(
    convexity: Vector, lipschitz: Vector, bounds: Vector, marginals: Vector
) -> tuple[float, float]:
    """(35) and (36), with `Υ` the largest multiple of `bound/π` that the costs allow."""
    alpha = float(np.min(marginals * convexity / bounds))
    return alpha, float(np.max(lipschitz / bounds + alpha / marginals))

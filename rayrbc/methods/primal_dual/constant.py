"""`primal_dual`: a round of the paper's Algorithm 2 with constant steps."""

from dataclasses import dataclass

from rayrbc.core.arrays import Array, Vector
from rayrbc.methods.primal_dual.blocks import Bids, Block


@dataclass(frozen=True)
class ConstantSteps:
    """`step` is `σ`. The residual `u = Ax - b` and the bids come weighted by the rows' scales."""

    def next_step(self, step: float) -> float:
        return step

    def update_block(self, block: Block, x: Array, y: Array, step: float) -> Array:
        """`x_i⁺ = prox_{r_i}^{Q_i}(x_i - Q_i⁻¹(∇φ_i(x_i) + A_iᵀy))`, on the block's worker."""
        metric = step * block.bound + block.lipschitz
        gradient = block.costs.gradient(x) + block.transposed @ y
        return block.costs.prox(x - gradient / metric, 1 / metric)

    def update_prices(self, y: Vector, u: Vector, bids: Bids, step: float) -> tuple[Vector, Vector]:
        """`y⁺ = y + σ·Σ A_i(x_i⁺ - x_i)/π_i + σ·u⁺`, on the coordinator."""
        u = u + bids.plain
        return y + step * (bids.over_chances + u), u

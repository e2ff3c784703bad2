"""Step sizes: block-diagonal bounds on `Ξ = E[(APE)ᵀ(APE)]`, and the policy for `σ_k`."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numba.extending import register_jitable

from rayrbc.core.arrays import Matrix, Vector
from rayrbc.core.blocks import Partition
from rayrbc.linalg.norms import squared_norm
from rayrbc.linalg.scaling import dense, scaled
from rayrbc.samplings.distributions import Full, Independent, Nice
from rayrbc.samplings.stream import Sampler

MARGIN = 1.02  # the last iterate converges only under a strict inequality
OVERSHOOT = 0.8  # of a full round's step; any share below 1 converges
ARRIVED = 1e-12  # of its slope: a force too weak to carry a coordinate past its bound again


def block_norms(matrix: Matrix, partition: Partition) -> Vector:
    """`λ_i = ‖A_i‖²` for each block."""
    norms = np.add.reduceat((matrix * matrix).sum(axis=0), partition.bounds[:-1])
    for block in np.flatnonzero(partition.sizes > 1).tolist():
        norms[block] = squared_norm(matrix[:, partition[block]])
    return np.where(norms > 0, norms, norms.max() or 1.0)  # an empty block may take any step


def scalar_bounds(matrix: Matrix, partition: Partition, sampler: Sampler, norms: Vector) -> Vector:
    """Numbers with `Ξ ≺ blkdiag(bound_i·I)`."""
    pairing = _pairing(sampler)
    if pairing is None:
        crowded = scaled(matrix, np.sqrt(crowding(matrix, partition, sampler)))
        return MARGIN * block_norms(crowded, partition) / sampler.marginals
    overlap = 0.0
    if pairing:  # AᵀA ⪯ overlap·blkdiag(λ_i·I)
        columns = np.repeat(norms**-0.5, partition.sizes)
        overlap = max(1.0, squared_norm(scaled(matrix, np.ones(matrix.shape[0]), columns)))
    return MARGIN * norms * (1 / sampler.marginals + pairing * (overlap - 1))


def matrix_bound(block: Matrix, crowded_weights: Vector, marginal: float) -> Matrix:
    """A matrix with `Ξ ⪯ blkdiag(bound_i)`, from the rows' weights times their `crowding`."""
    crowded = scaled(block, np.sqrt(crowded_weights))
    return MARGIN * dense(crowded.T @ crowded) / marginal


def diagonal_metric(
    matrix: Matrix, partition: Partition, sampler: Sampler, rows: Vector, columns: Vector
) -> tuple[Vector, Vector]:
    """The blocks' constants, and a diagonal bound on `Ξ` in the user's variables."""
    even = scaled(matrix, rows, columns)
    norms = block_norms(even, partition)
    bounds = scalar_bounds(even, partition, sampler.with_constants(np.sqrt(norms)), norms)
    return np.sqrt(norms), np.repeat(bounds, partition.sizes) / columns**2


def _pairing(sampler: Sampler) -> float | None:
    """`P(i and j)/(π_i·π_j)`, where that is known and the same for all pairs of blocks."""
    most, blocks = sampler.largest, sampler.blocks
    if most == 1:
        return 0.0
    if type(sampler.sampling) is Nice:
        return (most - 1) * blocks / (most * (blocks - 1))
    return 1.0 if type(sampler.sampling) in (Full, Independent) else None


def crowding(matrix: Matrix, partition: Partition, sampler: Sampler) -> Vector:
    """For each row, the most blocks that can move it in one round."""
    columns = partition.dimension
    members = scipy.sparse.csc_array((np.ones(columns), np.arange(columns), partition.bounds))
    return np.clip(((abs(matrix) @ members) > 0).sum(axis=1), 1.0, sampler.largest)


@register_jitable
def split_step(step: float, beta: float, overshoot: float) -> tuple[float, float]:
    """For the dual step that multiplies `Ax - b`: the one for `AΔx`, and the stiffness.

    Full rounds may be relaxed by `ρ = 1 + overshoot`. Then `x` moves `ρ` times as far, and
    `y⁺ = y + (2 - ρ)σ·AΔx + ρσ·(Ax⁺ - b)`.
    """
    plain = step / (1 + overshoot)
    return (1 - overshoot) * plain, plain + beta


class Policy(NamedTuple):
    """`τ_k·σ_k = α - β·τ_k`, and the metric is `(σ_k + β)·bound`. With `α = 0`, `σ` is constant."""

    alpha: float
    beta: float
    rarest: float  # the least marginal probability

    @classmethod
    def accelerated(
        cls, convexity: Vector, lipschitz: Vector, bounds: Vector, marginals: Vector
    ) -> "Policy":
        """(35) and (36), with `Υ` the largest multiple of `bound/π` that the costs allow."""
        alpha = float(np.min(marginals * convexity / bounds))
        beta = float(np.max(lipschitz / bounds + alpha / marginals))
        return cls(alpha, beta, float(marginals.min()))


@register_jitable
def next_dual_step(step: float, alpha: float, beta: float, rarest: float) -> float:
    """`σ_{k+1}`: `τ_{k+1}` is the positive root of the quadratic in the paper's Appendix B."""
    if alpha == 0:
        return step
    # Written for the growth g of 1/τ, which does not cancel: g² + slope·g = σ/α.
    slope, gain = (2 * step + beta) / alpha + 1 / rarest - 1, step / alpha
    return step + 2 * step / (slope + math.sqrt(slope * slope + 4 * gain))

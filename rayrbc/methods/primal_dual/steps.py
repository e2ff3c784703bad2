"""Step sizes: block-diagonal bounds on `Ξ = E[(APE)ᵀ(APE)]`, and the policy for `σ_k`."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Indices, Matrix, Vector, dense
from rayrbc.core.blocks import Partition
from rayrbc.linalg.norms import squared_norm
from rayrbc.linalg.scaling import scaled
from rayrbc.linalg.slabs import Slab, squares
from rayrbc.linalg.spread import Spread
from rayrbc.methods.primal_dual.accelerated import GrowingSteps
from rayrbc.methods.primal_dual.constant import ConstantSteps
from rayrbc.samplings.distributions import Full, Independent, Nice
from rayrbc.samplings.stream import Sampler

MARGIN = 1.02  # the last iterate converges only under a strict inequality


class Policy(NamedTuple):
    """`τ_k·σ_k = α - β·τ_k`, and the metric is `(σ_k + β)·bound`. With `α = 0`, `σ` is constant."""

    alpha: float
    beta: float
    rarest: float  # the least marginal probability

    @property
    def rule(self) -> ConstantSteps | GrowingSteps:
        return GrowingSteps(*self) if self.alpha else ConstantSteps()


def block_norms(matrix: Spread, partition: Partition, rows: Vector, columns: Vector) -> Vector:
    """`λ_i = ‖A_i‖²` for each block of the scaled matrix."""
    norms = np.concatenate(matrix.each(_block_norms, columns, rows, partition.bounds))
    return np.where(norms > 0, norms, norms.max() or 1.0)  # an empty block may take any step


def _block_norms(slab: Slab, columns: Vector, rows: Vector, bounds: Indices) -> Vector:
    bounds = _own(slab, bounds)
    norms = np.add.reduceat(slab.products(None, rows**2, squares)[1] * columns**2, bounds[:-1])
    for block in np.flatnonzero(np.diff(bounds) > 1).tolist():
        span = slice(bounds[block], bounds[block + 1])
        norms[block] = squared_norm(scaled(slab.matrix[:, span], rows, columns[span]))
    return norms


def _own(slab: Slab, bounds: Indices) -> Indices:
    return bounds[(slab.first <= bounds) & (bounds <= slab.first + slab.width)] - slab.first


def matrix_bound(block: Matrix, crowded_weights: Vector, marginal: float) -> Matrix:
    """A matrix with `Ξ ⪯ blkdiag(bound_i)`, from the rows' weights times their `crowding`."""
    crowded = scaled(block, np.sqrt(crowded_weights))
    return MARGIN * dense(crowded.T @ crowded) / marginal


def diagonal_metric(
    matrix: Spread, partition: Partition, sampler: Sampler, rows: Vector, columns: Vector
) -> tuple[Vector, Vector]:
    """The blocks' constants, and a diagonal bound on `Ξ` in the user's variables."""
    norms = block_norms(matrix, partition, rows, columns)
    sampler = sampler.with_constants(np.sqrt(norms))
    if (pairing := _pairing(sampler)) is None:
        crowded = rows * np.sqrt(crowding(matrix, partition, sampler))
        bounds = block_norms(matrix, partition, crowded, columns) / sampler.marginals
    else:  # AᵀA ⪯ overlap·blkdiag(λ_i·I)
        even = columns * np.repeat(norms**-0.5, partition.sizes)
        overlap = max(1.0, matrix.squared_norm(rows, even)) if pairing else 0.0
        bounds = norms * (1 / sampler.marginals + pairing * (overlap - 1))
    return np.sqrt(norms), MARGIN * np.repeat(bounds, partition.sizes) / columns**2


def _pairing(sampler: Sampler) -> float | None:
    """`P(i and j)/(π_i·π_j)`, where that is known and the same for all pairs of blocks."""
    most, blocks = sampler.largest, sampler.blocks
    if most == 1:
        return 0.0
    if type(sampler.sampling) is Nice:
        return (most - 1) * blocks / (most * (blocks - 1))
    return 1.0 if type(sampler.sampling) in (Full, Independent) else None


def crowding(matrix: Spread, partition: Partition, sampler: Sampler) -> Vector:
    """For each row, the most blocks that can move it in one round."""
    counts = np.sum(matrix.each(_blocks_in_rows, None, partition.bounds), axis=0)
    return np.asarray(np.clip(counts, 1.0, sampler.largest))


def _blocks_in_rows(slab: Slab, _: None, bounds: Indices) -> Vector:
    marks = np.ones(slab.width, bool), np.arange(slab.width), _own(slab, bounds)
    members = scipy.sparse.csc_array(marks)
    return np.asarray(((slab.matrix != 0) @ members).sum(axis=1))

"""Block-diagonal bounds on `Ξ = E[(APE)ᵀ(APE)]`, how far the sampled blocks disturb each other.

`E` picks a round's blocks and `P` divides by their probabilities, as in Staudigl and Jacquot.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Indices, Matrix, Vector, dense
from rayrbc.linalg.norms import STEP_MARGIN, squared_norm, top_eigenvalue
from rayrbc.linalg.sharded import total, whole
from rayrbc.linalg.slabs import mapped, scaled
from rayrbc.samplings.distributions import Full, Independent, Nice
from rayrbc.samplings.stream import Sampler


@dataclass
class ScaledBlocks:
    """A shard's columns with their scales. Its block `i` begins in column `starts[i]`."""

    matrix: Matrix
    owned: range
    starts: Indices
    scales: Vector

    def __post_init__(self) -> None:
        self.transposed = self.matrix.T

    def squared_norms(self, rows: Vector) -> Vector:
        """Of each block, with these scales of the rows."""
        squares = (mapped(self.matrix, np.square).T @ rows**2) * self.scales**2
        norms = np.add.reduceat(squares, self.starts[:-1])
        for block in np.flatnonzero(np.diff(self.starts) > 1).tolist():
            span = slice(self.starts[block], self.starts[block + 1])
            norms[block] = squared_norm(scaled(self.matrix[:, span], rows, self.scales[span]))
        return norms

    def in_each_row(self) -> Vector:
        """How many blocks have an entry there."""
        width = len(self.scales)
        members = scipy.sparse.csc_array((np.ones(width, bool), np.arange(width), self.starts))
        return np.asarray(((self.matrix != 0) @ members).sum(axis=1))

    def over_scales(self, numbers: Vector) -> Vector:
        """From one number for every block, each column's number over its squared scale."""
        own = numbers[self.owned.start : self.owned.stop]
        return np.repeat(own, np.diff(self.starts)) / self.scales**2

    def gram(self, diagonal: Vector, y: Vector) -> Vector:
        return np.asarray(self.matrix @ (self.transposed @ y / diagonal))


def diagonal_bound(blocks: Any, norms: Vector, rows: Vector, sampler: Sampler) -> Any:
    """In the user's variables. `blocks` and the bound are sharded; `norms` are squared."""
    norms = _filled(norms)
    if (pairing := _pairing(sampler)) is None:
        crowded = rows * np.sqrt(crowding(blocks, sampler))
        bounds = _filled(whole(blocks.squared_norms(crowded))) / sampler.marginals
        return blocks.over_scales(STEP_MARGIN * bounds)
    overlap, diagonal = 1.0, blocks.over_scales(norms)  # AᵀA ⪯ overlap·diagonal
    if pairing:
        top = top_eigenvalue(lambda y: rows * total(blocks.gram(diagonal, rows * y)), len(rows))
        overlap = max(overlap, top)
    bounds = norms * (1 / sampler.marginals + pairing * (overlap - 1))
    return blocks.over_scales(STEP_MARGIN * bounds)


def matrix_bound(block: Matrix, crowded_weights: Vector, marginal: float) -> Matrix:
    """One block's bound as a matrix, from the rows' squared scales times their `crowding`."""
    crowded = scaled(block, np.sqrt(crowded_weights))
    return STEP_MARGIN * dense(crowded.T @ crowded) / marginal


def crowding(blocks: Any, sampler: Sampler) -> Vector | float:
    """For each row, the most blocks that can move it in one round."""
    if sampler.largest == 1:
        return 1.0
    return np.asarray(np.clip(total(blocks.in_each_row()), 1.0, sampler.largest))


def _filled(norms: Vector) -> Vector:
    """An empty block may take any step."""
    return np.where(norms > 0, norms, norms.max() or 1.0)


def _pairing(sampler: Sampler) -> float | None:
    """`P(i and j)/(π_i·π_j)`, where that is known and the same for all pairs of blocks."""
    most, blocks = sampler.largest, sampler.blocks
    if most == 1:
        return 0.0
    if type(sampler.sampling) is Nice:
        return (most - 1) * blocks / (most * (blocks - 1))
    return 1.0 if type(sampler.sampling) in (Full, Independent) else None

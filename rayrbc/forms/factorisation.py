"""Non-negative matrix factorisation, as a problem form."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Matrix, Vector, as_real
from rayrbc.core.errors import InputError
from rayrbc.forms.composite.form import Minimisation
from rayrbc.forms.yardstick import GRAIN, HEADROOM
from rayrbc.pieces.divergences import LEAST_CONSTANT
from rayrbc.protocol import Arrays, Judgement


class Factorisation(Minimisation):
    """`min KL(counts, WH)` over `W, H ≥ 0`. Row `k` of `origin` is `W[:, k]`, then `H[k]`."""

    def __init__(self, counts: Matrix, origin: Matrix) -> None:
        self.counts, self.origin = counts, origin  # `counts` is CSR, without stored zeros
        self.blocks, self.work = len(origin), 10.0 * len(origin) * counts.nnz

    def inputs(self) -> dict[str, object]:
        return {"matrix": self.counts, "start": self.origin}

    def judge(self, arrays: Arrays) -> Judgement:
        return FactorJudge(self.counts, self.blocks)(arrays)


class FactorJudge:
    """How far factors are from a stationary point, which is all that a run can promise."""

    def __init__(self, counts: Matrix, rank: int) -> None:
        self.counts, self.rank, self.total = counts, rank, float(counts.sum())
        rows, columns = counts.tocoo().coords
        rank_one = counts.sum(axis=1)[rows] * (counts.sum(axis=0)[columns] / self.total)
        self.size = self.divergence(rank_one, self.total)

    def divergence(self, product: Vector, total: float) -> float:
        """From the counts to a matrix with these entries beside them, and this total."""
        with np.errstate(divide="ignore"):
            logs = np.log(self.counts.data / product)
        return float(self.counts.data @ logs + (total - self.total))

    def error(self, gap: float, objective: float) -> float:
        """The relative root of a Bregman gap."""
        size = max(min(self.size, HEADROOM * objective), 1e-6 * self.total)
        return math.sqrt(max(gap - GRAIN**2 * self.total * self.rank, 0.0) / size)

    def __call__(self, arrays: Arrays) -> Judgement:
        x, (height, width) = as_real("x", arrays["x"]), self.counts.shape
        if x.size != self.rank * (height + width):
            raise InputError(f"x must have the shape {self.rank, height + width}, not {x.shape}.")
        x = x.reshape(self.rank, -1)
        if (least := float(x.min())) < 0:
            row, column = np.unravel_index(x.argmin(), x.shape)
            where = f"x[{row}, {column}]"
            return Judgement(math.inf, {"bound_violation": -least, "violated_at": where})
        left, right, (rows, columns) = x[:, :height], x[:, height:], self.counts.tocoo().coords
        product: Any = sum(
            one[rows] * other[columns] for one, other in zip(left, right, strict=True)
        )
        masses = left.sum(axis=1) * right.sum(axis=1)
        if not math.isfinite(objective := self.divergence(product, masses.sum())):
            return Judgement(math.inf)
        pattern, ratios = (self.counts.indices, self.counts.indptr), self.counts.data / product
        pulls, bends = (
            scipy.sparse.csr_array((values, *pattern), self.counts.shape)
            for values in (ratios, ratios / product)
        )
        gap = _gap(left, right, pulls, bends) + _gap(right, left, pulls.T, bends.T)
        notes = []
        if dead := np.count_nonzero(masses == 0):
            notes.append(f"{dead} of the {self.rank} components are zero. Try another start.")
        return Judgement(self.error(gap, objective), {"bregman_gap": gap}, notes=notes)


def _gap(factor: Matrix, other: Matrix, pulls: Matrix, bends: Matrix) -> float:
    """What a Newton step on each entry of a factor, by itself, would gain."""
    gradient = other.sum(axis=1, keepdims=True) - (pulls @ other.T).T
    curvature = (bends @ other.T**2).T
    move = np.maximum(-gradient / (curvature + LEAST_CONSTANT), -factor)
    return -float(np.sum(move * (gradient + curvature * move / 2)))

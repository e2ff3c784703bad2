"""Non-negative matrix factorisation, as a problem form."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Array, Matrix, Vector, as_matrix, as_vector, namespace
from rayrbc.core.errors import InputError
from rayrbc.forms.composite.form import Minimisation
from rayrbc.forms.yardstick import Yardstick
from rayrbc.pieces.divergences import LEAST_CONSTANT
from rayrbc.protocol import Arrays, Judgement


class Factorisation(Minimisation):
    """`min KL(counts, WH)` over `W, H ≥ 0`. Row `k` of `origin` is `W[:, k]`, then `H[k]`."""

    answer_names = ("x", "W")

    def __init__(self, counts: Matrix, origin: Matrix) -> None:
        self.counts, self.origin = counts, origin  # `counts` is CSR, without stored zeros
        self.blocks, self.work = len(origin), 10.0 * len(origin) * counts.nnz

    def inputs(self) -> dict[str, object]:
        return {"matrix": self.counts, "start": self.origin}

    def judge(self, arrays: Arrays) -> Judgement:
        return FactorJudge(self.counts, self.origin)(arrays)


class FactorJudge:
    """How far factors are from a stationary point, which is all that a run can promise."""

    def __init__(self, counts: Matrix, origin: Matrix) -> None:
        self.counts, self.rank, self.total = counts, len(origin), float(counts.sum())
        floor = 1e-6 * self.total
        size = max(self.divergence(*self.product(origin)), floor)
        self.yardstick = Yardstick(size, size, floor)

    def product(self, x: Matrix) -> tuple[Vector, float]:
        """`WH` beside the counts, and its total."""
        left, right = np.hsplit(x, self.counts.shape[:1])
        rows, columns = self.counts.tocoo().coords
        product: Any = sum(w[rows] * h[columns] for w, h in zip(left, right, strict=True))
        return product, self.total_of(x)

    def total_of(self, x: Matrix) -> float:
        left, right = np.hsplit(x, self.counts.shape[:1])
        return float(left.sum(axis=1) @ right.sum(axis=1))

    def divergence(self, product: Vector, total: float) -> float:
        """From the counts to a matrix with these entries beside them, and this total."""
        with np.errstate(divide="ignore"):
            logs = np.log(self.counts.data / product)
        return float(self.counts.data @ logs + (total - self.total))

    def error(self, gap: float, objective: float) -> float:
        """The relative root of a Bregman gap."""
        gap = max(gap, 0.0)
        return max(math.sqrt(gap / self.yardstick.size), self.yardstick.error(gap, objective))

    def _components(self, arrays: Arrays) -> Matrix:
        height, width = self.counts.shape
        if "x" in arrays:
            x = as_vector("x", arrays["x"].reshape(-1), self.rank * (height + width))
            return x.reshape(self.rank, -1)
        for name, shape in (("W", (height, self.rank)), ("H", (self.rank, width))):
            if (found := np.shape(arrays.get(name, ()))) != shape:
                raise InputError(f"{name} must have the shape {shape}, not {found}.")
        return np.hstack([as_matrix("W", arrays["W"]).T, as_matrix("H", arrays["H"])])

    def __call__(self, arrays: Arrays) -> Judgement:
        x = self._components(arrays)
        if (least := float(x.min())) < 0:
            row, column = np.unravel_index(x.argmin(), x.shape)
            where = f"x[{row}, {column}]"
            return Judgement(math.inf, {"bound_violation": -least, "violated_at": where})
        (left, right), (product, total) = np.hsplit(x, self.counts.shape[:1]), self.product(x)
        if not math.isfinite(objective := self.divergence(product, total)):
            return Judgement(math.inf)
        pattern, ratios = (self.counts.indices, self.counts.indptr), self.counts.data / product
        pulls, bends = (
            scipy.sparse.csr_array((values, *pattern), self.counts.shape)
            for values in (ratios, ratios / product)
        )
        gap = _gap(left, right, pulls, bends) + _gap(right, left, pulls.T, bends.T)
        notes = []
        if dead := np.count_nonzero(~(left.any(axis=1) & right.any(axis=1))):
            notes.append(f"{dead} of the {self.rank} components are zero. Try another start.")
        return Judgement(self.error(gap, objective), {"bregman_gap": gap}, notes=notes)


def _gap(factor: Matrix, other: Matrix, pulls: Matrix, bends: Matrix) -> float:
    gradient = other.sum(axis=1, keepdims=True) - (pulls @ other.T).T
    return float(gain_of_steps(factor, gradient, (bends @ other.T**2).T))


def gain_of_steps(x: Array, gradient: Array, curvature: Array) -> Array:
    """What a Newton step on each entry of a factor, by itself, would gain."""
    xp = namespace(x)
    move = xp.maximum(-gradient / (curvature + LEAST_CONSTANT), -x)
    return -xp.sum(move * (gradient + curvature * move / 2))

"""Non-negative matrix factorisation, as a problem form."""

import math

import numpy as np

from rayrbc.core.arrays import Device, Matrix, as_matrix, as_vector
from rayrbc.core.errors import InputError
from rayrbc.forms.composite.form import Minimisation
from rayrbc.forms.gap_scale import GapScale
from rayrbc.pieces.low_rank import LowRankFit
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
        return FactorJudge(self)(arrays)


class FactorJudge:
    """How far factors are from a stationary point, which is all that a run can promise."""

    def __init__(self, problem: Factorisation) -> None:
        self.counts, self.rank = problem.counts, problem.blocks
        fit = self._fit(problem.origin)
        size = max(fit.divergence(), floor := 1e-6 * fit.total)
        self.gap_scale = GapScale(size, size, floor)

    def _fit(self, x: Matrix) -> LowRankFit:
        fit = LowRankFit(self.counts, Device())
        fit.set(x)
        return fit

    def error(self, gap: float, objective: float) -> float:
        """The relative root of a Bregman gap."""
        gap = max(gap, 0.0)
        return max(math.sqrt(gap / self.gap_scale.size), self.gap_scale.error(gap, objective))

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
        fit, (left, right) = self._fit(x), np.hsplit(x, self.counts.shape[:1])
        if not math.isfinite(objective := fit.divergence()):
            return Judgement(math.inf)
        gap = fit.bregman_gap(slice(None))
        notes = []
        if dead := np.count_nonzero(~(left.any(axis=1) & right.any(axis=1))):
            notes.append(f"{dead} of the {self.rank} components are zero. Try another start.")
        return Judgement(self.error(gap, objective), {"bregman_gap": gap}, notes=notes)

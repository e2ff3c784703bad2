"""Non-negative matrix factorisation, as a problem form."""

import math

import numpy as np

from rayrbc.core.arrays import Device, Matrix, as_matrix, as_vector
from rayrbc.core.errors import InputError
from rayrbc.forms.composite.form import Minimisation
from rayrbc.forms.gap_scale import GapScale
from rayrbc.linalg.fused import numbers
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
        return FactorJudge(LowRankFit(self.counts, Device()), self.origin)(arrays)


def factor_error(scale: GapScale, gap: float, objective: float) -> float:
    """The relative root of a Bregman gap."""
    gap = max(gap, 0.0)
    return max(math.sqrt(gap / scale.size), scale.error(gap, objective))


class FactorJudge:
    """How far factors are from a stationary point, which is all that a run can promise."""

    def __init__(self, fit: LowRankFit, origin: Matrix) -> None:
        """Of `fit` it uses only the counts, on their device."""
        self.fit, self.rank = fit, len(origin)
        self.shape = fit.height, origin.shape[1] - fit.height
        size = max(float(fit.divergence(fit.device.put(origin))), floor := 1e-6 * fit.total)
        self.gap_scale = GapScale(size, size, floor)

    def _components(self, arrays: Arrays) -> Matrix:
        height, width = self.shape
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
        fit, (left, right), there = self.fit, np.hsplit(x, self.shape[:1]), self.fit.device.put(x)
        with np.errstate(all="ignore"):
            objective, gap = numbers(fit.divergence(there), fit.bregman_gap(slice(None), there))
        if not math.isfinite(objective):
            return Judgement(math.inf)
        notes = []
        if dead := np.count_nonzero(~(left.any(axis=1) & right.any(axis=1))):
            notes.append(f"{dead} of the {self.rank} components are zero. Try another start.")
        error = factor_error(self.gap_scale, gap, objective)
        return Judgement(error, {"bregman_gap": gap}, notes=notes)

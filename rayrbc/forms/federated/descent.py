"""The Newton step with which the judge of linear models looks for a better point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from rayrbc.core.arrays import Matrix, Vector

# These are shares of the Hessian's diagonal.
RIDGE = 1e-18  # dependent columns would otherwise turn rounding into a direction
FLATTEST = 1e-14  # what is assumed of a Hessian without a penalty, to know when to stop
FACTORED_RIDGE = 1e-13  # above the rounding in a Hessian that has been added up

MOST_PRODUCTS = 100
STRETCH, MOST_STRETCHES, MOST_CUTS = 4.0, 20, 6


class NewtonSystem(NamedTuple):
    """On the `free` coordinates. It is solved once what is left to gain is `negligible`."""

    product: Callable[[Vector], Vector]
    gradient: Vector
    free: NDArray[Any]
    diagonal: Vector
    flattest: float  # a lower bound on the Hessian, as a share of its diagonal
    negligible: float

    def step(self, hessian: Matrix | None = None) -> tuple[Vector, bool]:
        """By conjugate gradients, which a `hessian` preconditions; and whether they finished."""
        ease = (lambda v: v / self.diagonal) if hessian is None else self._inverse(hessian)
        step, residual = np.zeros_like(self.gradient), -self.gradient * self.free
        search, square = np.zeros_like(step), 1.0
        for _ in range(min(3 * int(self.free.sum()) + 5, MOST_PRODUCTS)):
            left = residual @ (residual / self.diagonal)
            if not left > (self.flattest + FLATTEST) * self.negligible:
                return step, True
            before, square = square, residual @ (eased := ease(residual))
            search = eased + square / before * search
            image = self.free * (self.product(search) + RIDGE * self.diagonal * search)
            if not (bend := search @ image) > 0:
                break
            step, residual = step + square / bend * search, residual - square / bend * image
        return step, False

    def _inverse(self, hessian: Matrix) -> Callable[[Vector], Vector]:
        scales = self.free / np.sqrt(self.diagonal)
        values, vectors = scipy.linalg.eigh(hessian * scales * scales[:, None])
        basis, values = vectors * scales[:, None], np.maximum(values, FACTORED_RIDGE)
        return lambda v: basis @ (v @ basis / values)


def best_length(gain_at: Callable[[float], float], rounding: float) -> tuple[float, float]:
    """With its gain. A long step pays where an outlier's curvature fades, or classes separate."""
    length, best = 1.0, gain_at(1.0)
    if best >= -rounding:
        for _ in range(MOST_STRETCHES):
            if not (gain := gain_at(STRETCH * length)) > best + rounding:
                break
            length, best = STRETCH * length, gain
        return length, max(best, 0.0)
    for _ in range(MOST_CUTS):
        if (gain := gain_at(length := length / STRETCH)) > 0:
            return length, gain
    return 0.0, 0.0

"""The Newton step with which the judge of linear models looks for a better point."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rayrbc.core.arrays import Vector

RIDGE = 1e-14  # of the diagonal; dependent columns would otherwise turn rounding into a direction
MOST_PRODUCTS = 100
STRETCH, MOST_STRETCHES, MOST_CUTS = 4.0, 20, 6


def newton_step(
    product: Callable[[Vector], Vector],
    gradient: Vector,
    free: NDArray[Any],
    diagonal: Vector,
    flattest: float,
    negligible: float,
) -> Vector:
    """Conjugate gradients on the `free` coordinates, until what is left to gain is `negligible`.

    `flattest` is a lower bound on the Hessian, as a share of its `diagonal`.
    """
    step, residual = np.zeros_like(gradient), -gradient * free
    search = residual / diagonal
    square = residual @ search
    for _ in range(min(2 * int(free.sum()) + 5, MOST_PRODUCTS)):
        if not square > (flattest + RIDGE) * negligible:
            break
        image = free * (product(search) + RIDGE * diagonal * search)
        if not (bend := search @ image) > 0:
            break
        step, residual = step + square / bend * search, residual - square / bend * image
        before, square = square, residual @ (residual / diagonal)
        search = residual / diagonal + square / before * search
    return step


def greatest_gain(gain_at: Callable[[float], float], rounding: float) -> float:
    """Along a step. A longer one pays where an outlier's curvature fades, or classes separate."""
    best = gain_at(1.0)
    if best >= -rounding:
        for stretches in range(1, MOST_STRETCHES):
            if not (gain := gain_at(STRETCH**stretches)) > best + rounding:
                break
            best = gain
        return max(best, 0.0)
    cut = (gain_at(STRETCH**-cuts) for cuts in range(1, MOST_CUTS))
    return next((gain for gain in cut if gain > 0), 0.0)

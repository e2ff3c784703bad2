"""Conjugate gradients for a Hessian that is known by its products."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rayrbc.core.arrays import Vector


class Minimum(NamedTuple):
    step: Vector
    gain: float
    finished: bool


def conjugate_gradients(
    product: Callable[[Vector], Vector],
    downhill: Vector,
    is_negligible: Callable[[Vector], bool],
    most_steps: int,
    precondition: Callable[[Vector], Vector] = lambda residual: residual,
    most_gain: float = math.inf,
) -> Minimum:
    """Minimise `step·product(step)/2 - downhill·step`, until the residual is negligible.

    It ends unfinished once it has gained more than `most_gain`.
    """
    step, search, residual = np.zeros_like(downhill), np.zeros_like(downhill), downhill
    square, gain = 1.0, 0.0
    for _ in range(most_steps):
        if is_negligible(residual):
            return Minimum(step, gain, True)
        before, square = square, float(residual @ (eased := precondition(residual)))
        search = eased + square / before * search
        if not (bend := float(search @ (image := product(search)))) > 0:
            break
        length = square / bend
        step, residual = step + length * search, residual - length * image
        if (gain := gain + length * square / 2) > most_gain:
            break
    return Minimum(step, gain, False)

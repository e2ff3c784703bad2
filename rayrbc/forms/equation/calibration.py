"""A scale for each coordinate's step, and the operator's constants under that scale."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.pieces.operators.constants import Constants, estimate


@dataclass(frozen=True)
class ScaledConstants:
    """Steps follow `scales·Gx`, and `constants` hold in the norm that `|scales|` defines."""

    constants: Constants
    scales: Vector


def calibrate(
    evaluate: Callable[[Vector], Vector], point: Vector, diagonal: Vector | None
) -> ScaledConstants:
    """Calibrate an affine operator, dividing by its diagonal if that is given and helps.

    Negative entries turn their rows round, so `-G` is solved as readily as `G`.
    """
    plain = ScaledConstants(estimate(evaluate, point, affine=True), np.ones(point.size))
    if diagonal is None or not diagonal.all():
        return plain
    sizes = np.abs(diagonal)
    if diagonal.min() > 0 and sizes.max() < 2 * sizes.min():
        return plain
    root, signs = 1 / np.sqrt(sizes), np.sign(diagonal)
    scaled = estimate(lambda z: signs * root * evaluate(root * z), point / root, affine=True)
    # Both sides measure the step that the weakest coordinate gets, against its diagonal entry.
    if scaled.is_cocoercive and scaled.cocoercivity > plain.constants.cocoercivity * sizes.min():
        return ScaledConstants(scaled, 1 / diagonal)
    return plain

"""Noticing that a logistic loss can fall for ever."""

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.forms.composite.freed import Freed
from rayrbc.forms.composite.parts import Parts
from rayrbc.forms.composite.witness import Witness
from rayrbc.linalg.quadratic import Coordinates, direct_step
from rayrbc.pieces.losses import Logistic

SURE = 8.0  # a margin at which a sample may be among the separated
NO_MINIMISER = (
    "The classes are separable, wholly or in part, so there is no minimiser: the loss falls for "
    "ever as the weights grow, and their size here is arbitrary. Set l1 or l2 above 0."
)


def is_separated(parts: Parts, loss: Logistic, image: Vector) -> bool:
    """Whether part of the candidate is a free direction that raises margins, and lowers none."""
    unsure = loss.targets * image < SURE
    if unsure.all():
        return False
    counts, entries = zip(*parts.ask(Witness.free_the_unbounded), strict=True)
    if not any(counts):
        return False
    freed = Freed(parts, list(counts), sum(entries))
    x, none, _, coarseness = freed.coordinates()
    whole = freed.image(x)
    if (loss.targets * whole).min() > 0:
        return True
    if not freed.is_small:
        return False
    # Take out what moves the other samples.
    matrix, coordinates = freed.matrix(), Coordinates(x, none, none, coarseness)
    if not (step := direct_step(matrix, whole * unsure, unsure.astype(float), coordinates)):
        return False
    rises = loss.targets * (matrix @ (x + step.direction))
    blur = 1e-9 * (abs(matrix) @ (np.abs(x) + np.abs(step.direction)))
    return bool(np.all(rises >= -blur) and np.any(rises > np.maximum(1e3 * blur, 1.0)))

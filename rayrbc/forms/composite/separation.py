"""Noticing that a logistic loss can fall for ever."""

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.forms.composite.active_set import ActiveSet
from rayrbc.forms.composite.examiner import Examiner
from rayrbc.forms.composite.parts import Parts
from rayrbc.linalg.quadratic import Coordinates, direct_step
from rayrbc.pieces.losses import Logistic

SURE = 8.0  # a margin at which a sample may be among the separated
NO_MINIMISER = (
    "The classes are separable, wholly or in part, so there is no minimiser: the loss falls for "
    "ever as the weights grow, and their size here is arbitrary. Set l1 or l2 above 0."
)


def separates_all(parts: Parts, loss: Logistic) -> bool:
    """Whether the part of the candidate that could grow at no cost raises every margin."""
    return bool((loss.targets * parts.gather(parts.ask(Examiner.unbounded_image))).min() > 0)


def separates_some(parts: Parts, loss: Logistic, image: Vector) -> bool:
    """Whether some of that part raises margins, and lowers none."""
    if (unsure := loss.targets * image < SURE).all():
        return False
    counts, entries = zip(*parts.ask(Examiner.activate_the_unbounded), strict=True)
    active = ActiveSet(parts, list(counts), sum(entries))
    if not (any(counts) and active.is_small):
        return False
    x, none, _, coarseness = active.coordinates()
    # Take out what moves the other samples.
    matrix, coordinates = active.matrix(), Coordinates(x, none, none, coarseness)
    if not (step := direct_step(matrix, matrix @ x * unsure, unsure.astype(float), coordinates)):
        return False
    rises = loss.targets * (matrix @ (x + step.direction))
    blur = 1e-9 * (abs(matrix) @ (np.abs(x) + np.abs(step.direction)))
    return bool(np.all(rises >= -blur) and np.any(rises > np.maximum(1e3 * blur, 1.0)))

"""Noticing that a loss can fall for ever."""

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.forms.composite.active_set import ActiveSet
from rayrbc.forms.composite.examiner import Examiner
from rayrbc.forms.composite.parts import Parts
from rayrbc.linalg.quadratic import Coordinates, direct_step
from rayrbc.pieces.losses import Classifier, Saturating

SURE = 8.0  # a margin at which a sample may be among the separated


def no_minimiser(loss: Saturating) -> str:
    return (
        f"{loss.cause}, so there is no minimiser: the loss falls for ever as the weights grow, "
        "and their size here is arbitrary. Set l1 or l2 above 0."
    )


def separates_all(parts: Parts, loss: Classifier) -> bool:
    """Whether the part of the candidate that could grow at no cost raises every margin."""
    margins = loss.margins(parts.gather(parts.ask(Examiner.unbounded_image)))
    return bool(np.all((margins > 0) | ~loss.saturates))


def separates_some(parts: Parts, loss: Saturating, image: Vector) -> bool:
    """Whether some of that part raises margins, and lowers none."""
    if (unsure := (loss.margins(image) < SURE) | ~loss.saturates).all():
        return False
    counts, entries = zip(*parts.ask(Examiner.activate_the_unbounded), strict=True)
    active = ActiveSet(parts, list(counts), sum(entries))
    if not (any(counts) and active.is_small):
        return False
    x, none, _, coarseness = active.coordinates()
    # Take out what moves the other samples.
    matrix, coordinates = loss.margins(active.matrix()), Coordinates(x, none, none, coarseness)
    if not (step := direct_step(matrix, matrix @ x * unsure, unsure.astype(float), coordinates)):
        return False
    rises = matrix @ (x + step.direction)
    blur = 1e-9 * (abs(matrix) @ (np.abs(x) + np.abs(step.direction)))
    return bool(np.all(rises >= -blur) and np.any(rises > np.maximum(1e3 * blur, 1.0)))

"""Confirming a picture on its device, in the usual case of counts that no picture fits exactly."""

import numpy as np

from rayrbc.core.arrays import Matrix
from rayrbc.forms.gap_scale import GapScale
from rayrbc.forms.restoration.objective import Objective
from rayrbc.linalg.fused import numbers
from rayrbc.protocol import Judgement

RESOLVED = 1e-6  # of the counts; a smaller objective may be all rounding


def confirmed(objective: Objective, picture: Matrix, size: float, tol: float) -> Judgement | None:
    """The duality gap by fresh products, if it is within `tol`. Else the problem's judge decides.

    It makes none of that judge's allowances for exact fits and for rounding, so it is no laxer.
    `size` is the loss at the problem's origin.
    """
    if objective.has_unseen:  # the gap leaves those pixels out
        return None
    x = objective.device.put(picture.reshape(-1))
    with np.errstate(all="ignore"):
        means = objective.means(x)
        gap = objective.gap(x, objective.derivatives(x, means)[0])
        least, value, gap = numbers(objective.xp.min(x), objective.value(x, means), abs(gap))
    if not (least >= 0 and value - gap > RESOLVED * objective.total):
        return None
    error = GapScale(size, 0.0).error(gap, value)
    return Judgement(error, {"duality_gap": gap}) if error <= tol else None

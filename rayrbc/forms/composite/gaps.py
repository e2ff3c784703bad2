"""How far a candidate's objective is above the least, where a duality gap does not tell.

A Newton step on all the coordinates without a price finds the dual point, so that nearly dependent
columns cannot hide what is left to gain.
"""

import math
from typing import Any

from rayrbc.forms.composite.active_set import ActiveSet
from rayrbc.forms.composite.own_loss import least_by_slopes
from rayrbc.linalg.fetching import count_of
from rayrbc.linalg.sharded import total
from rayrbc.pieces.losses import DualLoss, Saturating

MOST_STEPS = 12  # each activates more coordinates, or sets more rows aside


def gap_by_newton(active: ActiveSet, large: float, only_directly: bool = False) -> float:
    """Bring the dual point to where the active coordinates would gain nothing.

    Infinite if that does not settle. A gain above `large` is not worth refining.
    """
    fit, model = active.fit, active.fit.model
    slopes, aside = fit.slopes, 0.0
    curvatures = fit.curvatures if model.loss_is(DualLoss) else None
    spent: Any = False
    for _ in range(MOST_STEPS):
        if only_directly and not active.is_small:
            break
        if curvatures is None:
            if not (found := least_by_slopes(active, large)):
                break
            step, dual = found
        elif found := active.newton_step(slopes, curvatures, active.pulls, large):
            step, change = found
            # Rows that are all but fitted may brake the step, though they have little to lose.
            if (
                model.loss_is(Saturating)
                and step.gain < large
                and count_of(more := model.loss.outruns_model(fit.z, change) & (slopes != 0))
            ):
                rest = model.loss.without(fit.z, spent := more | spent)
                aside, slopes, curvatures = float(total(rest[0])), rest[1], rest[2]
                continue
            dual = slopes + curvatures * change
        else:
            break
        before, active = active.count, active.at(dual)
        if active.count == before:
            smooth = math.sqrt(step.gain) + math.sqrt(fit.loss_gap(active.optimality.share))
            held = active.held_gap + step.flat_gain
            return smooth**2 + active.optimality.penalty_gap + held + aside
    return math.inf

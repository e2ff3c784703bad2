"""How far a candidate's objective is above the least.

Priced coordinates are covered by a duality gap. For the others, a Newton step on all of them
together finds the dual point, so that nearly dependent columns cannot hide what is left to gain.
"""

import math
from dataclasses import dataclass

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.forms.composite.active_set import ActiveSet
from rayrbc.forms.composite.examiner import DualSurvey, Examiner
from rayrbc.forms.composite.optimality import Survey
from rayrbc.forms.composite.own_loss import least_by_slopes
from rayrbc.forms.composite.parts import Parts
from rayrbc.pieces.losses import DualLoss, Loss, Saturating

MOST_STEPS = 12  # each activates more coordinates, or sets more rows aside


@dataclass(frozen=True)
class Gaps:
    """At the candidate that the parts hold. A gain above `large` is not worth refining."""

    parts: Parts
    loss: Loss
    image: Vector
    slopes: Vector
    large: float

    def by_duality(self, survey: Survey) -> float:
        """A negative gap shows how much rounding may hide."""
        return abs(survey.penalty_gap + survey.loss_gap(self.loss, self.image))

    def by_newton(self, surveys: list[DualSurvey], only_directly: bool = False) -> float:
        """Bring the dual point to where the active coordinates would gain nothing.

        Infinite if that does not settle.
        """
        loss, image, slopes = self.loss, self.image, self.slopes
        curvatures = loss.curvature(image) if isinstance(loss, DualLoss) else None
        aside, spent = 0.0, np.False_
        for _ in range(MOST_STEPS):
            active = ActiveSet.of(self.parts, surveys)
            if only_directly and not active.is_small:
                break
            if curvatures is None:
                if not (found := least_by_slopes(active, loss, image, slopes, self.large)):
                    break
                step, dual = found
            elif found := active.newton_step(slopes, curvatures, active.coordinates(), self.large):
                step, change = found
                # Rows that are all but fitted may brake the step, though they have little to lose.
                if (
                    isinstance(loss, Saturating)
                    and step.gain < self.large
                    and (more := loss.outruns_model(image, change) & (slopes != 0)).any()
                ):
                    aside, slopes, curvatures = loss.without(image, spent := spent | more)
                    continue
                dual = slopes + curvatures * change
            else:
                break
            surveys = self.parts.scatter(Examiner.survey_again, dual)
            if [one.active for one in surveys] == active.counts:
                survey = Survey.total([one.survey for one in surveys])
                smooth = (math.sqrt(step.gain) + math.sqrt(survey.loss_gap(loss, image))) ** 2
                held = sum(one.held_gap for one in surveys) + step.flat_gain
                return smooth + survey.penalty_gap + held + aside
        return math.inf

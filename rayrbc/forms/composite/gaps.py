"""How far a candidate's objective is above the least.

Priced coordinates are covered by a duality gap. For the others, a Newton step on all of them
together finds the dual point, so that nearly dependent columns cannot hide what is left to gain.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.forms.composite.active_set import ActiveSet
from rayrbc.forms.composite.examiner import DualSurvey, Examiner
from rayrbc.forms.composite.optimality import Survey
from rayrbc.forms.composite.parts import Parts
from rayrbc.linalg.quadratic import Step
from rayrbc.pieces.losses import DualLoss, Loss, Saturating

MOST_STEPS = 12  # each activates more coordinates, or sets more rows aside
MOST_DOUBLINGS = 60
PROBE = 1e-4  # of the distance over which a slope could vanish
FLATTEST = 1e-8  # of a user's smoothness


@dataclass(frozen=True)
class Gaps:
    """At the candidate that the parts hold. A gain above `large` is not worth refining."""

    parts: Parts
    loss: Loss
    image: Vector
    slopes: Vector
    large: float

    def by_duality(self, survey: Survey) -> float:
        return survey.penalty_gap + survey.loss_gap(self.loss, self.image)

    def by_subgradient(self, surveys: list[DualSurvey]) -> float:
        """For a penalty that is known only by its proximal map."""
        active = ActiveSet.of(self.parts, surveys)
        step, _ = active.newton_step(self.slopes, self._curvatures())
        alone = sum(one.survey.bregman_gap for one in surveys)
        return max(step.gain + step.flat_gain, alone, self._gain_where_flatter(active))

    def by_newton(self, surveys: list[DualSurvey], only_directly: bool = False) -> float:
        """Bring the dual point to where the active coordinates would gain nothing."""
        loss, image, slopes = self.loss, self.image, self.slopes
        curvatures, aside, spent = self._curvatures(), 0.0, np.False_
        for _ in range(MOST_STEPS):
            active = ActiveSet.of(self.parts, surveys)
            if only_directly and not active.is_small:
                break
            step, change = active.newton_step(slopes, curvatures)
            # Rows that are all but fitted may brake the step, though they have little to lose.
            if (
                isinstance(loss, Saturating)
                and step.gain < self.large
                and (more := loss.outruns_model(image, change) & (slopes != 0)).any()
            ):
                aside, slopes, curvatures = loss.without(image, spent := spent | more)
                continue
            surveys = self.parts.scatter(Examiner.survey_again, slopes + curvatures * change)
            if [one.active for one in surveys] == active.counts:
                survey = Survey.total([one.survey for one in surveys])
                gain = max(step.gain, self._gain_where_flatter(active))
                smooth = (math.sqrt(gain) + math.sqrt(survey.loss_gap(loss, image))) ** 2
                held = sum(one.held_gap for one in surveys) + step.flat_gain
                return smooth + survey.penalty_gap + held + aside
        return math.inf

    def _curvatures(self) -> Any:
        if isinstance(self.loss, DualLoss):
            return self.loss.curvature(self.image)
        return np.full(len(self.image), self.loss.smoothness)

    def _gain_where_flatter(self, active: ActiveSet) -> float:
        """A user's loss may be far flatter than its smoothness, which would hide the gap."""
        loss, image, steepest = self.loss, self.image, self.loss.smoothness
        if isinstance(loss, DualLoss) or not any(active.counts):
            return 0.0
        probe = PROBE * np.abs(self.slopes).max() / steepest + 1e-8 * np.abs(image) + 1e-300
        bends = (loss.gradient(image + probe) - loss.gradient(image - probe)) / (2 * probe)
        if not (bends < steepest / 2).any():
            return 0.0
        bends = np.clip(np.nan_to_num(bends), FLATTEST * steepest, steepest)
        return self._gain_along(active, *active.newton_step(self.slopes, bends))

    def _gain_along(self, active: ActiveSet, step: Step, change: Vector) -> float:
        """By the loss's true slopes, from a length that is safe to where they turn uphill."""
        _, pulls, l2, _ = active.coordinates()
        pull, bend = float(pulls @ step.direction), float(l2 @ step.direction**2)
        if not (fall := -float(self.slopes @ change) - pull) > 0:
            return 0.0
        length = float(fall / np.float64(self.loss.smoothness * (change @ change) + bend))
        reached = gain = 0.0
        for _ in range(MOST_DOUBLINGS):
            slopes = self.loss.gradient(self.image + length * change)
            before, fall = fall, -float(slopes @ change) - pull - length * bend
            if not fall > 0:
                return float(
                    gain + (length - reached) * before * np.nan_to_num(before / (before - fall)) / 2
                )
            gain += (length - reached) * (before + fall) / 2
            reached, length = length, 2 * length
        return float(gain)

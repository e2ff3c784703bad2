"""The judge of composite problems: how far a point's objective is above the least.

Priced coordinates are covered by a duality gap. For the others, a Newton step on all of them
together finds the dual point, so that nearly dependent columns cannot hide what is left to gain.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rayrbc.core.arrays import Vector, as_vector
from rayrbc.core.errors import InputError
from rayrbc.forms.composite.centring import Centring
from rayrbc.forms.composite.freed import Freed
from rayrbc.forms.composite.optimality import Survey
from rayrbc.forms.composite.parts import Parts
from rayrbc.forms.composite.separation import NO_MINIMISER, is_separated
from rayrbc.forms.composite.witness import Testimony, Witness
from rayrbc.forms.yardstick import Yardstick
from rayrbc.pieces.counts import CountLoss
from rayrbc.pieces.losses import DualLoss, Logistic, Loss
from rayrbc.protocol import Judgement

MOST_HEARINGS = 12  # each frees more coordinates, or sets more rows aside
CLOSE = 1e-2  # an error above this is not worth a closer look


def level_of(loss: Loss, value: float, slopes: Vector) -> float:
    """The loss above its least. A user's may hold any constant, so its slopes must tell."""
    if isinstance(loss, DualLoss):
        return abs(value)
    return float(slopes @ slopes) / (2 * loss.smoothness)


@dataclass
class Judge:
    """Judges through the parts. `sizes` are their numbers of coordinates."""

    parts: Parts
    sizes: list[int]
    loss: Loss  # of the centred problem
    centring: Centring
    coordinatewise: bool

    def __post_init__(self) -> None:
        origin = self.parts.gather(self.parts.ask(Witness.origin_image), self.loss.offset)
        slopes = self.loss.gradient(origin)
        self.origin, self.origin_value = origin, self.loss.value(origin)
        size, floor = level_of(self.loss, self.origin_value, slopes), 0.0
        if isinstance(self.loss, CountLoss):
            floor = self.loss.resolution
        size = max(size, floor) or 1.0
        uneven = float(np.var(slopes) * len(slopes) / (slopes @ slopes or 1.0))
        self.yardstick = Yardstick(size, size * (uneven if uneven > 1e-28 else 1.0), floor)
        self.parts.ask(Witness.set_scale, size)

    @property
    def has_duals(self) -> bool:
        """Whether the loss and the penalty are known well enough for a duality gap."""
        return self.coordinatewise and isinstance(self.loss, DualLoss)

    def stationarity(self, survey: Survey, magnitude: float = 0.0) -> tuple[float, float]:
        """The Bregman gap that rounding does not explain, and its relative root."""
        rounding = survey.unsettled * self.yardstick.rounding(survey.magnitude + magnitude)
        gap = max(survey.bregman_gap - rounding, 0.0)
        return gap, math.sqrt(gap / self.yardstick.size)

    def __call__(self, given: Any, enough: float = 0.0) -> Judgement:
        """Judge the user's `x`. An error of `enough` needs no closer look."""
        try:
            x = as_vector("x", np.ravel(given), sum(self.sizes))
        except InputError:
            if np.size(given) == sum(self.sizes) and np.asarray(given).dtype.kind == "f":
                return Judgement(math.inf)
            raise
        received = self.parts.deal(Witness.receive, self.centring.inward(x), self.sizes)
        image = self.parts.gather([own for own, _ in received], self.loss.offset)
        with np.errstate(all="ignore"):
            judgement = self._judge_image(image, self.centring.cancelled(x), enough)
        if not (worst := max(trespass for _, trespass in received)).largest:
            return judgement
        distance = math.sqrt(sum(trespass.cost for _, trespass in received) / self.yardstick.size)
        figures: dict[str, Any] = {
            "bound_violation": float(worst.largest),
            "violated_at": f"x[{worst.where}]",
        }
        return Judgement(max(judgement.error, distance), judgement.figures | figures)

    def _judge_image(self, image: Vector, cancelled: float, enough: float) -> Judgement:
        loss, yardstick, value = self.loss, self.yardstick, self.loss.value(image)
        slopes = loss.gradient(image)
        if not (math.isfinite(value) and np.isfinite(slopes).all()):
            return Judgement(math.inf)
        first = self.parts.scatter(Witness.testify, slopes, True, True)
        survey = Survey.total([one.survey for one in first])
        objective = level_of(loss, value, slopes) + max(survey.penalty, 0.0)
        hidden = cancelled and cancelled * math.sqrt(loss.smoothness * len(image))
        rounding = yardstick.rounding(survey.magnitude + hidden)
        gap, exact, notes = objective if self.has_duals else math.inf, not survey.unsettled, []
        if exact or not yardstick.error(gap - rounding, objective) <= enough:
            gap = min(gap, self._gap(image, slopes, first, priced=True))
        error = yardstick.error(gap - rounding, objective)
        if survey.priced and enough < error <= CLOSE and not isinstance(loss, CountLoss):
            # A duality gap is of first order in the gradient's error, and a Newton step of second.
            again = self.parts.scatter(Witness.testify, slopes, True, False)
            if (closer := self._gap(image, slopes, again, priced=False)) < gap:
                gap, exact, magnitude = closer, False, sum(one.survey.magnitude for one in again)
                error = yardstick.error(gap - yardstick.rounding(magnitude + hidden), objective)
        if not self.has_duals:
            error = max(error, self.stationarity(survey, hidden)[1])
        elif isinstance(loss, Logistic) and not exact and is_separated(self.parts, loss, image):
            error, notes = gap / yardstick.size, [NO_MINIMISER]
        figures: dict[str, Any] = {"duality_gap" if exact else "estimated_gap": max(gap, 0.0)}
        return Judgement(math.inf if math.isnan(error) else error, figures, notes=notes)

    def _gap(self, image: Vector, slopes: Vector, heard: list[Testimony], priced: bool) -> float:
        """Bring the dual point to where the freed coordinates would gain nothing."""
        loss, parts, survey = self.loss, self.parts, Survey.total([one.survey for one in heard])
        if not survey.unsettled:
            return survey.penalty_gap + survey.loss_gap(loss, image)
        bends = loss.curvature(image) if isinstance(loss, DualLoss) else loss.smoothness
        curvatures, aside = np.broadcast_to(bends, image.shape), 0.0
        for _ in range(MOST_HEARINGS):
            freed = Freed(parts, [one.freed for one in heard], sum(one.entries for one in heard))
            if not (priced or freed.is_small):
                break
            step, change = freed.newton_step(slopes, curvatures)
            if not self.coordinatewise:
                return max(step.gain + step.flat_gain, survey.bregman_gap)
            # Rows that are all but fitted may brake the step, though they have little to lose.
            if (
                isinstance(loss, Logistic)
                and step.gain < CLOSE * self.yardstick.size
                and (spent := loss.outruns_model(image, change) & (slopes != 0)).any()
            ):
                aside += loss.value_of(image, spent)
                slopes, curvatures = slopes * ~spent, curvatures * ~spent
                continue
            heard = parts.scatter(Witness.testify, slopes + curvatures * change, False, priced)
            if [one.freed for one in heard] == freed.counts:
                survey = Survey.total([one.survey for one in heard])
                smooth = (math.sqrt(step.gain) + math.sqrt(survey.loss_gap(loss, image))) ** 2
                held = sum(one.held_gap for one in heard) + step.flat_gain
                return smooth + survey.penalty_gap + held + aside
        return math.inf

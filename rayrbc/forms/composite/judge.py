"""The judge of composite problems: a candidate's gap, relative, and what to say of it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.forms.composite.centring import Centring
from rayrbc.forms.composite.examiner import DualSurvey, Examiner
from rayrbc.forms.composite.gaps import Gaps
from rayrbc.forms.composite.optimality import Survey
from rayrbc.forms.composite.parts import Parts
from rayrbc.forms.composite.placement import Placement
from rayrbc.forms.composite.separation import no_minimiser, separates_all, separates_some
from rayrbc.forms.yardstick import HEADROOM, MOST_ROUNDING, Yardstick
from rayrbc.pieces.counts import CountLoss
from rayrbc.pieces.losses import Classifier, DualLoss, LogLink, Loss, Saturating, UsersLoss
from rayrbc.pieces.operators.noise import noise_of
from rayrbc.protocol import Judgement

CLOSE = 1e-2  # an error above this is not worth a closer look
CANCELLING = 1e4  # terms this many times as large as their sum deserve a note
# Gaps are relative to the size of the loss. These keep a few placeholders from swelling that size.
SAMPLED = 1000  # targets are looked at, to find their usual deviation
SKEW = 10  # the targets' variance counts as at most so many times that deviation's square
HUGE = 1000  # the mean count counts as at most so many times the lowest decile of the counts
LEAST_SHARE = 1e-4  # the floor that rounding sets for counts is lowered to no less than this share,
FEW_COUNTS = 1e-2  # or to so many counts if that is less
NOISY = 1e-6  # calls that differ by less may only add up in another order, even in float32
IS_NOISY = (
    "The {} is noisy: it gave different answers at the same point, so no answer can count as "
    "solved. Make it repeatable, or set stop.tol=0 and a budget."
)
UNSETTLED = (
    "The judge's Newton steps from this point did not settle, so it cannot tell how much is left "
    "to gain. If the columns are nearly dependent, drop some or set a small l2."
)


def level_of(loss: Loss, value: float, slopes: Vector) -> float:
    """The loss above its least. A user's may hold any constant, so its slopes must tell."""
    if isinstance(loss, DualLoss):
        return abs(value)
    return float(slopes @ slopes) / (2 * loss.smoothness)


def _uneven(slopes: Vector, weights: Vector | None) -> float:
    """The share of the slopes' size that neither a common offset nor a few huge targets explain.

    Else an exact fit of some placeholders would pass for an exact fit of all.
    """
    errors = slopes if weights is None else slopes / np.where(weights > 0, weights, np.inf)
    rest = errors - slopes.mean()
    square = rest @ (rest if weights is None else weights * rest)
    if not square > 1e-28 * (whole := errors @ slopes):
        return 1.0
    distinct = np.unique(errors[:: 1 + len(errors) // SAMPLED])
    # Neighbours in their order lie the usual deviation over their number apart.
    usual = np.median(np.diff(distinct)) * len(distinct) if len(distinct) > 2 else math.inf
    return float(min(square, SKEW * usual**2 * len(errors)) / whole)


def _usual_share(counts: Vector) -> float:
    """The most of their total that is put down to usual counts, and not to a few huge ones."""
    lit = counts[counts > 0]
    return min(1.0, HUGE * float(np.quantile(lit, 0.1) / lit.mean())) if lit.size else 1.0


class Case(NamedTuple):
    """What is known of a candidate before any Newton step."""

    gaps: Gaps
    surveys: list[DualSurvey]  # of each part, at the gradient
    survey: Survey  # their total
    objective: float
    centred_away: float  # the magnitude of the terms that centring took out


@dataclass
class Judge:
    """Judges through the parts. `sizes` are their numbers of coordinates."""

    parts: Parts
    sizes: list[int]
    loss: Loss  # of the centred problem
    centring: Centring
    placement: Placement
    coordinatewise: bool  # the penalty, or else the l1 norm that stands in for its groups
    enough: float = 0.0  # an error that needs no closer look

    def __post_init__(self) -> None:
        origin = self.parts.gather(self.parts.ask(Examiner.origin_image), self.loss.offset)
        slopes = self.loss.gradient(origin)
        self.origin, self.origin_value = origin, self.loss.value(origin)
        is_ours = type(self.loss).__module__.startswith("rayrbc.")
        is_users = isinstance(self.loss, UsersLoss) or not is_ours
        self._users_start = origin.copy() if is_users else None  # a run goes on in `origin`
        floor = self.loss.resolution if isinstance(self.loss, CountLoss | LogLink) else 0.0
        size = max(level_of(self.loss, self.origin_value, slopes), floor) or 1.0
        uneven = _uneven(slopes, self.loss.row_weights if self.loss.rows_a_sample == 1 else None)
        spread, self._usual_size = size * uneven, size
        if isinstance(self.loss, CountLoss | LogLink):
            share = _usual_share(self.loss.targets)
            spread = min(spread, size * share)
            floor = max(floor * share, min(floor * LEAST_SHARE, FEW_COUNTS))
            self._usual_size *= share
        self.yardstick = Yardstick(size, spread, floor)
        self.parts.ask(Examiner.set_scale, size)

    @property
    def has_duals(self) -> bool:
        """Whether the loss and the penalty are known well enough for a duality gap."""
        return self.coordinatewise and isinstance(self.loss, DualLoss)

    def stationarity(self, survey: Survey, magnitude: float = 0.0) -> tuple[float, float]:
        """The Bregman gap that rounding does not explain, and its relative root."""
        rounding = survey.unsettled * self.yardstick.rounding(survey.magnitude + magnitude)
        gap = max(survey.bregman_gap - rounding, 0.0)
        return gap, math.sqrt(gap / self.yardstick.size)

    def __call__(self, x: Vector) -> Judgement:
        """Judge a point in the user's variables."""
        received = self.parts.deal(Examiner.receive, self.centring.inward(x), self.sizes)
        image = self.parts.gather([own for own, _ in received], self.loss.offset)
        with np.errstate(all="ignore"):
            if not (case := self._case(x, image)):
                return Judgement(math.inf)
            noise, piece = max(self._noises(case.gaps), default=(0.0, ""))
            if noise > NOISY:
                return Judgement(math.inf, {"noise": noise}, notes=[IS_NOISY.format(piece)])
            judgement = self._with_duals(case) if self.has_duals else self._without_duals(case)
            judgement = replace(judgement, error=max(judgement.error, noise))
        if not (worst := max(violation for _, violation in received)).largest:
            return judgement
        distance = math.sqrt(sum(one.cost for _, one in received) / self.yardstick.size)
        figures = judgement.figures | {"bound_violation": float(worst.largest)}
        figures["violated_at"] = self.placement.name(worst.where)
        return Judgement(max(judgement.error, distance), figures)

    def _case(self, x: Vector, image: Vector) -> Case | None:
        loss, value, slopes = self.loss, self.loss.value(image), self.loss.gradient(image)
        if not (math.isfinite(value) and np.isfinite(slopes).all() and np.isfinite(x).all()):
            return None
        surveys = self.parts.scatter(Examiner.survey_first, slopes)
        survey, cancelled = (
            Survey.total([one.survey for one in surveys]),
            self.centring.cancelled(x),
        )
        return Case(
            Gaps(self.parts, loss, image, slopes, CLOSE * self.yardstick.size),
            surveys,
            survey,
            level_of(loss, value, slopes) + max(survey.penalty, 0.0),
            cancelled and cancelled * math.sqrt(loss.typical_curvature() * len(image)),
        )

    def _with_duals(self, case: Case) -> Judgement:
        """The objective itself bounds the gap, since no loss or penalty here is below zero."""
        gaps, loss, size = case.gaps, self.loss, self.yardstick.size
        if not case.survey.unsettled:
            gap = min(case.objective, gaps.by_duality(case.survey))
            return self._closer(case, self._judgement(case, gap, "duality_gap"))
        if isinstance(loss, Classifier) and separates_all(self.parts, loss):  # so the infimum is 0
            return Judgement(
                case.objective / size, {"duality_gap": case.objective}, None, [no_minimiser(loss)]
            )
        if (judgement := self._judgement(case, case.objective)).error > self.enough:
            gap = min(case.objective, found := gaps.by_newton(case.surveys))
            judgement = self._closer(case, self._judgement(case, gap))
            if isinstance(loss, Saturating) and separates_some(self.parts, loss, gaps.image):
                size = min(size, max(HEADROOM * (case.objective - gap), self._usual_size))
                return Judgement(gap / size, judgement.figures, notes=[no_minimiser(loss)])
            if math.isinf(found) and judgement.error > self.enough:
                return replace(judgement, notes=[*self._cancelling(case), UNSETTLED])
        return replace(judgement, notes=self._cancelling(case))

    def _closer(self, case: Case, judgement: Judgement) -> Judgement:
        """A duality gap is of first order in the gradient's error, and a Newton step of second."""
        if not (case.survey.priced and self.enough < judgement.error <= CLOSE):
            return judgement
        if isinstance(self.loss, CountLoss):  # near zero, its curvature says little
            return judgement
        surveys = self.parts.scatter(Examiner.survey_without_prices, case.gaps.slopes)
        gap = case.gaps.by_newton(surveys, only_directly=True)
        unpriced = case._replace(survey=Survey.total([one.survey for one in surveys]))
        return min(judgement, self._judgement(unpriced, gap), key=lambda one: one.error)

    def _without_duals(self, case: Case) -> Judgement:
        """The loss or the penalty is known only by calls, so the point must be stationary too."""
        gap = case.gaps.by_newton(case.surveys)
        if not self.coordinatewise:
            gap = max(gap, case.survey.bregman_gap)
        judgement = self._judgement(case, gap)
        error = max(judgement.error, self.stationarity(case.survey, case.centred_away)[1])
        notes = self._cancelling(case) + [UNSETTLED] * math.isinf(gap)
        return replace(judgement, error=error, notes=notes)

    def _noises(self, gaps: Gaps) -> Iterator[tuple[float, str]]:
        """Of the user's pieces. A loss is tried at the start too: noise may shrink with slopes."""
        loss, image = self.loss, gaps.image
        if self._users_start is not None:
            bend = loss.smoothness if loss.smoothness < math.inf else loss.curvature(image).max()
            slope = np.linalg.norm(gaps.slopes) + bend * np.linalg.norm(image)
            yield noise_of(loss.value, image, float(slope)), "loss's value"
            for point in image, self._users_start:
                yield noise_of(loss.gradient, point, bend), "loss's gradient"
        if not self.coordinatewise:
            yield max(self.parts.scatter(Examiner.noise, gaps.slopes)), "proximal map"

    def _judgement(self, case: Case, gap: float, name: str = "estimated_gap") -> Judgement:
        rounding = self.yardstick.rounding(case.survey.magnitude + case.centred_away)
        # Placeholders swell the loss at the start, and with it what that allows for rounding.
        most = MOST_ROUNDING * max(HEADROOM * case.objective, self.yardstick.spread)
        error = self.yardstick.error(gap - min(rounding, most), case.objective)
        return Judgement(math.inf if math.isnan(error) else error, {name: max(float(gap), 0.0)})

    def _cancelling(self, case: Case) -> list[str]:
        """A note if the terms of `Ax` are far larger than their sum."""
        image, smoothness = case.gaps.image, self.loss.typical_curvature()
        usual = math.sqrt(smoothness * (image @ image) + self.yardstick.size)
        if not (ratio := case.survey.magnitude / usual) > CANCELLING:
            return []
        terms = sorted(chain(*self.parts.ask(Examiner.largest_terms)), reverse=True)[:4]
        named = sorted(where for size, where in terms if size > terms[0][0] / 100)
        names = ", ".join(map(self.placement.name, named))
        return [
            f"The columns of {names} are nearly dependent: their "
            f"terms cancel to 1 part in {ratio:.0e}, so these weights may be fitting the data's "
            "rounding. Drop one of the columns, or set a small l2."
        ]

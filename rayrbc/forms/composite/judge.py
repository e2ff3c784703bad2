"""The judge of linear models: a candidate's gap, relative, and what to say of it.

Coordinates under `l1`, `l2` or a loss for counts, with no bound near but 0, have a duality gap,
which is a proof. For the others, such as an intercept, one Newton step on all of them estimates the
gap (`gaps.py`). It is exact for least squares. Directions that only rounding tells apart do not
count. Where a factor would be dear, conjugate gradients run until only rounding is left of the
gradient. A user's loss takes several steps (`own_loss.py`). With it, or with a map that ties
coordinates, the relative root of the Bregman gap `D_H(T(x), x)` must be within the tolerance too.
`H` does not depend on the method's constants, so short steps cannot pass for convergence.

An exact fit has no objective to go by, so its gap must be below `tol²` times the loss that the
usual spread of the targets makes. The rounding of `x` itself is allowed for, by at most 1e-8 of
that loss or 1e-6 of the objective. There is no verdict if an estimate does not settle, or if huge
rows make columns look dependent: rows some 1e14 times as large as the others, or 1e11 times under
conjugate gradients.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rayrbc.core.arrays import Array, Vector
from rayrbc.forms.composite.active_set import ActiveSet
from rayrbc.forms.composite.centring import Centring
from rayrbc.forms.composite.duals import WITH_DUALS, gap_at, is_ridge, like_samples
from rayrbc.forms.composite.gaps import gap_by_newton
from rayrbc.forms.composite.placeholders import uneven_share, usual_share
from rayrbc.forms.composite.separation import no_minimiser, separates_all, separates_some
from rayrbc.forms.gap_scale import HEADROOM, MOST_ROUNDING, GapScale
from rayrbc.linalg.sharded import each, gather, whole
from rayrbc.pieces.counts import CountLoss
from rayrbc.pieces.losses import Classifier, DualLoss, Hinge, LogLink, Loss, Saturating, UsersLoss
from rayrbc.pieces.operators.noise import noise_of
from rayrbc.pieces.optimality import Optimality
from rayrbc.pieces.regulariser import MappedRegulariser
from rayrbc.protocol import Judgement, Measurement
from rayrbc.solvers.least_squares import EPSILON
from rayrbc.solvers.linear_model import Fit, LinearModel

CLOSE = 1e-2  # an error above this is not worth a closer look
LOOSEST = 1e6  # of a measured error
CANCELLING = 1e4  # terms this many times as large as their sum deserve a note
LEAST_SHARE = 1e-4  # the floor that rounding sets for counts is lowered to no less than this share,
FEW_COUNTS = 1e-2  # or to so many counts if that is less
MOST_HIDDEN = 1e-3  # of the objective, or of the usual targets' spread
NOISY = 1e-6  # calls that differ by less may only add up in another order, even in float32
IS_NOISY = (
    "The {} is noisy: it gave different answers at the same point, so no answer can count as "
    "solved. Make it repeatable, or set stop.tol=0 and a budget."
)
UNSETTLED = (
    "The judge's Newton steps from this point did not settle, so it cannot tell how much is left "
    "to gain, and the answer is not confirmed. Look for placeholders such as 1e20, and for "
    "nearly dependent columns: drop some, or set a small l2."
)
ROUNDED_AWAY = (
    "A few targets are so large that their rounding hides how well their rows are fitted, so the "
    "answer is not confirmed. Look for placeholders such as 1e20, and drop their rows."
)
NO_DUALS = (
    "The hinge loss is judged by a duality gap. That needs the duals y beside x, and l2 above 0 on "
    "every weight but an intercept."
)


class Candidate(NamedTuple):
    """What is known of a point before any Newton step."""

    fit: Fit
    active: ActiveSet  # at the gradient
    objective: float  # above the loss's least
    centred_away: float  # the magnitude of the terms that centring took out


class CompositeJudge:
    """For a centred `model`. An error of `enough` needs no closer look.

    `name` gives what notes call a coordinate.
    """

    def __init__(
        self, model: LinearModel, centring: Centring, enough: float, name: Callable[[int], str]
    ) -> None:
        self.model, self.centring, self.enough, self.name = model, centring, enough, name
        self.has_duals = model.has_terms and model.loss_is(DualLoss)  # and so a duality gap
        size, floor, share = model.size, model.floor, 1.0
        if model.loss_is(CountLoss | LogLink):
            share = usual_share(model.loss.targets)
            floor = max(floor * share, min(floor * LEAST_SHARE, FEW_COUNTS))
        self.scale = GapScale(size, size * min(uneven_share(model.at_origin()), share), floor)
        self._usual_size, self._large = size * share, CLOSE * size
        self._hidden = EPSILON**2 * size  # a misfit that is lost in the targets' own rounding

    def measure(self, fit: Fit) -> Measurement:
        """For a review: the error but for the Newton step, or the root of the Bregman gap."""
        with np.errstate(all="ignore"):
            if not math.isfinite(fit.value):
                return Measurement(math.inf, fit.value)
            found, metrics = fit.optimality, {}
            loss_gap, objective = fit.loss_gap(found.share), fit.level + max(found.penalty, 0.0)
        gap, root = self._stationarity(found)
        if found.priced < self.model.matrix.shape[1]:
            metrics["bregman_gap"] = found.bregman_gap
        if found.priced:
            metrics["duality_gap"] = found.penalty_gap + loss_gap
            gap += metrics["duality_gap"]
        # Under a faint penalty the bound can leap, which must not read as divergence.
        error = min(self.scale.error(gap, objective), LOOSEST * max(objective / self.scale.size, 1))
        if self.has_duals and (misfit := self.scale.error(objective, 0.0)) < CLOSE:
            error = min(error, misfit)  # no objective is below zero
        return Measurement(float(np.maximum(root, error)), fit.value + found.penalty, metrics)

    def measure_with_duals(self, fit: Fit, y: Array) -> Measurement:
        """For a review of a method that has duals of its own."""
        gap, objective = gap_at(fit, y)
        error = min(self.scale.error(gap, objective), 1.0)  # its first rounds may leap
        return Measurement(error, objective, {"duality_gap": gap})

    def __call__(self, x: Vector, y: Vector | None = None) -> Judgement:
        """Judge a point in the user's variables. Any duals `y` give a bound, so they may help."""
        model, by_duals = self.model, Judgement(math.inf, notes=[NO_DUALS])
        if y is not None and model.loss_type in WITH_DUALS and model.has_terms:
            by_duals = (
                self._by_duals(x, y) if is_ridge(model.penalty.terms, self.centring) else by_duals
            )
        if model.loss_is(Hinge) or by_duals.error <= self.enough:
            return by_duals
        return min(self._by_slopes(x), by_duals, key=lambda one: one.error)

    def _by_duals(self, x: Vector, y: Vector) -> Judgement:
        with np.errstate(all="ignore"):
            fit = Fit(self.model, self.centring.inward(x))
            gap, objective = gap_at(fit, like_samples(self.model, y))
        if not math.isfinite(gap + objective) or self._is_rounded_away(objective):
            return Judgement(math.inf)
        return Judgement(self.scale.error(gap, objective), {"duality_gap": gap})

    def _is_rounded_away(self, objective: float) -> bool:
        return self._hidden > MOST_HIDDEN * max(objective, self.scale.spread)

    def _by_slopes(self, x: Vector) -> Judgement:
        """By the nearest point within the bounds."""
        given = self.model.matrix.like_x(self.centring.inward(x))
        fit = Fit(self.model, self.model.penalty.clipped(given))
        with np.errstate(all="ignore"):
            if not (np.isfinite(x).all() and math.isfinite(fit.value + abs(fit.slopes).sum())):
                return Judgement(math.inf)
            noise, piece = max(self._noises(fit), default=(0.0, ""))
            if noise > NOISY:
                return Judgement(math.inf, {"noise": noise}, notes=[IS_NOISY.format(piece)])
            case = self._candidate(fit, x)
            if self._is_rounded_away(case.objective):
                return Judgement(math.inf, notes=[ROUNDED_AWAY], advice=ROUNDED_AWAY)
            judgement = self._with_duals(case) if self.has_duals else self._without_duals(case)
        if not (outside := abs(given - fit.x)).any():
            return replace(judgement, error=max(judgement.error, noise))
        distance = math.sqrt(self.model.penalty.metric @ outside**2 / 2 / self.scale.size)
        at = int((outside := whole(outside)).argmax())
        figures = judgement.figures | {"bound_violation": float(outside[at])}
        figures["violated_at"] = self.name(at)
        return Judgement(max(judgement.error, noise, distance), figures)

    def _candidate(self, fit: Fit, x: Vector) -> Candidate:
        model, active = self.model, ActiveSet(fit, self.model.penalty, fit.gradient)
        cancelled = self.centring.cancelled(x)
        away = cancelled and cancelled * math.sqrt(model.typical_curvature * model.matrix.shape[0])
        return Candidate(fit, active, fit.level + max(active.optimality.penalty, 0.0), away)

    def _with_duals(self, case: Candidate) -> Judgement:
        """The objective itself bounds the gap, since no loss or penalty here is below zero."""
        model, (fit, active, objective, _), size = self.model, case, self.scale.size
        if not (found := active.optimality).unsettled:
            # A negative gap shows how much rounding may hide.
            gap = min(objective, abs(found.penalty_gap + fit.loss_gap(found.share)))
            return self._closer(case, self._judgement(case, gap, "duality_gap"))
        if model.loss_is(Classifier) and separates_all(fit):  # so the infimum is 0
            notes = [no_minimiser(model)]
            return Judgement(objective / size, {"duality_gap": objective}, notes=notes)
        if (judgement := self._judgement(case, objective)).error > self.enough:
            gap = min(objective, estimate := gap_by_newton(active, self._large))
            judgement = self._closer(case, self._judgement(case, gap))
            if model.loss_is(Saturating) and separates_some(fit):
                size = min(size, max(HEADROOM * (objective - gap), self._usual_size))
                return Judgement(gap / size, judgement.figures, notes=[no_minimiser(model)])
            if math.isinf(estimate) and judgement.error > self.enough:
                notes = [*self._cancelling(case), UNSETTLED]
                return replace(judgement, notes=notes, advice=UNSETTLED)
        return replace(judgement, notes=self._cancelling(case))

    def _closer(self, case: Candidate, judgement: Judgement) -> Judgement:
        """A duality gap is of first order in the gradient's error, and a Newton step of second."""
        if not (case.active.optimality.priced and self.enough < judgement.error <= CLOSE):
            return judgement
        if self.model.loss_is(CountLoss):  # near zero, its curvature says little
            return judgement
        unpriced = ActiveSet(case.fit, self.model.penalty.priced(math.inf), case.fit.gradient)
        gap = gap_by_newton(unpriced, self._large, only_directly=True)
        closer = self._judgement(case._replace(active=unpriced), gap)
        return min(judgement, closer, key=lambda one: one.error)

    def _without_duals(self, case: Candidate) -> Judgement:
        """The loss or the penalty is known only by calls, so the point must be stationary too."""
        gap, found = gap_by_newton(case.active, self._large), case.active.optimality
        judgement = self._judgement(
            case, gap if self.model.has_terms else max(gap, found.bregman_gap)
        )
        error = max(judgement.error, self._stationarity(found, case.centred_away)[1])
        notes = self._cancelling(case) + [UNSETTLED] * math.isinf(gap)
        return replace(judgement, error=error, notes=notes)

    def _stationarity(self, found: Optimality, magnitude: float = 0.0) -> tuple[float, float]:
        """The Bregman gap that rounding does not explain, and its relative root."""
        rounding = found.unsettled * self.scale.rounding(found.magnitude + magnitude)
        gap = max(found.bregman_gap - rounding, 0.0)
        return gap, math.sqrt(gap / self.scale.size)

    def _judgement(self, case: Candidate, gap: float, name: str = "estimated_gap") -> Judgement:
        rounding = self.scale.rounding(case.active.optimality.magnitude + case.centred_away)
        # Placeholders swell the loss at the start, and with it what that allows for rounding.
        most = MOST_ROUNDING * max(HEADROOM * case.objective, self.scale.spread)
        error = self.scale.error(gap - min(rounding, most), case.objective)
        return Judgement(math.inf if math.isnan(error) else error, {name: max(float(gap), 0.0)})

    def _noises(self, fit: Fit) -> list[tuple[float, str]]:
        """Of the user's pieces."""
        model, found = self.model, []
        if model.loss_is(UsersLoss) or not model.loss_type.__module__.startswith("rayrbc."):
            found += gather(each(_noise_of_loss, model.loss, fit.z, model.at_origin().z))
        if not model.has_terms:
            found += gather(each(_noise_of_maps, model.penalty, fit.x, fit.gradient))
        return found

    def _cancelling(self, case: Candidate) -> list[str]:
        """A note if the terms of `Ax` are far larger than their sum."""
        model, fit = self.model, case.fit
        usual = math.sqrt(model.typical_curvature * (fit.z @ fit.z) + self.scale.size)
        if not (ratio := case.active.optimality.magnitude / usual) > CANCELLING:
            return []
        sizes = whole(abs(fit.x) * np.sqrt(model.penalty.metric))
        named = sorted(
            at for at in np.argsort(sizes)[-4:].tolist() if sizes[at] > sizes.max() / 100
        )
        return [
            f"The columns of {', '.join(map(self.name, named))} are nearly dependent: their "
            f"terms cancel to 1 part in {ratio:.0e}, so these weights may be fitting the data's "
            "rounding. Drop one of the columns, or set a small l2."
        ]


def _noise_of_loss(loss: Loss, z: Vector, start: Vector) -> tuple[float, str]:
    """The gradient is tried at the start too, since noise may shrink with the slopes."""
    bend = loss.smoothness if loss.smoothness < math.inf else loss.curvature(z).max()
    slope = float(np.linalg.norm(loss.gradient(z)) + bend * np.linalg.norm(z))
    of_gradient = max(noise_of(loss.gradient, point, bend) for point in (z, start))
    return max((noise_of(loss.value, z, slope), "loss's value"), (of_gradient, "loss's gradient"))


def _noise_of_maps(penalty: MappedRegulariser, x: Vector, gradient: Vector) -> tuple[Any, str]:
    """At the candidate's next step."""
    worst = 0.0
    for span, prox in penalty.maps:
        step = 1 / float(penalty.metric[span].max())
        ahead = x[span] - step * gradient[span]
        worst = max(worst, noise_of(partial(penalty.proximal, prox, step=step), ahead, 1.0))
    return worst, "proximal map"

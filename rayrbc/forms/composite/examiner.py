"""What a part of the problem tells the judge about a candidate."""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rayrbc.core.arrays import Indices, Matrix, Vector
from rayrbc.forms.composite.optimality import Gauge, Survey
from rayrbc.forms.composite.part import EMPTY, Part
from rayrbc.linalg.elementary import shrunk_slope_of
from rayrbc.linalg.quadratic import EPSILON, Coordinates
from rayrbc.linalg.storage import stored_part
from rayrbc.pieces.operators.noise import noise_of


class BoundViolation(NamedTuple):
    """How far a candidate lies outside its bounds."""

    largest: float = 0.0
    where: int = 0
    cost: float = 0.0  # the squared distance, in the loss's unit


class DualSurvey(NamedTuple):
    """A survey at one dual point, and the coordinates that it leaves to a Newton step."""

    survey: Survey
    active: int = 0
    entries: int = 0  # of their columns
    held_gap: float = 0.0  # what the others without a price gain by going to their bound or kink


@dataclass
class Candidate:
    """A point, and the coordinates of it that the judge's Newton step moves."""

    x: Vector
    gauge: Gauge
    active: Indices = field(default_factory=lambda: np.empty(0, np.int64))
    pulls: Vector = field(default_factory=lambda: np.empty(0))  # the penalty's slopes on them


class Examiner(Part):
    """Holds one candidate at a time. Only `survey_again` keeps the active set, and adds to it."""

    _held: Candidate

    def receive(self, x: Vector) -> tuple[Vector, BoundViolation]:
        """Take the nearest point within the bounds as the candidate, and return its image."""
        inside = np.clip(x, stored_part(self.terms.lower), stored_part(self.terms.upper))
        self._held, violation = Candidate(inside, self.gauge), BoundViolation()
        if not np.array_equal(x, inside):
            at = int((outside := np.abs(x - inside)).argmax())
            violation = BoundViolation(
                outside[at], self.span.start + at, self.metric @ outside**2 / 2
            )
        return self.apply(self.device.put(inside)), violation

    def survey_first(self, slopes: Vector) -> DualSurvey:
        """At the gradient. Resting coordinates wait for a better dual point to become active."""
        return self._survey(slopes, wakes=False)

    def survey_without_prices(self, slopes: Vector) -> DualSurvey:
        self._held = Candidate(self._held.x, self.gauge_at(math.inf))
        return self._survey(slopes, wakes=False)

    def survey_again(self, dual: Vector) -> DualSurvey:
        return self._survey(dual, wakes=True)

    def _survey(self, dual: Vector, wakes: bool) -> DualSurvey:
        held, gradient, held_gap = self._held, self.adjoint(dual), 0.0
        if not self.has_numbers:
            survey = self.survey_at(held.x, gradient)
            survey = survey._replace(bregman_gap=self._activate_blocks(gradient, wakes))
        elif (survey := held.gauge.survey(held.x, gradient)).unsettled:
            held_gap = self._activate(held.gauge, gradient, wakes)
        return DualSurvey(survey, len(held.active), self._entries(held.active), held_gap)

    def _entries(self, which: Indices) -> int:
        """Of these columns in a Newton step, which fills in all the rows of a sample."""
        return self.columns.lengths(which) * self.loss.rows_a_sample

    def _activate(self, gauge: Gauge, gradient: Vector, wakes: bool) -> float:
        """Activate those that no bound or kink holds, and return what the others would gain."""
        open_ = gauge.unpriced(self._held.x) & (gauge.scores > 0)
        open_[self._held.active] = False
        which = np.flatnonzero(open_)
        x, slope, metric = self._held.x[which], gradient[which], self.metric[which]
        l1, l2, lower, upper = (term[which] for term in gauge.terms)
        pull = metric * x - slope
        # Beside `x`, the move may be lost in rounding, though others could follow it a long way.
        move = -(shrunk_slope_of(slope, metric * x, l1) + l2 * x) / (metric + l2)
        at_kink = (np.abs(pull) <= l1) & (l1 > 0)
        held = (move <= lower - x) | (move >= upper - x) | at_kink
        target = np.clip(np.where(at_kink, 0.0, x + move), lower, upper)
        free = ~held if wakes else ~held & (gauge.scores[which] == np.inf)
        signs = np.sign(target)
        self._held.active = np.append(self._held.active, which[free])
        self._held.pulls = np.append(self._held.pulls, (l1 * signs + l2 * x)[free])
        gains = (slope + l2 * (x + target) / 2) * (x - target) + l1 * (np.abs(x) - np.abs(target))
        return float(gains[held].sum() + (l1 * (np.abs(x) - signs * x))[free].sum())

    def _activate_blocks(self, gradient: Vector, wakes: bool) -> float:
        """Read a subgradient off each proximal map. The step that suits one column hides others."""
        x, defects, gap = self._held.x, np.zeros(len(gradient)), 0.0
        for block, span in enumerate(self.spans()):
            metric, here, worst = self.metric[span], x[span], 0.0
            weights = 1 / np.where(metric > EMPTY, metric, metric.max())
            for step in {float(weights.min()), float(weights.max())}:
                ahead = here - step * gradient[span]
                blur = 4 * EPSILON * (np.abs(here) + np.abs(ahead))
                move = here - self.proximal(block, ahead, step)
                idle = np.abs(move - step * gradient[span]) <= blur  # the map did nothing
                defect = np.where(idle, gradient[span], (move - np.clip(move, -blur, blur)) / step)
                if not (gain := float(weights @ defect**2) / 2) <= worst:
                    defects[span], worst = defect, gain
            gap += worst
        joining = defects != 0 if wakes else (x != 0) | (defects != 0)
        joining[self._held.active] = False
        self._held.active = np.append(self._held.active, np.flatnonzero(joining))
        self._held.pulls = np.append(self._held.pulls, (defects - gradient)[joining])
        return gap

    def noise(self, slopes: Vector) -> float:
        """Of the proximal maps, at the candidate's next step."""
        gradient, worst = self.adjoint(slopes), 0.0
        for block, span in enumerate(self.spans()):
            step = 1 / float(self.metric[span].max())
            ahead = self._held.x[span] - step * gradient[span]
            worst = max(worst, noise_of(partial(self.proximal, block, step=step), ahead, 1.0))
        return worst

    def active_coordinates(self) -> Coordinates:
        which = self._held.active
        l2, coarseness = self.terms.l2[which], self.coarseness(which)
        return Coordinates(self._held.x[which], self._held.pulls, l2, coarseness)

    def active_columns(self) -> Matrix:
        return self.columns.select(self._held.active)

    def active_diagonal(self, curvatures: Vector) -> Vector:
        return self.columns.weighted_squares(curvatures)[self._held.active]

    def active_image(self, move: Vector) -> Vector:
        whole = np.zeros(len(self._held.x))
        whole[self._held.active] = move
        return self.apply(self.device.put(whole))

    def active_adjoint(self, u: Vector) -> Vector:
        return self.adjoint(u)[self._held.active]

    def largest_terms(self) -> list[tuple[float, int]]:
        """The magnitudes of a few terms of `Ax`, with their coordinates."""
        sizes = np.abs(self._held.x) * np.sqrt(self.metric)
        return [(float(sizes[at]), self.span.start + int(at)) for at in np.argsort(sizes)[-4:]]

    def unbounded_image(self) -> Vector:
        """Of the coordinates that could go on growing at no cost."""
        return self.apply(self.device.put(self._held.x * self._unbounded()))

    def activate_the_unbounded(self) -> tuple[int, int]:
        """Make them the active set, and count them and their entries."""
        which = np.flatnonzero(self._unbounded())
        self._held = Candidate(self._held.x, self.gauge, which, np.zeros(len(which)))
        return len(which), self._entries(which)

    def _unbounded(self) -> Any:
        x, (l1, l2, lower, upper) = self._held.x, self.terms
        endless = np.where(x > 0, upper == np.inf, lower == -np.inf)
        return endless & (x != 0) & (l1 == 0) & (l2 == 0)

"""What a part of the problem tells the judge about a candidate."""

import math
from typing import NamedTuple

import numpy as np

from rayrbc.core.arrays import Indices, Matrix, Vector
from rayrbc.forms.composite.optimality import Gauge, Survey
from rayrbc.forms.composite.part import Part
from rayrbc.linalg.quadratic import EPSILON, Coordinates


class Trespass(NamedTuple):
    """How far a candidate lies outside its bounds."""

    largest: float = 0.0
    where: int = 0
    cost: float = 0.0  # the squared distance, in the loss's unit


class Testimony(NamedTuple):
    """A survey at one dual point, and the coordinates that it leaves to a Newton step."""

    survey: Survey
    freed: int = 0
    entries: int = 0  # of their columns
    held_gap: float = 0.0  # what the others without a price gain by going to their bound or kink


class Witness(Part):
    """Holds one candidate at a time. A coordinate once freed stays so until the next hearing."""

    def receive(self, x: Vector) -> tuple[Vector, Trespass]:
        """Take the nearest point within the bounds as the candidate, and return its image."""
        self._candidate = np.minimum(np.maximum(x, self.terms.lower), self.terms.upper)
        trespass = Trespass()
        if not np.array_equal(x, self._candidate):
            outside = np.abs(x - self._candidate)
            at = int(outside.argmax())
            trespass = Trespass(outside[at], self.span.start + at, self.metric @ outside**2 / 2)
        return self.apply(self.device.put(self._candidate)), trespass

    def testify(self, slopes: Vector, first: bool, priced: bool) -> Testimony:
        """Survey the candidate at the dual point `slopes`, with or without any prices."""
        x, gradient, held_gap = self._candidate, self.adjoint(slopes), 0.0
        if first:
            self._freed: Indices = np.empty(0, np.int64)
            self._pulls = np.empty(0)
        if self.proxes is not None:
            survey = self.survey_at(x, gradient)
            survey = survey._replace(bregman_gap=self._free_blocks(gradient))
        else:
            gauge = self.gauge if priced else Gauge(self.terms, self.anchors, self.metric, math.inf)
            survey = gauge.survey(x, gradient)
            if survey.unsettled:
                held_gap = self._free_coordinates(gauge, gradient, first)
        return Testimony(survey, len(self._freed), self.columns.lengths(self._freed), held_gap)

    def _free_coordinates(self, gauge: Gauge, gradient: Vector, first: bool) -> float:
        """Free those that no bound or kink holds. Resting ones wait for a better dual point."""
        open_ = gauge.unpriced(self._candidate) & (gauge.scores > 0)
        open_[self._freed] = False
        which = np.flatnonzero(open_)
        x, slope, metric = self._candidate[which], gradient[which], self.metric[which]
        l1, l2, lower, upper = (term[which] for term in self.terms)
        pull = metric * x - slope
        # Beside `x`, the move may be lost in rounding, though others could follow it a long way.
        move = -(slope + l2 * x + np.clip(pull, -l1, l1)) / (metric + l2)
        at_kink = (np.abs(pull) <= l1) & (l1 > 0)
        held = (move <= lower - x) | (move >= upper - x) | at_kink
        target = np.clip(np.where(at_kink, 0.0, x + move), lower, upper)
        free = ~held & (gauge.scores[which] == np.inf) if first else ~held
        signs = np.sign(target)
        self._freed = np.append(self._freed, which[free])
        self._pulls = np.append(self._pulls, (l1 * signs + l2 * x)[free])
        gains = (slope + l2 * (x + target) / 2) * (x - target) + l1 * (np.abs(x) - np.abs(target))
        return float(gains[held].sum() + (l1 * (np.abs(x) - signs * x))[free].sum())

    def _free_blocks(self, gradient: Vector) -> float:
        """Read a subgradient off each proximal map. The step that suits one column hides others."""
        x, defects, gap = self._candidate, np.zeros(len(gradient)), 0.0
        for block, span in enumerate(self.spans()):
            metric, here, worst = self.metric[span], x[span], 0.0
            weights = 1 / np.where(metric > 1e-190, metric, metric.max())
            for step in {float(weights.min()), float(weights.max())}:
                ahead = here - step * gradient[span]
                blur = 4 * EPSILON * (np.abs(here) + np.abs(ahead))
                move = here - self.proximal(block, ahead, step)
                idle = np.abs(move - step * gradient[span]) <= blur  # the map did nothing
                defect = np.where(idle, gradient[span], (move - np.clip(move, -blur, blur)) / step)
                if not (gain := float(weights @ defect**2) / 2) <= worst:
                    defects[span], worst = defect, gain
            gap += worst
        self._freed = np.flatnonzero((x != 0) | (defects != 0))
        self._pulls = (defects - gradient)[self._freed]
        return gap

    def freed_coordinates(self) -> Coordinates:
        which = self._freed
        l2, coarseness = self.terms.l2[which], self.coarseness(which)
        return Coordinates(self._candidate[which], self._pulls, l2, coarseness)

    def freed_columns(self) -> Matrix:
        return self.columns.select(self._freed)

    def freed_diagonal(self, curvatures: Vector) -> Vector:
        return self.columns.weighted_squares(curvatures)[self._freed]

    def freed_image(self, move: Vector) -> Vector:
        whole = np.zeros(len(self._candidate))
        whole[self._freed] = move
        return self.apply(self.device.put(whole))

    def freed_adjoint(self, u: Vector) -> Vector:
        return self.adjoint(u)[self._freed]

    def free_the_unbounded(self) -> tuple[int, int]:
        """Free those that could go on growing at no cost, and count them and their entries."""
        x, (l1, l2, lower, upper) = self._candidate, self.terms
        endless = np.where(x > 0, upper == np.inf, lower == -np.inf)
        self._freed = np.flatnonzero(endless & (x != 0) & (l1 == 0) & (l2 == 0))
        self._pulls = np.zeros(len(self._freed))
        return len(self._freed), self.columns.lengths(self._freed)

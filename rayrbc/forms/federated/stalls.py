"""Telling a run that gets nowhere from one that is merely slow, and saying why."""

import math
from dataclasses import replace

import numpy as np
from numpy.linalg import norm

from rayrbc.core.arrays import Array, Vector, namespace
from rayrbc.forms.federated.monitor import Monitor, Totals
from rayrbc.pieces.operators.noise import NOISY
from rayrbc.protocol import Measurement
from rayrbc.solvers.stalls import StallWatch

PATIENCE = 32  # reviews without a gain, at least
GAIN = 0.999  # of the lowest residual, below which it has gained
TRAVEL = 0.25  # the share of its path that a travelling point gets ahead
INDISTINCT = 1e-13  # a relative change that may be rounding
FLOOR, COARSE_FLOOR = 1e-10, 1e-3  # residuals that rounding can explain, in 64 bits and in 32
RUNAWAY, DRIFT_AWAY = 1e6, 1e2  # growth of the residual: at any time, and after a long wait
UPHILL = -0.5  # the cosine between a move and the operator's change

WRONG_SLOPE = (
    "The pooled operator falls where x rises, so it is not monotone, and the steps lead away from "
    "its zero. Check its sign: a client returns the gradient of a loss to minimise, and a player "
    "who maximises has the negative gradient."
)
COARSE = (
    "A client computes in float32, whose rounding hides what is left of the residual. Compute in "
    "float64, or raise stop.tol above this residual."
)
UNEVEN = (
    "The columns differ widely in size or lie far from zero, so one step cannot suit them all. "
    "Use the default method or acfeddr with its automatic steps, or standardise the columns; and "
    "look for placeholders such as 1e9 among their values."
)
AT_THE_FLOOR = "Rounding hides what is left of the residual. Raise stop.tol above it."


class Headway:
    """A run is stalled only if it has stopped gaining and the cause is known."""

    def __init__(self, monitor: Monitor) -> None:
        self.monitor, self.tol = monitor, monitor.tol
        self.watch, self.refusals = StallWatch(PATIENCE, gain=GAIN), StallWatch(PATIENCE)
        self.first: tuple[Vector, Vector, float] | None = None
        self.is_stuck = self.is_refused = self.slopes_wrongly = False
        self.advice, self.has_stalled = "", False  # by the method, and in the last review

    def begin_at(self, totals: Totals, residual: float) -> None:
        """Only the first call counts."""
        if self.first is None:
            self.first = totals.point, totals.value, residual
            self.anchor, self.last, self.path = totals.point, totals.point, 0.0

    def note_refusal(self, error: float) -> None:
        self.is_refused = self.refusals.is_stalled(error)

    def reviewed(self, found: Measurement, totals: Totals) -> Measurement:
        """With a verdict if the run cannot go on."""
        assert self.first
        start, first_value, first_residual = self.first
        x, value, _, values = totals
        if norm(move := x - start) > math.sqrt(INDISTINCT) * norm(x):
            change = value - first_value
            self.slopes_wrongly = bool(move @ change < UPHILL * norm(move) * norm(change))
        self.is_stuck, self.advice = self._has_stopped(found, x), found.advice
        most = DRIFT_AWAY if self.watch.looks > 4 * PATIENCE else RUNAWAY
        growth = found.residual / max(first_residual, 1.0)
        has_grown = self.watch.looks_without_gain and growth > most
        if self.is_stuck and (error := self.monitor.closer_error(x)) <= self.tol:
            return replace(found, residual=error, verdict=None, advice="")

        cause = found.advice if found.verdict == "stalled" else ""
        if self.slopes_wrongly and has_grown:
            cause = WRONG_SLOPE
        elif self.is_stuck and found.residual > self.tol:
            cause = self._cause(x, value, values) or cause
        if self.monitor.has_uneven_columns and (cause or self.is_refused):
            cause = UNEVEN
        is_idle = cause or self.is_refused or self.is_stuck
        if self.tol and is_idle and self.monitor.is_noisy_at(x):
            cause = COARSE if self.monitor.is_coarse_at(x) else NOISY
        self.has_stalled = bool(cause)
        return replace(found, verdict="stalled" if cause else found.verdict, advice=cause)

    def hindrances(self) -> list[str]:
        """What may have kept a run from its tolerance, if it ends without a verdict."""
        uneven, wrong = self.monitor.has_uneven_columns, self.slopes_wrongly
        cause = UNEVEN if uneven else WRONG_SLOPE if wrong else self.advice
        return [cause] if cause and not self.has_stalled else []

    def _has_stopped(self, found: Measurement, x: Vector) -> bool:
        """Neither residual nor objective falls, and the point does not steadily get ahead."""
        self.path, self.last = self.path + float(norm(x - self.last)), x
        has_stopped = self.watch.is_stalled(found.residual, found.objective)
        if has_stopped:
            self.watch.last_gain = self.watch.looks  # so the next look is twice as late
            travel = float(norm(x - self.anchor))
            has_stopped = travel <= max(TRAVEL * self.path, INDISTINCT * float(norm(x)))
        if not self.watch.looks_without_gain:
            self.anchor, self.path = x, 0.0
        return has_stopped

    def _cause(self, x: Vector, value: Vector, values: Array) -> str:
        lowest, largest = self.watch.lowest, float(namespace(values).max(abs(values)))
        if self.slopes_wrongly and lowest > FLOOR:
            return WRONG_SLOPE
        if np.abs(value).max() < INDISTINCT * largest or lowest < FLOOR:
            return AT_THE_FLOOR
        return COARSE if lowest < COARSE_FLOOR and self.monitor.is_coarse_at(x) else ""

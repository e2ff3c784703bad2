"""The server's reviews: from the clients' values to a residual that says when to ask the judge."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from rayrbc.core.arrays import Array, Vector
from rayrbc.core.errors import InputError
from rayrbc.forms.composite.centring import Centring
from rayrbc.forms.federated.calls import ClientCalls
from rayrbc.forms.federated.clients import ClientGroup
from rayrbc.forms.federated.federation import Federation
from rayrbc.forms.federated.operator_judge import OperatorJudge
from rayrbc.pieces.prox import Prox
from rayrbc.protocol import Judgement, Measurement

SOLVED_AT_THE_START = 1e-14  # a residual, relative to its terms
LEAST_RADIAL = 1e-6  # the share of a warm start's size that counts in its terms, at least


class Totals(NamedTuple):
    """What all clients have said of a point."""

    point: Vector
    value: Vector  # of the pooled operator
    objective: float  # whose gradient that is, or NaN
    values: Array  # each `G_i` there, on the server's device


class Monitor(ABC):
    """A `point` is in the method's variables, which `centring` has made of the user's `x`."""

    centring, reference, has_uneven_columns = Centring(), 1.0, False

    def __init__(self, federation: Federation, calls: ClientCalls, tol: float) -> None:
        self.federation, self.calls, self.tol = federation, calls, tol

    @abstractmethod
    def calibrate(self, warm: Vector | None) -> tuple[Vector, Vector]:
        """Set the reference. Return the method's start, and the clients' Lipschitz constants."""

    @abstractmethod
    def measure(self, totals: Totals) -> Measurement: ...

    def totals(self, point: Array) -> Totals:
        """From a point on the server's device, they come to the host together."""
        federation = self.federation
        point = point.copy() if isinstance(point, np.ndarray) else point  # replies may move it
        values, objectives = self.calls.ask(ClientGroup.totals, point)
        pooled = map(federation.pooled, (values, objectives))
        point, value, objective = federation.fetched(point, *pooled)
        return Totals(point, value, objective.item(), values)

    @abstractmethod
    def judge(self, x: Vector) -> Judgement: ...

    @abstractmethod
    def answer(self, point: Vector, start: Vector) -> Vector:
        """The user's `x`."""

    def shifts(self) -> tuple[Vector, int]:
        """The multiples of one column that the others, and last the targets, have lost."""
        centring = self.centring
        shifts = np.zeros(self.federation.dimension // centring.classes + 1)
        shifts[centring.moved], shifts[-1] = centring.centres, centring.level
        return shifts / (centring.constant or 1.0), centring.intercept

    def extras(self) -> dict[str, float]:
        """More columns for the history, at the last measurement."""
        return {}

    def stationarity(self, found: Measurement) -> float:
        """Of the last measurement: a residual that is of first order in the point's error."""
        return found.residual

    def closer_error(self, point: Vector) -> float:
        """The judge's, if the measure may have a floor that the judge has not."""
        return math.inf

    def better_point(self, point: Vector, widest: float) -> tuple[Vector | None, list[int]]:
        """One that Newton steps find, and for each round its Hessian's width, or 0 for a product.

        A Hessian is no wider than `widest` and one more for each of these rounds so far.
        """
        return None, []

    def is_coarse_at(self, point: Vector) -> bool:
        """Whether a client computes in float32."""
        return False

    def is_noisy_at(self, point: Vector) -> bool:
        return False

    def _probed(self, points: list[Vector], prox: Prox | None) -> tuple[Vector, Vector, Vector]:
        """The first point where all clients are defined, with each `‖G_i x‖` and constant."""
        for x in points:
            norms, constants = self.calls.ask(ClientGroup.sizes, x, prox)
            if (finite := np.isfinite(norms + constants)).all():
                return x, norms, constants if constants.any() else np.ones_like(constants)
        raise InputError(
            f"Client {finite.argmin()}'s operator is not finite at the start. Give a start at "
            "which it is, or constraints that keep x there."
        )


class OperatorMonitor(Monitor):
    """Goes by the residual of a forward-backward step, which without `T` is the pooled operator."""

    def __init__(self, federation: Federation, calls: ClientCalls, tol: float) -> None:
        super().__init__(federation, calls, tol)
        self._judge = OperatorJudge(federation, calls)
        self._zero_solves: bool | None = None

    def calibrate(self, warm: Vector | None) -> tuple[Vector, Vector]:
        """By the start's residual, or the size of its terms if it may be a solution already."""
        federation, zero = self.federation, np.zeros(self.federation.dimension)
        cold = [federation.proximal(zero, 1.0), federation.proximal(zero + 1)]
        x, norms, constants = self._probed(cold if warm is None else [warm], federation.prox)
        self.step = 1 / float(federation.pooled(constants))
        residual = self.measure(self.totals(x)).residual
        counted = 1.0 if warm is None else max(self._judge.findings(x).radial, LEAST_RADIAL)
        terms = federation.pooled(norms) + counted * np.linalg.norm(x) / self.step
        may_solve = warm is not None or residual <= SOLVED_AT_THE_START * terms
        self.reference = float(terms if may_solve else residual) or 1.0
        return x, constants

    def measure(self, totals: Totals) -> Measurement:
        federation, (point, value, objective, _) = self.federation, totals
        forward = point - self.step * value
        push = (forward - federation.proximal(forward, self.step)) / self.step
        residual = float(np.linalg.norm(value + push)) / self.reference
        if math.isnan(objective):
            return Measurement(residual)
        return Measurement(residual, objective + federation.prox.value(point.copy()))

    def judge(self, x: Vector) -> Judgement:
        return self._judge(x)

    def answer(self, point: Vector, start: Vector) -> Vector:
        """A solution at zero is approached, but never to a relative accuracy."""
        if 0 < np.abs(point).max() <= self.tol * np.abs(start).max():
            if self._zero_solves is None:
                self._zero_solves = self.judge(np.zeros_like(point)).error == 0
            if self._zero_solves:
                return np.zeros_like(point)
        return point.copy()

    def is_coarse_at(self, point: Vector) -> bool:
        """A client with a slope answers in float32, or misses a move that is too fine for it."""
        points = np.outer([1, 1 + 1e-10, 1 + 1e-4], point)
        here, near, far = self.calls.ask(ClientGroup.values, points).swapaxes(0, 1)
        coarse = (near == here).all(axis=1) | (near.astype(np.float32) == near).all(axis=1)
        return bool(np.any(coarse & (far != here).any(axis=1)))

    def is_noisy_at(self, point: Vector) -> bool:
        return self._judge.is_noisy_at(point, self.tol)

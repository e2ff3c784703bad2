"""The server's reviews: from the clients' totals to a residual that says when to ask the judge."""

import math
from abc import ABC, abstractmethod

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.core.errors import InputError
from rayrbc.forms.federated.calls import ClientCalls
from rayrbc.forms.federated.centring import Centring
from rayrbc.forms.federated.clients import ClientGroup
from rayrbc.forms.federated.federation import Federation, Regression
from rayrbc.forms.federated.linear_clients import LinearClients
from rayrbc.forms.federated.linear_judge import LinearJudge
from rayrbc.forms.federated.operator_judge import OperatorJudge
from rayrbc.linalg.elementary import soft_threshold_of
from rayrbc.pieces.prox import Prox
from rayrbc.protocol import Measurement

SOLVED_AT_THE_START = 1e-14  # a residual, relative to its terms
LEAST_RADIAL = 1e-6  # the share of a warm start's size that counts in its terms, at least
WIDELY_APART = 1e6  # a column's mean square over another's variance


def monitor_of(federation: Federation, calls: ClientCalls, centres: bool) -> "Monitor":
    if federation.regression is None:
        return OperatorMonitor(federation, calls)
    return LinearMonitor(federation, federation.regression, calls, centres)


class Monitor(ABC):
    """A `point` is in the method's variables, and `z` in those of the clients' `totals`."""

    judge: LinearJudge | OperatorJudge
    reference = 1.0
    has_uneven_columns = False

    def __init__(self, federation: Federation, calls: ClientCalls) -> None:
        self.federation, self.calls = federation, calls
        # From the user's variables to the method's, and from those to the ones of `totals`.
        self.centring = self.to_totals = Centring.none(federation.dimension)

    @abstractmethod
    def calibrate(self, warm: Vector | None) -> tuple[Vector, Vector]:
        """Set the reference. Return the method's start, and the clients' Lipschitz constants."""

    @abstractmethod
    def measurement(self, z: Vector, image: Vector, value: float) -> Measurement: ...

    @abstractmethod
    def answer(self, point: Vector, start: Vector, tol: float) -> Vector:
        """The user's `x`."""

    def to_measure(self, point: Vector) -> Vector:
        """The `z` of the answer that this point would give."""
        return self.to_totals.inward(point)

    def extras(self) -> dict[str, float]:
        """More columns for the history, at the last measurement."""
        return {}

    def better_point(self, point: Vector, tol: float) -> Vector | None:
        """One that the judge's own search finds near a point whose residual is small."""
        return None

    def is_coarse_at(self, point: Vector) -> bool:
        """Whether a client computes in float32."""
        return False

    def is_noisy_at(self, point: Vector, tol: float) -> bool:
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

    def _image(self, z: Vector) -> Vector:
        return self.federation.pooled(self.calls.ask(ClientGroup.totals, z)[0])


class OperatorMonitor(Monitor):
    judge: OperatorJudge

    def __init__(self, federation: Federation, calls: ClientCalls) -> None:
        super().__init__(federation, calls)
        self.judge = OperatorJudge(federation, calls)
        self._zero_solves: bool | None = None

    def calibrate(self, warm: Vector | None) -> tuple[Vector, Vector]:
        """By the start's residual, or the size of its terms if it may be a solution already."""
        federation, zero = self.federation, np.zeros(self.federation.dimension)
        cold = [federation.proximal(zero, 1.0), federation.proximal(zero + 1)]
        x, norms, constants = self._probed(cold if warm is None else [warm], federation.prox)
        self.step = 1 / float(federation.pooled(constants))
        residual = np.linalg.norm(self._residual(x, self._image(x)))
        counted = 1.0 if warm is None else max(self.judge.findings(x).radial, LEAST_RADIAL)
        terms = federation.pooled(norms) + counted * np.linalg.norm(x) / self.step
        may_solve = warm is not None or residual <= SOLVED_AT_THE_START * terms
        self.reference = float(terms if may_solve else residual) or 1.0
        return x, constants

    def _residual(self, x: Vector, value: Vector) -> Vector:
        """Of a forward-backward step. Without `T` it is the pooled operator itself."""
        forward = x - self.step * value
        return value + (forward - self.federation.proximal(forward, self.step)) / self.step

    def measurement(self, z: Vector, image: Vector, value: float) -> Measurement:
        objective = None if math.isnan(value) else value + self.federation.prox.value(z.copy())
        residual = np.linalg.norm(self._residual(z, image)) / self.reference
        return Measurement(float(residual), objective)

    def answer(self, point: Vector, start: Vector, tol: float) -> Vector:
        """A solution at zero is approached, but never to a relative accuracy."""
        if 0 < np.abs(point).max() <= tol * np.abs(start).max():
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

    def is_noisy_at(self, point: Vector, tol: float) -> bool:
        return self.judge.is_noisy_at(point, tol)


class LinearMonitor(Monitor):
    judge: LinearJudge

    def __init__(
        self, federation: Federation, terms: Regression, calls: ClientCalls, centres: bool
    ) -> None:
        super().__init__(federation, calls)
        self.judge, self.terms = LinearJudge(federation, terms, calls), terms
        units = self.judge.units
        if centres and units.centring.moves:
            self.centring = units.centring
            calls.ask(LinearClients.work_centred)
        else:
            self.to_totals = units.centring
        squares = units.sizes**2 + units.centring.shifts[:-1] ** 2
        self.has_uneven_columns = not centres and bool(
            squares.max() > WIDELY_APART * units.curvatures.min()
        )

    def calibrate(self, warm: Vector | None) -> tuple[Vector, Vector]:
        x, _, constants = self._probed([np.zeros(self.federation.dimension)], None)
        zero = self.judge.centring.inward(x)
        self.reference = self._plain_norm(zero, self._image(zero)) or 1.0
        return x if warm is None else self.centring.inward(warm), constants

    def measurement(self, z: Vector, image: Vector, value: float) -> Measurement:
        objective, self.measured = value + float(self.terms.l1 @ np.abs(z)), (z, image)
        return Measurement(self.judge.gradient_error(z, image, objective), objective)

    def extras(self) -> dict[str, float]:
        return {"gradient_norm": self._plain_norm(*self.measured) / self.reference}

    def answer(self, point: Vector, start: Vector, tol: float) -> Vector:
        return self._users(point)

    def to_measure(self, point: Vector) -> Vector:
        return super().to_measure(self.terms.balanced(point))

    def _users(self, point: Vector) -> Vector:
        return self.centring.outward(self.terms.balanced(point))

    def better_point(self, point: Vector, tol: float) -> Vector | None:
        z = self.judge.better_point(self._users(point), tol)
        return None if z is None else self.to_totals.outward(z)

    def _plain_norm(self, z: Vector, gradient: Vector) -> float:
        """The length of the shortest subgradient in the user's variables, as papers plot it."""
        centring, l1 = self.judge.centring, self.terms.l1
        slopes = self.terms.by_column(gradient)
        plain = (slopes + centring.shifts[:-1, None] * slopes[centring.pivot]).ravel()
        shortest = np.where(z, plain + l1 * np.sign(z), soft_threshold_of(plain, l1))
        return float(np.linalg.norm(shortest))

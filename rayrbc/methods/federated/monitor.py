"""The server's reviews: from the clients' totals to a residual that says when to ask the judge."""

import math
from abc import ABC, abstractmethod

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.forms.federated.centring import Centring
from rayrbc.forms.federated.charter import Charter, Regression
from rayrbc.forms.federated.clients import ClientGroup
from rayrbc.forms.federated.linear_clients import LinearClients
from rayrbc.forms.federated.linear_judge import LinearJudge
from rayrbc.forms.federated.operator_judge import OperatorJudge
from rayrbc.forms.federated.panel import Panel
from rayrbc.linalg.elementary import shrunk_slope_of, soft_threshold_of
from rayrbc.pieces.prox import Zero
from rayrbc.protocol import Measurement

SOLVED_AT_THE_START = 1e-14  # a residual, relative to its terms
LEAST_RADIAL = 1e-6  # the share of a warm start's size that counts in its terms, at least
WIDELY_APART = 1e6  # a column's mean square over another's variance


def monitor_of(charter: Charter, panel: Panel, centres: bool) -> "Monitor":
    if charter.regression is None:
        return OperatorMonitor(charter, panel)
    return LinearMonitor(charter, charter.regression, panel, centres)


class Monitor(ABC):
    """A `point` is in the method's variables, and `z` in those of the clients' `totals`."""

    judge: LinearJudge | OperatorJudge
    reference = unit_step = 1.0
    has_uneven_columns = False

    def __init__(self, charter: Charter, panel: Panel) -> None:
        self.charter, self.panel = charter, panel
        # From the user's variables to the method's, and from those to the ones of `totals`.
        self.centring = self.to_totals = Centring.none(charter.dimension)

    @abstractmethod
    def calibrate(self, x: Vector, norms: Vector, warm: bool) -> None:
        """Set the reference, given each `‖G_i x‖` at the start."""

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

    def forward_backward(self, x: Vector, image: Vector) -> Vector:
        """The residual, which without `T` is the pooled operator itself."""
        if isinstance(self.charter.prox, Zero):
            return image
        forward = x - self.unit_step * image
        return image + (forward - self.charter.proximal(forward, self.unit_step)) / self.unit_step

    def _image(self, z: Vector) -> Vector:
        return self.charter.pooled(self.panel.ask(ClientGroup.totals, z)[0])


class OperatorMonitor(Monitor):
    judge: OperatorJudge

    def __init__(self, charter: Charter, panel: Panel) -> None:
        super().__init__(charter, panel)
        self.judge = OperatorJudge(charter, panel)
        self._zero_solves: bool | None = None

    def calibrate(self, x: Vector, norms: Vector, warm: bool) -> None:
        """The start's residual, or the size of its terms if it may be a solution already."""
        residual = np.linalg.norm(self.forward_backward(x, self._image(x)))
        counted = max(self.judge.findings(x).radial, LEAST_RADIAL) if warm else 1.0
        terms = self.charter.pooled(norms) + counted * np.linalg.norm(x) / self.unit_step
        may_solve = warm or residual <= SOLVED_AT_THE_START * terms
        self.reference = float(terms if may_solve else residual) or 1.0

    def measurement(self, z: Vector, image: Vector, value: float) -> Measurement:
        objective = None if math.isnan(value) else value + self.charter.prox.value(z.copy())
        residual = np.linalg.norm(self.forward_backward(z, image)) / self.reference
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
        here, near, far = self.panel.ask(ClientGroup.images, points).swapaxes(0, 1)
        coarse = (near == here).all(axis=1) | (near.astype(np.float32) == near).all(axis=1)
        return bool(np.any(coarse & (far != here).any(axis=1)))

    def is_noisy_at(self, point: Vector, tol: float) -> bool:
        return self.judge.is_noisy_at(point, tol)


class LinearMonitor(Monitor):
    judge: LinearJudge

    def __init__(self, charter: Charter, terms: Regression, panel: Panel, centres: bool) -> None:
        super().__init__(charter, panel)
        self.judge, self.terms = LinearJudge(charter, terms, panel), terms
        units = self.judge.units
        if centres and units.centring.moves:
            self.centring = units.centring
            panel.ask(LinearClients.work_centred)
        else:
            self.to_totals = units.centring
        squares = units.sizes**2 + units.centring.shifts[:-1] ** 2
        self.has_uneven_columns = bool(squares.max() > WIDELY_APART * units.curvatures.min())

    def calibrate(self, x: Vector, norms: Vector, warm: bool) -> None:
        zero = self.judge.centring.inward(np.zeros_like(x))
        self.reference = self._plain_norm(zero, self._image(zero)) or 1.0

    def measurement(self, z: Vector, image: Vector, value: float) -> Measurement:
        objective, self.measured = value + float(self.terms.l1 @ np.abs(z)), (z, image)
        return Measurement(self.judge.gradient_error(z, image, objective), objective)

    def extras(self) -> dict[str, float]:
        return {"gradient_norm": self._plain_norm(*self.measured) / self.reference}

    def answer(self, point: Vector, start: Vector, tol: float) -> Vector:
        return self._users(point)

    def to_measure(self, point: Vector) -> Vector:
        return super().to_measure(self.terms.balanced(point))

    def forward_backward(self, x: Vector, image: Vector) -> Vector:
        """In closed form: one large column makes the step too short to survive beside `x`."""
        return np.asarray(shrunk_slope_of(image, x / self.unit_step, self.terms.l1))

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

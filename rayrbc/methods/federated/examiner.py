"""The server's reviews: where the run stands, in the variables that the method works in."""

import math

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.forms.federated.centring import Centring
from rayrbc.forms.federated.charter import Charter
from rayrbc.forms.federated.clients import ClientGroup
from rayrbc.forms.federated.form import judge_of
from rayrbc.forms.federated.linear_clients import LinearClients
from rayrbc.forms.federated.linear_judge import LinearJudge
from rayrbc.forms.federated.panel import Panel
from rayrbc.pieces.prox import Zero
from rayrbc.protocol import Measurement

ROUNDING = 1e-14
UNEVEN = 1e6  # a column's mean square over another's variance


class Examiner:
    """Turns the clients' totals into a measurement, whose residual says when to ask the judge."""

    def __init__(self, charter: Charter, panel: Panel, centres: bool) -> None:
        self.charter, self.panel, self.judge = charter, panel, judge_of(charter, panel)
        # From the user's variables to the method's, and from those to the ones of `totals`.
        self.centring = self.to_totals = Centring.none(charter.dimension)
        if isinstance(self.judge, LinearJudge):
            if centres and self.judge.centring.moves:
                self.centring = self.judge.centring
                panel.ask(LinearClients.work_centred)
            else:
                self.to_totals = self.judge.centring
        self.unit_step = self.reference = 1.0
        self._zero_solves: bool | None = None

    @property
    def has_uneven_columns(self) -> bool:
        if not isinstance(self.judge, LinearJudge):
            return False
        squares = self.judge.sizes[:-1] ** 2 + self.judge.centring.shifts[:-1] ** 2
        return bool(squares.max() > UNEVEN * self.judge.curvatures.min())

    def is_coarse_at(self, x: Vector) -> bool:
        """Whether a client with a slope answers in float32, or misses a move too fine for it."""
        if isinstance(self.judge, LinearJudge):
            return False
        points = np.outer([1, 1 + 1e-10, 1 + 1e-4], x)
        here, near, far = self.panel.ask(ClientGroup.images, points).swapaxes(0, 1)
        coarse = (near == here).all(axis=1) | (near.astype(np.float32) == near).all(axis=1)
        return bool(np.any(coarse & (far != here).any(axis=1)))

    def calibrate(self, x: Vector, norms: Vector, constants: Vector, warm: bool) -> None:
        """Refer to the residual at `x`, or to the size of its terms if it may be a solution."""
        self.unit_step = 1 / float(self.charter.pooled(constants))
        if isinstance(self.judge, LinearJudge):
            zero = self.judge.centring.inward(np.zeros_like(x))
            gradient = self.charter.pooled(self.panel.ask(ClientGroup.totals, zero)[0])
            self.reference = self.judge.plain_norm(zero, gradient) or 1.0
            return
        image = self.charter.pooled(self.panel.ask(ClientGroup.totals, x)[0])
        residual = np.linalg.norm(self.forward_backward(x, image))
        terms = self.charter.pooled(norms) + np.linalg.norm(x) / self.unit_step
        self.reference = float(terms if warm or residual <= ROUNDING * terms else residual) or 1.0

    def forward_backward(self, x: Vector, image: Vector) -> Vector:
        """The residual, which without `T` is the pooled operator itself."""
        if isinstance(self.charter.prox, Zero):
            return image
        forward = x - self.unit_step * image
        return image + (forward - self.charter.proximal(forward, self.unit_step)) / self.unit_step

    def measurement(self, z: Vector, image: Vector, value: float) -> Measurement:
        objective = None if math.isnan(value) else value + self.charter.prox.value(z.copy())
        if isinstance(self.judge, LinearJudge):
            plain = {"gradient_norm": self.judge.plain_norm(z, image) / self.reference}
            return Measurement(self.judge.gauge(z, image, objective or 0.0), objective, plain)
        residual = np.linalg.norm(self.forward_backward(z, image)) / self.reference
        return Measurement(float(residual), objective)

    def answer(self, point: Vector, start: Vector, tol: float) -> Vector:
        """The user's `x`. A solution at zero is approached, but never to a relative accuracy."""
        vanishes = 0 < np.abs(point).max() <= tol * np.abs(start).max()
        if vanishes and self.charter.regression is None:
            if self._zero_solves is None:
                self._zero_solves = self.judge(np.zeros_like(point)).error == 0
            if self._zero_solves:
                return np.zeros_like(point)
        return self.centring.outward(point)

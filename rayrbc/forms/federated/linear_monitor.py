"""A federated regression is the composite form's linear model, split by rows among the workers."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.forms.composite.by_rows import model_of_rows
from rayrbc.forms.composite.judge import CompositeJudge
from rayrbc.forms.federated.calls import ClientCalls
from rayrbc.forms.federated.federation import Federation, ModelTerms
from rayrbc.forms.federated.linear_clients import LinearClients
from rayrbc.forms.federated.monitor import Monitor, Totals
from rayrbc.linalg.data_matrix import Products
from rayrbc.linalg.elementary import shrunk_slope_of, soft_threshold_of
from rayrbc.linalg.fetching import on_host
from rayrbc.pieces.prox import Coordinatewise
from rayrbc.pieces.regulariser import EMPTY
from rayrbc.protocol import Judgement, Measurement
from rayrbc.solvers.least_squares import MOST_COLUMNS
from rayrbc.solvers.linear_model import Fit
from rayrbc.solvers.newton import ProximalNewton, step_by_products
from rayrbc.solvers.working_set import working_set

WIDELY_APART = 1e6  # a column's mean square over another's variance
NEWTON_STEPS = 5  # toward a better point, at most
ROUNDING = 1e-14  # of the objective
FLAT = 1 - 1e-6  # the squared mean of a column over its mean square
WORTH_A_NOTE = 1e-6  # an error
UNCENTRED = (
    "A column varies little around its mean, which is hard to fit without an intercept. Set "
    "intercept=true, or subtract the mean."
)


@dataclass
class Counted:
    """A model's matrix that notes each product with its transpose in `tally`."""

    matrix: Any
    tally: list[int]
    is_transposed: bool = False

    def __getattr__(self, name: str) -> Any:
        found = getattr(self.matrix, name)
        return Counted(found, self.tally, name == "T") if name in ("T", "without_copies") else found

    @property
    def for_iterating(self) -> Products:
        """Sites exchange nothing among themselves."""
        return Products(self.without_copies, self.matrix.device.put, on_host)

    def __matmul__(self, vector: Any) -> Any:
        self.tally[0] += self.is_transposed
        return self.matrix @ vector


class LinearMonitor(Monitor):
    """The model is always centred. The clients' own columns are only if the method `centres`."""

    def __init__(
        self,
        federation: Federation,
        terms: ModelTerms,
        calls: ClientCalls,
        tol: float,
        centres: bool,
    ) -> None:
        super().__init__(federation, calls, tol)
        zero, parts = np.zeros(federation.dimension), calls.groups.part_of_model(terms.samples)
        penalty = Coordinatewise(terms.l1, terms.l2, zero - np.inf, zero + np.inf)
        self.model, centring = model_of_rows(parts[0], parts[1], penalty, zero, device=parts[2])
        self.model.is_private = True
        self._products = [0]
        self.model.matrix = cast(Any, Counted(self.model.matrix, self._products))
        self._judge, self.terms = CompositeJudge(self.model, centring, tol, terms.name_of), terms
        moves = bool(centring.moved.size or centring.level)
        self.has_other_columns = moves and not centres
        if moves and centres:
            self.centring = centring
            taken = self.shifts()[0] * centring.constant
            calls.ask(LinearClients.centre, taken[:-1], centring.level)
        metric, taken = self.model.penalty.metric, self.model.penalty.centred_away
        least = np.min(metric + terms.l2, where=metric > EMPTY, initial=np.inf)
        self.has_uneven_columns = not centres and np.max(metric + taken) > WIDELY_APART * least

    def calibrate(self, warm: Vector | None) -> tuple[Vector, Vector]:
        zero, _, constants = self._probed([np.zeros(self.federation.dimension)], None)
        self.reference = self._gradient_norm(Fit(self.model, self._judge.centring.inward(zero)))
        return zero if warm is None else self.centring.inward(warm), constants

    def measure(self, totals: Totals) -> Measurement:
        """Balancing a point changes neither the loss nor its gradient."""
        point = self.terms.balanced(totals.point)
        if self.has_other_columns:
            self.fit = Fit(self.model, self._judge.centring.inward(point))
        else:
            gradient = totals.value - self.terms.l2 * totals.point
            self.fit = Fit(self.model, point, value=totals.objective, gradient=gradient)
        return self._judge.measure(self.fit)

    def judge(self, x: Vector) -> Judgement:
        found = self._judge(x)
        if found.error > WORTH_A_NOTE and self._lacks_an_intercept:
            return replace(found, notes=[*found.notes, UNCENTRED])
        return found

    @cached_property
    def _lacks_an_intercept(self) -> bool:
        matrix, ones = self.model.matrix, 0.0 * self.model.at_origin().z + 1.0
        is_flat = (matrix.T @ ones) ** 2 > FLAT * self.terms.samples * matrix.gram_diagonal(ones)
        return not self._judge.centring.constant and bool(is_flat.any())

    def answer(self, point: Vector, start: Vector) -> Vector:
        return self.centring.outward(self.terms.balanced(point)).copy()

    def extras(self) -> dict[str, float]:
        return {"gradient_norm": self._gradient_norm(self.fit) / (self.reference or 1.0)}

    def stationarity(self, found: Measurement) -> float:
        """A duality gap goes by the gradient's square, and is cut off when it is large."""
        x, (l1, l2) = self.fit.x, (self.terms.l1, self.terms.l2)
        curvatures = self.model.penalty.metric + l2
        slopes = shrunk_slope_of(self.fit.gradient + l2 * x, curvatures * x, l1)
        return math.sqrt(np.sum(slopes**2 / curvatures) / self.model.size)

    def closer_error(self, point: Vector) -> float:
        return self.judge(self.answer(point, point)).error if self.tol else math.inf

    def better_point(self, point: Vector, widest: float) -> tuple[Vector | None, list[int]]:
        """It has a lower objective, or a far lower measure."""
        if self.has_other_columns:
            return None, []
        fit, better = Fit(self.model, self.terms.balanced(point)), None
        widths: list[int] = []
        last = self._judge.measure(fit)
        for _ in range(NEWTON_STEPS):
            fit = Fit(self.model, self._newton_step(fit, widest, widths).x)
            found = self._judge.measure(fit)
            has_fallen = (found.objective or 0) < (1 - max(self.tol, ROUNDING)) * (
                last.objective or 0
            )
            if not (has_fallen or found.residual < last.residual / 10):
                break
            better, last = fit.x, found
            if not has_fallen:
                break
        return better, widths

    def _newton_step(self, fit: Fit, widest: float, widths: list[int]) -> Fit:
        """Only a Hessian resolves nearly dependent columns. Its rounds are added to `widths`."""
        if (chosen := working_set(fit)).count <= min(widest + len(widths), MOST_COLUMNS):
            newton = ProximalNewton(self.model)
            newton.is_due(chosen, math.inf)
            widths.append(chosen.count)
            return newton.step(fit, chosen, exactly=True)
        before = self._products[0]
        fit = step_by_products(fit, chosen)
        widths += [0] * (self._products[0] - before)
        return fit

    def _gradient_norm(self, fit: Fit) -> float:
        """The length of the shortest subgradient in the user's variables, as papers plot it."""
        centring, (l1, l2) = self._judge.centring, (self.terms.l1, self.terms.l2)
        slopes = self.terms.by_column(fit.gradient + l2 * fit.x)
        if centring.moved.size:
            pull = slopes[centring.intercept] / centring.constant
            slopes[centring.moved] += np.outer(centring.centres, pull)
        plain = slopes.ravel()
        shortest = np.where(fit.x, plain + l1 * np.sign(fit.x), soft_threshold_of(plain, l1))
        return float(np.linalg.norm(shortest))

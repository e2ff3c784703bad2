"""Some columns of a program, and what they add to the judge's sums."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from rayrbc.core.arrays import Array, Device, Matrix, Vector, read_only
from rayrbc.forms.constrained.magnitudes import Scale
from rayrbc.forms.constrained.slacks import counted_from
from rayrbc.forms.constrained.subtotals import PEAKS, SUMS, add_up_columns
from rayrbc.forms.constrained.survey import Peaks, Sums, Survey
from rayrbc.linalg.products import Products
from rayrbc.pieces.costs import TERMS, Costs

Along: TypeAlias = tuple[Vector, float, float]
NO_BOUND = 1e20  # and beyond, as in other solvers
STRETCH = 8192  # columns, which one thread adds up
NO_FUNCTIONS: tuple[Vector, Vector] = np.empty(0), np.empty(0)


@dataclass(eq=False)
class Part:
    """Its methods count `x` from the origin, and take the rest in the user's units."""

    matrix: Matrix
    given: Costs
    origin: Vector
    units: tuple[Vector, Vector]  # of `x`, and of the gradient
    primal: Scale
    dual: Scale

    def load(self, device: Device, threads: int = 1) -> "Part":
        counted = counted_from(self.origin, self.given)
        self.device, self.threads, self.costs = device, threads, counted.on(device)
        self.products, self.lengths = (
            Products(self.matrix, device, threads),
            device.put_constant(self.units[0]),
        )
        self.terms = tuple(read_only(getattr(counted, name)) for name in TERMS)
        self.units = read_only(self.units[0]), read_only(self.units[1])
        return self

    def from_user(self, x: Vector) -> Array:
        return self.device.put(x - self.origin)

    def to_user(self, x: Array) -> Vector:
        return self.given.clip(self.device.get(x) + self.origin)

    def survey(self, x: Array, y: Vector, qx: Vector | None = None) -> Survey:
        """`qx` is what a Hessian that the costs do not hold adds to the gradient."""
        image, terms, pull, pull_terms = self.products.with_terms(x, y)
        if qx is not None:
            pull, pull_terms = pull + qx, pull_terms + abs(qx)
        at, gradient = self.device.get(x), self.terms[0]
        opaque, others = NO_FUNCTIONS, (0.0, 0.0)
        if not self.costs.plain:
            gradient = self.device.get(self.costs.gradient(x))
            opaque = self.costs.lipschitz(), self._under_maps(x, gradient + pull)
            slopes = (abs(at[s]) @ (abs(gradient[s]) + abs(pull[s])) for s in self.costs.opaque)
            others = float(sum(slopes)), self.costs.opaque_value(x)
        point = tuple(map(read_only, (at, gradient, pull, pull_terms)))
        subtotals = np.empty((-(-len(at) // STRETCH), SUMS + PEAKS))
        parts, scales = min(self.threads, len(subtotals)), (self.units, self.primal, self.dual)
        add_up_columns(parts, point, self.terms, opaque, *scales, subtotals)
        sums, peaks = (
            subtotals[:, :SUMS].sum(axis=0).tolist(),
            subtotals[:, SUMS:].max(axis=0).tolist(),
        )
        return Survey(image, terms, Sums._make((*sums, *others)), Peaks(*peaks))

    def _under_maps(self, x: Array, slope: Vector) -> Vector:
        """The dual residual where a proximal map applies, and infinity elsewhere."""
        residual = np.full(len(slope), np.inf)
        if self.costs.maps:
            ratio = self.primal.typical / self.dual.typical
            steps = self.device.put(ratio * np.divide(*self.units))
            moves = (x - self.costs.prox(x - steps * self.device.put(slope), steps)) / steps
            for span, _ in self.costs.maps:
                found = self.device.get(moves[span])
                residual[span] = np.where(np.isinf(found), np.nan, found)
        return residual

    def lowest(self, direction: Vector, reach: float) -> float:
        """The least `direction·Ax` within the bounds, and within `reach` of the origin."""
        xp, costs = self.device.xp, self.costs
        slope = self.products.transposed @ self.device.put(direction)
        return float(slope @ costs.clip(-xp.sign(slope) * reach * self.lengths))

    def endless(self, direction: Array) -> Array:
        """A direction without the entries in which a bound or a curvature would end it."""
        xp, costs = self.device.xp, self.costs
        endless = (xp.where(direction > 0, costs.upper, -costs.lower) >= NO_BOUND) & (costs.l2 == 0)
        return xp.where(endless, direction, xp.zeros_like(direction))

    def along(self, direction: Array) -> Along:
        """For the endless part `d`: `Ad`, the objective's slope far out, and that slope's terms."""
        ray, costs = self.endless(direction), self.costs
        rise = float(costs.l1 @ abs(ray))
        slope, terms = float(costs.linear @ ray) + rise, float(abs(costs.linear) @ abs(ray)) + rise
        return self.device.get(self.products.whole @ ray), slope, terms

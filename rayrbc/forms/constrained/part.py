"""Some columns of a program, and what they add to the optimality conditions of a pair `(x, y)`."""

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from rayrbc.core.arrays import Array, Device, Matrix, Vector, read_only
from rayrbc.forms.constrained.magnitudes import Scale
from rayrbc.forms.constrained.slacks import Singletons, counted_from
from rayrbc.forms.constrained.subtotals import FAINTEST_ROW, PEAKS, SUMS, add_up_columns
from rayrbc.linalg.products import Products
from rayrbc.linalg.sharded import largest, total
from rayrbc.pieces.costs import Costs

Along: TypeAlias = tuple[Vector, float, float]
NO_BOUND = 1e20  # and beyond, as in other solvers
STRETCH = 8192  # columns, which one thread adds up
NO_FUNCTIONS: tuple[Vector, Vector] = np.empty(0), np.empty(0)


class Sums(NamedTuple):
    plain_objective: float  # without the users' functions, whose values may be missing or offset
    plain_terms: float
    complementarity: float
    tilt: float  # the dual residual times `x`
    squared_tilts: float
    squared_residual: float
    squared_pull: float
    squared_size: float
    opaque_terms: float  # slopes times distances, which stand in for the users' functions
    opaque_value: float


class Peaks(NamedTuple):
    """In natural units, but for those in the user's units."""

    relative_residual: float  # over the terms of its own column
    top_residual: float
    top_pull: float
    top_size: float
    relative_excess: float  # over a bound
    users_residual: float
    users_excess: float
    top_room: float  # that is in use


class Tally(NamedTuple):
    product: Vector  # Ax
    terms: Vector  # |A||x|
    sums: Sums
    peaks: Peaks


def tallied(parts: Any, x: Array, y: Vector) -> Tally:
    """Of all the parts."""
    found = parts.tally(x, y)
    product, terms, sums = total(found[:3])
    return Tally(product, terms, sums, Peaks._make(map(float, largest(found[3]))))


@dataclass(eq=False)
class ProgramPart:
    """Its `x` is on the device, and counted from the origin. Vectors of the rows are the host's."""

    span: slice
    given: Costs
    origin: Vector
    rooms: Vector  # that each slack has at the origin, in its row's unit; else 0
    start: Vector
    slacks: Singletons
    scales: Vector  # that equilibrate the columns
    units: tuple[Vector, Vector]  # of `x`, and of the gradient
    primal: Scale
    dual: Scale

    def load(self, matrix: Matrix, device: Device, threads: int = 1) -> "ProgramPart":
        self.device, self.threads = device, threads
        self.counted = counted_from(self.origin, self.given)
        self.costs, self.terms = self.counted.on(device), self.counted.terms
        self.products = Products(matrix, device, threads)
        self._with_room = np.flatnonzero(self.rooms)
        self.lengths = device.put_constant(self.units[0])
        self.units = read_only(self.units[0]), read_only(self.units[1])
        return self

    def from_user(self, x: Vector) -> Array:
        """From all the user's variables."""
        return self.device.put(x[self.span] - self.origin)

    def to_user(self, x: Array) -> Vector:
        return self.given.clip(self.device.get(x) + self.origin)

    def tally(self, x: Array, y: Vector, qx: Vector | None = None) -> Tally:
        """`qx` is what a Hessian that the costs do not hold adds to the gradient."""
        product, terms, pull, pull_terms = self.products.with_terms(x, y)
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
        sums, peaks = subtotals[:, :SUMS].sum(axis=0), subtotals[:, SUMS:].max(axis=0)
        peaks = Peaks._make((*peaks.tolist(), self._room_in_use(at)))
        return Tally(product, terms, Sums._make((*sums.tolist(), *others)), peaks)

    def _room_in_use(self, x: Vector) -> float:
        """The largest of which a slack has less than half left."""
        at, costs = self._with_room, self.counted
        origin = self.origin[at]
        left = np.where(origin > 0, x[at] - costs.lower[at], costs.upper[at] - x[at])
        return float(self.rooms[at][left < abs(origin) / 2].max(initial=0.0))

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

    def relative_move(self, x: Array, before: Array) -> float:
        """The largest of any coordinate."""
        xp = self.device.xp
        least = max(self.primal.small, FAINTEST_ROW * float(xp.max(abs(x) / self.lengths)))
        return float(xp.max(abs(x - before) / (abs(x) + self.lengths * least)))

    def steepness(self, x: Array, before: Array) -> float:
        """The most by which a gradient has changed faster than its `lipschitz` allows."""
        change, steepness = self.costs.gradient(x) - self.costs.gradient(before), 0.0
        vectors = [self.device.get(vector) for vector in (change, x - before, x)]
        for span, smooth in self.costs.smooth:
            rise, run, size = (float(np.linalg.norm(vector[span])) for vector in vectors)
            if run > 1e-3 * size:  # or rounding would count
                steepness = max(steepness, rise / run / (smooth.lipschitz or 1e-300))
        return steepness

    def lowest(self, direction: Vector, reach: float) -> float:
        """The least `direction·Ax` within the bounds, and within `reach` of the origin."""
        slope = self.products.matrix.T @ self.device.put(direction)
        return float(slope @ self.costs.clip(-self.device.xp.sign(slope) * reach * self.lengths))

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
        return self.times(ray), slope, terms

    def along_given(self, direction: Vector) -> Along:
        """The same for a direction of all the variables."""
        return self.along(self.device.put(direction[self.span]))

    def times(self, x: Array) -> Vector:
        return self.device.get(self.products.matrix @ x)

    def correction(self, ray: Array, bend: Vector) -> Array:
        """`Aᵀ·bend`, in proportion to a ray's entries."""
        return abs(ray) * self.lengths * (self.products.matrix.T @ self.device.put(bend))

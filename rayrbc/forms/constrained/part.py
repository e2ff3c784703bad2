"""Some columns of a program, and what they add to the optimality conditions of a pair `(x, y)`."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from rayrbc.core.arrays import Array, Matrix, Vector
from rayrbc.forms.constrained.magnitudes import Scale
from rayrbc.forms.constrained.slacks import Singletons, counted_from
from rayrbc.forms.constrained.subtotals import FAINTEST_ROW, SUMS, tally_columns
from rayrbc.linalg.comparisons import either
from rayrbc.linalg.fused import fused, own_dot
from rayrbc.linalg.products import Products
from rayrbc.linalg.sharded import largest, total
from rayrbc.pieces.costs import TERMS, Costs

Along: TypeAlias = tuple[Array, Array, Array]
NO_BOUND = 1e20  # and beyond, as in other solvers
WITHIN_ROUNDING = 1 - 1e-13  # of a norm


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
    """Its numbers are on the device of its vectors, until the judge has fetched them."""

    product: Array  # Ax
    terms: Array  # |A||x|
    sums: Sums
    peaks: Peaks


def tallied(parts: Any, x: Array, y: Array, qx: Array = None) -> Tally:
    """Of all the parts."""
    found = parts.tally(x, y, qx)
    product, terms, sums = total(found[:3])
    return Tally(product, terms, sums, largest(found[3]))


@dataclass(eq=False)
class ProgramPart:
    """Its `x` is counted from the origin. That and all that it finds are on the device."""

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
    hessian: Matrix | None  # CSC: these columns of one that couples variables

    def load(self, products: Products) -> "ProgramPart":
        self.products, self.threads = products, products.threads
        self.device = device = products.device
        self.counted = counted_from(self.origin, self.given)
        self.costs = self.counted.on(device)
        self.lengths, self.slopes = map(device.put_constant, self.units)
        self._limits: tuple[Array, ...] = ()
        if (roomy := np.flatnonzero(self.rooms)).size:
            at = self._roomy = slice(int(roomy[0]), int(roomy[-1]) + 1)
            self._limits = tuple(map(device.put_constant, (self.origin[at], self.rooms[at])))
        return self

    def placed(self, vector: Array) -> Array:
        """A vector of the rows, which may come from the host."""
        return self.device.put(vector) if isinstance(vector, np.ndarray) else vector

    def from_user(self, x: Vector) -> Array:
        """From all the user's variables."""
        return self.device.put(x[self.span] - self.origin)

    def to_user(self, x: Array) -> Vector:
        x = self.given.clip(self.device.get(x) + self.origin)
        return self.given.cones.projected(x) if self.given.cones else x

    def tally(self, x: Array, y: Array, qx: Array = None) -> Tally:
        """`qx` is what a Hessian that the costs do not hold adds to the gradient."""
        product, terms, pull, pull_terms = self.products.with_terms(x, self.placed(y))
        if qx is not None:
            pull, pull_terms = pull + qx, pull_terms + abs(qx)
        costs, gradient, opaque, others = self.costs, self.costs.linear, None, (0.0, 0.0)
        if costs.cones and costs.plain:
            opaque = self.device.xp.zeros_like(x), self._under_maps(x, gradient + pull)
        if not costs.plain:
            gradient = costs.gradient(x)
            opaque = self.device.put(costs.lipschitz()), self._under_maps(x, gradient + pull)
            slopes = (abs(x[s]) @ (abs(gradient[s]) + abs(pull[s])) for s in costs.opaque)
            others = sum(slopes), costs.opaque_value(x)
        if cones := costs.cones:  # a head is bounded by its tail
            floors = cones.each_apex() * (2 - WITHIN_ROUNDING) + cones.widths(x) * WITHIN_ROUNDING
            costs = replace(costs, lower=either(cones.roles > 0, floors, costs.lower))
        data = *(getattr(costs, name) for name in TERMS), self.lengths, self.slopes
        scales = self.primal.typical, self.dual.small, self.dual.typical
        found = tally_columns((x, gradient, pull, pull_terms, *data), opaque, scales, self.threads)
        peaks = Peaks._make((*found[SUMS:], self._room_in_use(x, costs)))
        sums = Sums._make((*found[:SUMS], *others))
        if qx is not None:
            sums = sums._replace(
                plain_objective=sums.plain_objective + own_dot(x, qx) / 2,
                plain_terms=sums.plain_terms + own_dot(abs(x), abs(qx)) / 2,
            )
        return Tally(product, terms, sums, peaks)

    def _room_in_use(self, x: Array, costs: Costs) -> Array:
        """The largest of which a slack has less than half left."""
        xp = self.device.xp
        if not self._limits:
            return xp.zeros_like(x[0])
        slacks = (vector[self._roomy] for vector in (x, costs.lower, costs.upper))
        return xp.max(_rooms_in_use(*slacks, *self._limits))

    def _under_maps(self, x: Array, slope: Array) -> Array:
        """The dual residual where a proximal map or a cone applies, and infinity elsewhere."""
        residual = self.device.xp.full_like(slope, np.inf)
        if self.costs.maps or self.costs.cones:
            steps = self.lengths / self.slopes * (self.primal.typical / self.dual.typical)
            moves = (x - self.costs.prox(x - steps * slope, steps)) / steps
            moves = either(abs(moves) == np.inf, np.nan, moves)
            if self.costs.cones:
                residual = either(self.costs.cones.roles != 0, moves, residual)
            for span, _ in self.costs.maps:
                residual[span] = moves[span]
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

    def lowest(self, direction: Array, reach: float) -> Array:
        """A floor to `direction·Ax` in the bounds and cones, within `reach` of the origin."""
        slope, at_apexes = self._beyond_cones(direction, reach)
        farthest = self.costs.clip(-self.device.xp.sign(slope) * reach * self.lengths)
        return own_dot(slope, farthest) + at_apexes

    def unchecked_fall(self, direction: Array, reach: float) -> tuple[Array, Array]:
        """Half the squared slope of that fall which only `reach` ends, and the gradient of this."""
        slope = self._beyond_cones(direction, reach)[0]
        far = -self.device.xp.sign(slope) * reach * self.lengths
        fall = either(self.costs.clip(far) == far, slope * self.lengths, 0.0)
        return own_dot(fall, fall) / 2, self.times(fall * self.lengths)

    def _beyond_cones(self, direction: Array, reach: float) -> tuple[Array, Array]:
        """`Aᵀ·direction` without its part in the cones, and that part's least, at their apexes."""
        slope = self.products.matrix.T @ self.placed(direction)
        if not (cones := self.costs.cones):
            return slope, 0.0
        apexes = cones.each_apex()
        is_near = (cones.roles != 0) & (-apexes < reach * self.lengths)
        inside = either(is_near, cones.directions.projected(slope), 0.0)
        return slope - inside, own_dot(inside, apexes * (cones.roles > 0))

    def endless(self, direction: Array) -> Array:
        """A direction without the entries in which a bound or a curvature would end it."""
        if self.costs.cones:
            direction = self.costs.cones.directions.projected(direction)
        return _endless(direction, self.costs.l2, self.costs.lower, self.costs.upper)

    def along(self, direction: Array) -> Along:
        """For the endless part `d`: `Ad`, the objective's slope far out, and that slope's terms."""
        ray, costs, xp = self.endless(direction), self.costs, self.device.xp
        slopes, rise = costs.linear * ray, xp.sum(costs.l1 * abs(ray))
        return self.times(ray), xp.sum(slopes) + rise, xp.sum(abs(slopes)) + rise

    def along_given(self, direction: Vector) -> Along:
        """The same for a direction of all the variables."""
        return self.along(self.device.put(direction[self.span]))

    def times(self, x: Array) -> Array:
        return self.products.matrix @ x

    def correction(self, ray: Array, bend: Array) -> Array:
        """`Aᵀ·bend`, in proportion to a ray's entries, and along the cones that it lies on."""
        pull, weights = self.products.matrix.T @ self.placed(bend), abs(ray) * self.lengths
        if cones := self.costs.cones:
            return cones.tangent(ray, weights * cones.tangent(ray, pull))
        return weights * pull


@fused
def _rooms_in_use(x: Array, lower: Array, upper: Array, origin: Array, room: Array) -> Array:
    return either(either(origin > 0, x - lower, upper - x) < abs(origin) / 2, room, 0.0)


@fused
def _endless(direction: Array, l2: Array, lower: Array, upper: Array) -> Array:
    return either((either(direction > 0, upper, -lower) >= NO_BOUND) & (l2 == 0), direction, 0.0)

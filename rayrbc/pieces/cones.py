"""Many second-order cones on ranges of one vector, in compiled code and on any device.

A cone's first coordinate is its head, and the others are its tail. The projection has a closed form
in a metric that is even within the tail, so the steps of a method have to be.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from inspect import unwrap
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Array, Device, Indices, Vector, read_only
from rayrbc.linalg.comparisons import either, larger
from rayrbc.linalg.compiling import compiled, inlined
from rayrbc.linalg.fused import fused

PackedCones: TypeAlias = tuple[Indices, Indices, Vector, Vector]
ON_THE_BOUNDARY = 1 - 1e-6
NO_CONES: Any = tuple(read_only(np.empty(0, kind)) for kind in (np.int64, np.int64, float, float))


class _Placed(NamedTuple):
    firsts: Array
    seconds: Array
    apexes: Array
    tails: Any  # the matrix that sums over each tail
    counts: Array  # in each tail
    # For each coordinate:
    factors: Array
    owners: Array  # its cone, or any
    roles: Array  # 1 for a head, -1 in a tail, else 0


@dataclass(frozen=True, eq=False)
class Cones:
    """`‖z[first + 1 : stop]‖ ≤ z[first] - apex` for `z = factors·x`. No tail is empty."""

    firsts: Indices  # in order
    stops: Indices
    apexes: Vector
    factors: Vector  # for all coordinates, and 1 outside the cones
    device: Device = field(default_factory=Device)  # of the vectors that the methods take

    defined_by = ("firsts", "stops")

    @classmethod
    def of(cls, ranges: Indices, length: int) -> "Cones | None":
        firsts, stops = ranges.T
        return cls(firsts, stops, np.zeros(len(firsts)), np.ones(length)) if len(firsts) else None

    @property
    def spans(self) -> list[slice]:
        return list(map(slice, self.firsts.tolist(), self.stops.tolist()))

    @property
    def members(self) -> Indices:
        """The coordinates, cone after cone."""
        sizes = self.stops - self.firsts
        return np.repeat(self.stops - sizes.cumsum(), sizes) + np.arange(sizes.sum())

    @property
    def roles(self) -> Array:
        """1 for a head, -1 in a tail, and 0 outside the cones."""
        return self._placed.roles

    @cached_property
    def packed(self) -> PackedCones:
        """As compiled code takes them."""
        arrays: Any = map(read_only, (self.firsts, self.stops, self.apexes, self.factors))
        return tuple(arrays)

    @cached_property
    def directions(self) -> "Cones":
        """In which these go on for ever."""
        return replace(self, apexes=0 * self.apexes) if self.apexes.any() else self

    @cached_property
    def dual(self) -> "Cones":
        """The slopes that fall in none of those directions."""
        return replace(self.directions, factors=1 / self.factors)

    def only(self, kept: Any) -> "Cones | None":
        some = Cones(self.firsts[kept], self.stops[kept], self.apexes[kept], self.factors)
        return replace(some, device=self.device) if len(some.firsts) else None

    def part(self, span: slice) -> "Cones | None":
        """Those of a range that cuts none, counted from its start."""
        first, stop, _ = span.indices(len(self.factors))
        own = self.only(slice(*np.searchsorted(self.firsts, [first, stop])))
        return own and replace(
            own, firsts=own.firsts - first, stops=own.stops - first, factors=own.factors[span]
        )

    def uncut(self, bounds: Indices) -> Indices:
        """Each bound that would cut a cone, moved to that cone's nearer end."""
        at = np.maximum(np.searchsorted(self.firsts, bounds) - 1, 0)
        before, after = bounds - self.firsts[at], self.stops[at] - bounds
        return bounds + np.where(before < after, -before, after) * (before > 0) * (after > 0)

    def projected(self, x: Array, steps: Array = None) -> Array:
        """The nearest point, in the metric of one over the steps, or else in that of `z`."""
        if self.device.on_host:
            x, metric = np.array(x), self.factors**2 if steps is None else 1 / steps
            project(self.packed, 0, len(x), (metric, read_only(np.zeros(len(x)))), x)
            return x
        own, take = self._placed, self.device.xp.take
        ends = own.firsts, own.seconds
        gives = own.roles**2 if steps is None else steps * own.factors**2
        heads = take(x * own.factors, own.firsts)
        found = _nearest(heads, own.apexes, self._widths(x), *(take(gives, at) for at in ends))
        return _moved(x, own.roles, own.factors, *(take(values, own.owners) for values in found))

    def widths(self, x: Array) -> Array:
        """At each head the norm of its tail, and 0 elsewhere."""
        return either(self.roles > 0, self._spread(self._widths(x)), 0.0)

    def tangent(self, ray: Array, move: Array) -> Array:
        """A move without the part that is normal to a cone, where the ray is on its boundary."""
        own, take, widths = self._placed, self.device.xp.take, self._widths(ray)
        is_on = self._spread(widths > ON_THE_BOUNDARY * take(ray, own.firsts)) & (own.roles != 0)
        normal = either(own.roles > 0, -1.0, ray / self._spread(larger(widths, 1e-300)))
        normal = either(is_on, normal, 0.0)
        shares = own.tails @ (normal * move) + take(normal * move, own.firsts)
        return move - normal * self._spread(shares / 2)

    def each_apex(self) -> Array:
        """For each coordinate of a cone, that cone's apex."""
        return self._spread(self._placed.apexes)

    def mean(self, scales: Array) -> Array:
        """Scales that are even within each tail, at their root mean square there."""
        own = self._placed
        means = ((own.tails @ (scales / own.factors) ** 2) / own.counts) ** 0.5
        return either(own.roles < 0, self._spread(means) * abs(own.factors), scales)

    def least(self, scales: Array) -> Array:
        """The same at their least, so that steps which were safe stay so."""
        own, xp = self._placed, self.device.xp
        inverses = abs(own.factors) / either(own.roles < 0, scales, np.inf)
        peaks = xp.zeros_like(own.apexes)
        xp.maximum.at(peaks.view(np.uint64), own.owners, inverses.view(np.uint64))
        return either(own.roles < 0, abs(own.factors) / self._spread(peaks), scales)

    def _spread(self, values: Array) -> Array:
        return self.device.xp.take(values, self._placed.owners)

    def _widths(self, x: Array) -> Array:
        return (self._placed.tails @ (x * self._placed.factors) ** 2) ** 0.5

    @cached_property
    def _placed(self) -> _Placed:
        length, members, sizes = len(self.factors), self.members, self.stops - self.firsts
        owners, roles = np.zeros(length, np.int64), np.zeros(length)
        owners[members], roles[members] = np.repeat(np.arange(len(sizes)), sizes), -1.0
        roles[self.firsts] = 1.0
        tails = np.flatnonzero(roles < 0)
        sums = np.ones(len(tails)), tails, np.r_[0, np.cumsum(sizes - 1)]
        matrix = scipy.sparse.csr_array(sums, (len(sizes), length))
        of_cones = self.firsts, self.firsts + 1, self.apexes, matrix, sizes - 1.0
        return _Placed._make(map(self.device.put, (*of_cones, self.factors, owners, roles)))


@fused
def _nearest(
    head: Array, apex: Array, width: Array, head_step: Array, tail_step: Array
) -> tuple[Array, Array]:
    """The new head, and the tail's factor. A point inside stays as it is, however far the apex."""
    excess = larger(width - (head - apex), 0.0) / (head_step + tail_step)
    share = larger(width - excess * tail_step, 0.0) / larger(width, 1e-300)
    return larger(head + excess * head_step, apex), share


@fused
def _moved(x: Array, role: Array, factor: Array, head: Array, share: Array) -> Array:
    return either(role > 0, head / factor, either(role < 0, x * share, x))


_nearest_one = inlined(unwrap(_nearest))


@compiled
def project(cones: PackedCones, first: int, stop: int, metrics: Any, x: Vector) -> None:
    """In place, on the cones between two coordinates, in the sum of two metrics."""
    (firsts, stops, apexes, factors), (metric, l2) = cones, metrics
    for cone in range(np.searchsorted(firsts, first), np.searchsorted(firsts, stop)):
        head, end, squares = np.uint64(firsts[cone]), np.uint64(stops[cone]), 0.0
        second = head + np.uint64(1)
        for j in range(second, end):
            squares += (factors[j] * x[j]) ** 2
        head_step = factors[head] ** 2 / (metric[head] + l2[head])
        tail_step = factors[second] ** 2 / (metric[second] + l2[second])
        point = factors[head] * x[head], apexes[cone], math.sqrt(squares)
        top, share = _nearest_one(*point, head_step, tail_step)
        x[head] = top / factors[head]
        for j in range(second, end):
            x[j] *= share


@compiled
def uncut(cones: PackedCones, bound: int) -> int:
    """The bound, or the end of the cone that it would cut."""
    before = np.searchsorted(cones[0], bound)
    return max(bound, int(cones[1][before - 1])) if before else bound

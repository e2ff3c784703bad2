"""PDHG for separable costs under `Ax + s = b`: its two proximal maps, and its compiled rounds."""

from dataclasses import dataclass
from functools import cached_property
from inspect import unwrap
from typing import Any

import numpy as np
from numba import prange, uint64
from numba.extending import register_jitable

from rayrbc.core.arrays import Array, Vector, read_only
from rayrbc.linalg.compiling import compiled, threaded
from rayrbc.linalg.fused import fused
from rayrbc.linalg.products import (
    STRIP,
    SparseColumns,
    add_nonzeros,
    add_to_first,
    column_products,
    group_of,
)
from rayrbc.linalg.sharded import each, total
from rayrbc.linalg.storage import PackedColumns
from rayrbc.pieces.cones import project, uncut
from rayrbc.pieces.costs import Costs, Terms, minimiser, plain_prox
from rayrbc.solvers import pdhg, pdhg_shadow

anchored = register_jitable(unwrap(pdhg.anchored))
followed = register_jitable(unwrap(pdhg_shadow.followed))


@dataclass
class CostMap:
    """The proximal map of plain costs, with their linear term."""

    costs: Costs

    def __call__(self, x: Array, steps: Array) -> Array:
        return self.costs.in_cones(plain_prox(x, steps, *self.costs.active_terms), steps)

    @cached_property
    def terms(self) -> Terms:
        """Up to the last coordinate that is not fixed at 0."""
        movable = np.flatnonzero((self.costs.lower != 0) | (self.costs.upper != 0))
        return self.costs.part(slice(0, movable.max(initial=-1) + 1)).terms


@dataclass
class SlackMap(CostMap):
    """The dual step, in which each row's slack `s` is set to its best along with the price.

    So an inequality needs no more rounds than an equation. The costs are those of the slacks.
    """

    rhs: Array
    slacks: Array  # from the last call

    def __call__(self, y: Array, steps: Array) -> Array:
        y, self.slacks = _with_best_slacks(y, steps, self.rhs, *self.costs.active_terms)
        if self.costs.cones:
            free, self.slacks = self.slacks, self.costs.in_cones(self.slacks, 1 / steps)
            y = y + (self.slacks - free) * steps
        return y


@fused
def _with_best_slacks(y: Array, steps: Array, rhs: Array, *terms: Array) -> tuple[Array, Array]:
    y = y - rhs * steps
    slacks = plain_prox(-y / steps, 1 / steps, *terms)
    return y + slacks * steps, slacks


class CompiledPDHG(pdhg.HalpernPDHG):
    """For those two maps, and a matrix whose parts are `SparseColumns`."""

    primal_map: CostMap

    def _advance(self, rounds: int) -> None:
        parts, halo, points = self.matrix.parts, self.matrix.halo, self._points
        if isinstance(parts, SparseColumns):
            entries = len(parts.packed.values) + 15 * (len(parts.packed.starts) + parts.height)
            if _run_rounds.is_spared(2 * entries * rounds, 40 * rounds):
                super()._advance(rounds)
                return
        sigma, shadow = self.dual_steps * self.weight, self.shadow
        linear = each(_linear_costs, self.primal_map, bool(shadow))
        columns = each(_columns, self.primal_map, linear, self._metric(), *points("x"))
        rows = each(_rows, self.dual_map, sigma, *points("y"), *points("product"))
        hessian = shadow.hessian.rows.matrix if shadow else parts
        if all(isinstance(one, SparseColumns) and one.groups == 1 for one in (parts, hessian)):
            of_shadow = _packed_shadow(shadow, self.primal_map, linear, hessian.packed)
            _run_rounds(self.rounds, rounds, parts.packed, columns, rows, of_shadow)
        else:
            for count in range(self.rounds, self.rounds + rounds):
                share = 1 / (count + 1)
                y = each(_begin_round, rows, share)
                if shadow:
                    each(_add_to_costs, self.primal_map, self._shadows_pull(share), linear)
                products = each(_move, parts, columns, halo.read(y) if halo else y, share)
                each(_end_round, rows, halo.add(products) if halo else total(products))
                if shadow:
                    self._move_shadow()
        self.rounds += rounds

    def _points(self, name: str) -> list[Any]:
        return [getattr(point, name) for point in (self.point, self.ahead, self.anchor)]


def _linear_costs(primal_map: CostMap, are_pulled: bool) -> Vector:
    """With a shadow, each round writes its own."""
    return primal_map.terms[0].copy() if are_pulled else primal_map.terms[0]


def _add_to_costs(primal_map: CostMap, pull: Vector, linear: Vector) -> None:
    np.add(primal_map.terms[0], pull[: len(linear)], out=linear)


def _packed_shadow(
    shadow: pdhg_shadow.Shadow | None, primal_map: CostMap, linear: Vector, hessian: PackedColumns
) -> tuple[Any, ...]:
    """Without one its vectors are empty, so that the rounds are compiled once."""
    if not shadow:
        return hessian, (nothing := np.empty(0)), nothing, (nothing,) * 4, 1.0
    at_base = primal_map.terms[0] + shadow.pull[: len(linear)]
    vectors = shadow.point, shadow.ahead, shadow.anchor, shadow.base
    return hessian, at_base, linear, vectors, shadow.sigma


def _columns(primal_map: CostMap, linear: Vector, metric: Vector, *xs: Vector) -> tuple[Any, ...]:
    return (read_only(linear), *primal_map.terms[1:]), metric, xs, primal_map.costs.packed_cones


def _rows(dual_map: SlackMap, sigma: Vector, *vectors: Vector) -> tuple[Any, ...]:
    given = dual_map.terms, read_only(dual_map.rhs), sigma, dual_map.slacks
    return *given, vectors[:3], vectors[3:], dual_map.costs.packed_cones


def _begin_round(rows: tuple[Any, ...], share: float) -> Vector:
    _mix_rows(rows, share)
    return np.asarray(rows[4][1])


def _move(matrix: SparseColumns, columns: tuple[Any, ...], y: Vector, share: float) -> Vector:
    products = np.empty((matrix.groups, len(y)))
    _move_groups(matrix.parts, matrix.packed, columns, read_only(y), share, products)
    return np.asarray(products[0])


def _end_round(rows: tuple[Any, ...], product: Vector) -> None:
    rows[5][0][:] = product
    _move_prices(rows)


@compiled
def _run_rounds(
    first: int,
    count: int,
    packed: PackedColumns,
    columns: tuple[Any, ...],
    rows: tuple[Any, ...],
    shadow: tuple[Any, ...],
) -> None:
    y, product, width = rows[4][1], rows[5][0], len(columns[0][0])
    (x, before, _), (hessian, at_base, linear, (w, ahead, anchor, base), sigma) = columns[2], shadow
    for rounds in range(first, first + count):
        share = 1 / (rounds + 1)
        _mix_rows(rows, share)
        for j in range(len(linear)):
            ahead[j] = anchored(w[j], ahead[j], anchor[j], share)
        column_products(hessian, np.int64(0), ahead, linear)
        for j in range(len(linear)):
            linear[j] += at_base[j]
        _move_columns(0, width, packed, columns, y, share, product)
        for j in range(len(linear)):
            w[j] = followed(ahead[j], base[j], x[j], before[j], sigma)
        _move_prices(rows)


@threaded
def _move_groups(
    parts: int,
    packed: PackedColumns,
    columns: tuple[Any, ...],
    y: Vector,
    share: float,
    products: Vector,
) -> None:
    """Each group of columns has a row of `products`. The first becomes their sum."""
    terms, metric, xs, cones = columns
    for group in prange(len(products)):
        first, stop = group_of(packed, len(terms[0]), np.int64(group), len(products))
        first, stop = uncut(cones, first), uncut(cones, stop)
        _move_columns(first, stop, packed, (terms, metric, xs, cones), y, share, products[group])
    for part in prange(parts):
        add_to_first(products, part, parts)


@compiled
def _move_columns(
    first: int,
    stop: int,
    packed: PackedColumns,
    columns: tuple[Any, ...],
    y: Vector,
    share: float,
    product: Vector,
) -> None:
    """The primal half of a round, which puts these columns' `Ax` in `product`."""
    terms, metric, (x, ahead, anchor), cones = columns
    pulls, room = np.empty(STRIP), np.empty(STRIP, np.int64)
    product[:] = 0
    for left in range(first, stop, STRIP):
        right = min(left + STRIP, stop)
        column_products(packed, left, y, pulls[: right - left])
        for at in range(uint64(right - left)):
            j = uint64(left) + at
            ahead[j] = z = anchored(x[j], ahead[j], anchor[j], share)
            x[j] = minimiser(terms, j, metric[j], metric[j] * z - pulls[at])
        if not len(cones[0]):
            add_nonzeros(packed, left, x[left:right], room, product)
    if len(cones[0]):  # one may reach beyond a strip
        project(cones, first, stop, (metric, terms[2]), x)
        for left in range(first, stop, STRIP):
            add_nonzeros(packed, left, x[left : min(left + STRIP, stop)], room, product)


@compiled
def _mix_rows(rows: tuple[Any, ...], share: float) -> None:
    for point, ahead, anchor in (rows[4], rows[5]):
        for i in range(len(ahead)):
            ahead[i] = anchored(point[i], ahead[i], anchor[i], share)


@compiled
def _move_prices(rows: tuple[Any, ...]) -> None:
    """The dual half of a round. Short loops vectorise, and one long one would not."""
    terms, rhs, sigma, slacks, (y, ahead, _), (product, before, _), cones = rows
    for i in range(len(y)):
        y[i] = ahead[i] + sigma[i] * (2 * product[i] - before[i] - rhs[i])
    for i in range(len(terms[0])):
        slacks[i] = minimiser(terms, i, sigma[i], -y[i])
    project(cones, 0, len(y), (sigma, terms[2]), slacks)
    for i in range(len(terms[0])):
        y[i] += sigma[i] * slacks[i]

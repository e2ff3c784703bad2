"""A formulation's operator, split by rows, as a function of sharded vectors."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rayrbc.core.arrays import Array, Device, Indices, Vector, read_only
from rayrbc.core.saved import keys
from rayrbc.core.work import spend
from rayrbc.forms.equation.form import Equation
from rayrbc.forms.equation.formulation import Formulation
from rayrbc.forms.equation.packed import Points, block_values, can_be_packed, packed
from rayrbc.forms.equation.rows import OperatorRows
from rayrbc.forms.equation.units import EquationUnits, retuned
from rayrbc.linalg.fused import numbers
from rayrbc.linalg.sharded import each, gather, whole
from rayrbc.linalg.sharded_matrix import Halo
from rayrbc.linalg.stacks import inner_products
from rayrbc.linalg.threads import parts_for
from rayrbc.pieces.operators.affine import Affine, is_matrix
from rayrbc.pieces.operators.base import Operator
from rayrbc.pieces.operators.splittings import (
    ForwardBackwardForward,
    ForwardFirst,
    Tuning,
    forward_of,
)
from rayrbc.pieces.prox import image
from rayrbc.protocol import Team


class ResidualRows(OperatorRows):
    """A shard's rows of the operator that is iterated on, beside those of the user's `G`."""

    _neighbours: slice | Indices = slice(None)  # all, unless there is a halo

    def __init__(self, problem: Equation, formulation: Formulation, owned: range) -> None:
        self.partition, self.owned = problem.partition, owned
        self.span, operator = problem.partition.span(owned), formulation.operator
        self.operator = operator.restrict(self.span)
        self.holds_g = forward_of(operator) is problem.forward  # so that it is not held twice
        if not self.holds_g:
            self.users_rows = problem.forward.restrict(self.span)

    def load(self) -> None:
        if isinstance(self.operator, Affine):
            self.operator = self.operator.load(Device())
            self.diagonal = self.operator.diagonal()
        self.operator = self.untuned = self.operator.load(self.device)
        if not self.holds_g:
            self.users_rows = self.users_rows.load(self.device)
        elif is_matrix(rows := forward_of(self.operator)) and rows.held != self.span:
            self.users_rows = rows.restrict(self.span)
        else:
            self.users_rows = rows
        self.warm_up()
        is_packed = self.device.on_host and can_be_packed(self.operator)
        self.packed = packed(self.operator, self.span, self.partition.bounds) if is_packed else None
        self.is_sparse = bool(self.packed and not self.packed.dense.size)
        self._all_blocks = np.arange(self.owned.start, self.owned.stop)
        self.widest = int(self.partition.sizes.max())  # of the blocks

    def evaluate(self, point: Array) -> Array:
        """These rows, at a whole point."""
        if self.packed:
            values: Vector = self.packed_values(self._all_blocks, (point, point, 0.0, 0.0), 1)[0]
            return values
        return self.evaluate_slices(point, [self.span])

    def evaluate_slices(self, point: Array, slices: list[slice]) -> Array:
        xp = self.device.xp
        with np.errstate(all="ignore"):  # a review deals with what is not finite
            return xp.asarray(self.operator.blocks(self._put(point), slices), dtype=xp.float64)

    def packed_values(self, blocks: Indices, points: Points, count: int) -> Vector:
        points = read_only(points[0]), read_only(points[1]), points[2], points[3]
        parts = self.parts(len(blocks))
        values: Vector = block_values(parts, self.packed, read_only(blocks), points, count)
        return values

    def parts(self, blocks: float) -> int:
        """Among how many threads compiled code shares so many blocks."""
        assert self.packed
        return parts_for(self.packed.work * blocks / len(self.owned), self.threads)

    def neighbours(self) -> Indices:
        """The other shards' coordinates that these rows read, if they are sparse."""
        assert self.packed
        is_read = np.zeros(self.partition.dimension, bool)
        is_read[self.packed.indices], is_read[self.span] = True, False
        self._neighbours = np.flatnonzero(is_read)
        return self._neighbours

    def spread(self, own: Vector, halo: Vector) -> Vector:
        """A whole vector, which is set only where these rows read it."""
        vector = np.empty(self.partition.dimension)
        vector[self._neighbours], vector[self.span] = halo, own
        return vector

    def recover(self, point: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.operator.recover(self._put(point), self.span)

    def objective(self, x: Vector) -> float | None:
        return self.untuned.objective(self.device.put(x.copy()))

    def retune(self, units: EquationUnits | None, tuning: Tuning) -> None:
        self.operator = retuned(self.untuned, units, tuning)

    def _put(self, point: Array) -> Array:
        return self.device.put(point) if isinstance(point, np.ndarray) else point


@dataclass
class EvaluatedPoint:
    """A point and the operator's values there, both sharded. Neither is changed in place."""

    point: Array
    values: Array
    size: float  # the values' norm
    norm: float  # the same in the user's units

    saved = keys("point", "values", "size", "norm")


class Cost(NamedTuple):
    """Of some rows of a residual, in evaluations of `G`."""

    whole: int  # however few the rows are
    of_those_rows: int

    @classmethod
    def of(cls, operator: Operator) -> "Cost":
        times = 2 if isinstance(operator, ForwardBackwardForward) else 1
        if not operator.by_block:
            return cls(times, 0)
        is_wide = getattr(operator, "needs_all_rows", False) and not is_kept_by_columns(operator)
        return cls(int(is_wide), times - is_wide)


def is_kept_by_columns(operator: Operator) -> bool:
    """Whether any row needs all of a dense product, which is cheaper to update than to make."""
    if not (isinstance(operator, ForwardFirst) and operator.needs_all_rows):
        return False
    return isinstance(operator.operator, Affine) and not operator.operator.is_sparse


class ShardedResidual:
    """The operator on sharded vectors, and the ways between those and the host's whole ones.

    A whole point is in the formulation's variables. A sharded one is also divided by the square
    roots of the steps' scales, so that the plain inner product is the one that suits the steps.
    """

    def __init__(self, problem: Equation, formulation: Formulation, owned: list[range]) -> None:
        operator, partition = formulation.operator, problem.partition
        self.units, self.prox, self.prox_step = formulation.units, formulation.prox, 1.0
        self.bounds = partition.bounds[[0, *(blocks.stop for blocks in owned)]]
        self.needs_recovery = type(operator).recover is not Operator.recover
        self.cost = Cost.of(operator)
        self.has_kinks = problem.criteria.prox is not None
        self.rows = self.columns = self.to_user = None  # sharded factors; None stands for 1

    def connect(self, team: Team, on_host: bool) -> None:
        """The sharded vectors are on the shards' device, unless they are to be `on_host`."""
        self.shards, self.communicator, self.halo = team.shards, team.communicator, None
        self.device = Device() if on_host else team.communicator.shard_device
        if team.size > 1 and all(gather(self.shards.is_sparse)):
            self.halo = Halo(self.communicator, self.bounds, self.shards.neighbours())

    def scale_by(self, scales: Vector) -> None:
        """Steps follow `scales` times the operator. A negative scale turns its row round."""
        self.scales = scales
        roots, is_scaled = np.sqrt(np.abs(scales)), (scales != 1).any()
        if is_scaled:
            self.rows, self.columns = self.scattered(scales / roots), self.scattered(roots)
        to_user = 1 / (roots * self.units.rows if self.units else roots)
        self.to_user = self.scattered(to_user) if self.units or is_scaled else None

    @property
    def stored_units(self) -> Vector:
        return np.array(self.units) if self.units else np.empty((2, 0))

    @stored_units.setter
    def stored_units(self, units: Vector) -> None:
        self.units = EquationUnits(*units) if units.size else None

    def __call__(self, point: Array) -> Array:
        spend(sum(self.cost))
        parts = self.parts(point)
        read = self.spread(parts) if self.halo else whole(parts)
        values = _times(self._brought(self.shards.evaluate(read)), self.rows)
        if self.prox is None:
            return values
        x, step = self.joined(point), self.prox_step  # the move of a forward-backward step
        return self.scattered((x - image(self.prox, x - step * self._whole(values), step)) / step)

    def at(self, point: Array) -> EvaluatedPoint:
        values = self(point)
        in_user = _times(values, self.to_user)
        squares = inner_products(values, values, in_user, in_user)
        return EvaluatedPoint(point, values, *map(math.sqrt, numbers(*squares)))

    def norm(self, values: Array) -> float:
        """In the user's units."""
        in_user = _times(values, self.to_user)
        return math.sqrt(float(in_user @ in_user))

    def spread(self, parts: Vector) -> Any:
        """For each shard a whole vector of its own, which is right wherever its rows read it."""
        return self.shards.spread(parts, self.halo.read(parts) if self.halo else whole(parts))

    def scattered(self, vector: Vector) -> Array:
        """Each shard's part of a whole vector, as it is."""
        return self.communicator.split(vector, self.bounds, self.device.on_host)

    def split(self, point: Vector) -> Array:
        return self.from_parts(self.scattered(point))

    def from_parts(self, parts: Array) -> Array:
        """The sharded point, given each shard's part of a whole one."""
        return parts if self.columns is None else parts / self.columns

    def parts(self, point: Array) -> Array:
        """The inverse of `from_parts`."""
        return _times(point, self.columns)

    def joined(self, point: Array) -> Vector:
        return self._whole(self.parts(point))

    def x(self, point: Array) -> Vector:
        """The user's `x` that a sharded point stands for."""
        own = self.parts(point)
        if self.needs_recovery:
            own = self._brought(self.shards.recover(whole(own)))
        return self._whole(own) * self.units.columns if self.units else self._whole(own)

    def _brought(self, parts: Array) -> Array:
        """From the shards' device to that of the vectors."""
        there = self.communicator.shard_device
        return each(there.get, parts) if self.device.on_host and not there.on_host else parts

    def _whole(self, vector: Array) -> Vector:
        device = self.device if self.device.on_host else self.communicator.device
        return np.array(device.get(whole(vector)), float)


def _times(vector: Array, factors: Array | None) -> Array:
    return vector if factors is None else vector * factors

"""The interior-point method on a whole program, which only the first shard holds and factorises."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from rayrbc.core.arrays import Array, Vector
from rayrbc.forms.constrained.exact_rays import is_exact
from rayrbc.forms.constrained.held import HeldProgram, data_of
from rayrbc.forms.constrained.part import ProgramPart
from rayrbc.forms.constrained.sharded_program import ShardedProgram
from rayrbc.linalg.saddle import FactorSize
from rayrbc.linalg.sharded import each, gather, gather_at_first
from rayrbc.pieces.cones import Cones
from rayrbc.solvers.interior_cones import ConeInteriorPoint
from rayrbc.solvers.interior_point import InteriorPoint, QuadraticProgram
from rayrbc.solvers.ray_programs import least_violation, steepest_ray

LARGEST_FACTOR = 1e8  # entries
FAR_ALONG = 1e15  # a ray, so that the move from any iterate is that ray
USUAL_STEPS, SOLVES = 20, 10  # of the interior-point method, and a step's passes over the factor


class HeldPath:
    """The coordinator's side. Costs are in entries of a pass."""

    def __init__(self, program: ShardedProgram) -> None:
        self.parts, self.device = program.parts, program.judge.device
        units = map(self.device.get, (program.judge.amounts, program.judge.prices))
        shards = gather_at_first(each(data_of, self.parts))
        self._followers = each(_follower, self.parts, shards, program.rhs, *units)

    def begin(self, budget: float) -> float:
        """The least that the path is known to cost. Below `budget`, it can be followed."""
        return float(self._ask(_Follower.begin, budget))

    def step(self) -> tuple[Array, Array, float] | None:
        """The next `x` and `y`, and the largest terms of a row in its unit. None at the end."""
        if (found := self._ask(_Follower.step)) is None:
            return None
        x, y, terms = found
        return each(_own, self.parts, x), self.device.put(y), terms

    def searches(self) -> Iterator[None]:
        """Each turn begins another path, whose points end on a ray if there is one of its kind."""
        for seek in _Follower.seek_dual_ray, _Follower.seek_primal_ray:
            yield self._ask(seek)

    def is_exact(self, rays: Mapping[str, Vector]) -> bool:
        return bool(self._ask(_Follower.is_exact, rays))

    def _ask(self, method: Callable[..., Any], *arguments: Any) -> Any:
        return gather(each(_call, self._followers, method, *arguments))[0]


class _Follower:
    def __init__(self, held: HeldProgram) -> None:
        self.held = held

    def begin(self, budget: float) -> float:
        if not self.held.columns.size:
            return math.inf
        method = _method(self.held.even, self.held.cones)
        size = method.saddle.size_if_dense()
        if size.work > budget or size.entries > LARGEST_FACTOR:
            size = method.saddle.size_at_most()
        if size.entries > LARGEST_FACTOR:
            return math.inf
        if size.work > budget:  # or else one factorisation will tell the true size
            return size.work
        self.points, self.sizes = method.path(), abs(self.held.even.matrix)
        return _cost(method.saddle.size()) if method.begin() else math.inf

    def seek_dual_ray(self) -> None:
        even, cones = self.held.even, self.held.cones
        self.points = ((0 * even.cost, y) for _, y in _path(least_violation(even), cones))

    def seek_primal_ray(self) -> None:
        even, cones = self.held.even, self.held.cones
        path = _path(steepest_ray(even), cones and cones.directions)
        self.points = ((FAR_ALONG * x, 0 * y) for x, y in path)

    def step(self) -> tuple[Vector, Vector, float] | None:
        if (found := next(self.points, None)) is None:
            return None
        return *self.held.pair(*found), float((self.sizes @ abs(found[0])).max(initial=0.0))

    def is_exact(self, rays: Mapping[str, Vector]) -> bool:
        return is_exact(self.held, rays)


def _method(program: QuadraticProgram, cones: Cones | None) -> InteriorPoint:
    return ConeInteriorPoint(program, cones) if cones else InteriorPoint(program)


def _path(program: QuadraticProgram, cones: Cones | None) -> Iterator[tuple[Vector, Vector]]:
    if (method := _method(program, cones)).begin():
        yield from method.path()


def _follower(part: ProgramPart, *data: Any) -> _Follower | None:
    return None if part.span.start else _Follower(HeldProgram(*data))


def _call(follower: _Follower | None, method: Callable[..., Any], *arguments: Any) -> Any:
    return follower and method(follower, *arguments)


def _own(part: ProgramPart, x: Vector) -> Array:
    x, cones = part.counted.clip(x[part.span]), part.counted.cones
    return part.device.put(cones.projected(x) if cones else x)


def _cost(size: FactorSize) -> float:
    return USUAL_STEPS * (size.work + SOLVES * size.entries)

"""A user's method on a `LinearlyConstrained` problem."""

from dataclasses import dataclass

import numpy as np

from rayrbc.core.arrays import Array, Matrix, Vector, read_only
from rayrbc.forms.blocks import coordinator, shard
from rayrbc.forms.blocks.columns import ColumnBlock, ColumnShard, ColumnView
from rayrbc.forms.blocks.method import BlockMethod
from rayrbc.forms.blocks.state import State
from rayrbc.forms.blocks.views import Block, View
from rayrbc.forms.constrained.answer import whole_prices
from rayrbc.forms.constrained.form import LinearlyConstrained
from rayrbc.forms.constrained.part import Along
from rayrbc.forms.constrained.reach import Reach, added
from rayrbc.forms.constrained.survey import Survey, combined
from rayrbc.pieces.costs import Costs
from rayrbc.protocol import Arrays, Coordinator, Judgement, Setup, Shard, Solution


@dataclass(frozen=True)
class ConstrainedBlock(ColumnBlock):
    """Its cost has a smooth part, with `c`, and a part with a proximal map."""

    _owner: "ConstrainedShard"

    @property
    def lipschitz(self) -> float:
        """Of `gradient`."""
        return float(self._costs.lipschitz().max())

    def gradient(self, x: Array) -> Array:
        """`c_i + ∇φ_i(x)`, for this block's coordinates."""
        return self._costs.gradient(x)

    def prox(self, x: Array, step: float) -> Array:
        """The proximal map of this block's curvature, penalty and bounds."""
        return self._costs.prox(x, self._owner.device.xp.full_like(x, step))

    @property
    def _costs(self) -> Costs:
        return self._owner.costs.part(self._owner.local(self.number))


@dataclass(frozen=True)
class ConstrainedView(ColumnView):
    """The Lagrangian is `cost(x) + y·(Ax - b)`, and the answer's prices are `shared.y`."""

    _holder: "ConstrainedCoordinator"

    @property
    def rhs(self) -> Vector:
        """`b`."""
        return read_only(self._holder.rhs)


class ConstrainedShard(ColumnShard):
    def __init__(
        self, method: BlockMethod, problem: LinearlyConstrained, owned: range, seed: int
    ) -> None:
        super().__init__(method, owned, seed)
        self.partition, self.height = problem.partition, len(problem.rhs)
        self.reach, self.part = problem.program.part(problem.partition.span(owned))
        self.rows = self.reach.rows if len(self.reach.rows) else slice(None)

    def load(self) -> None:
        self.costs = self.part.load(self.device, self.threads).given.on(self.device)

    def view(self, basics: shard.Basics) -> Block:
        return ConstrainedBlock(*basics, self)

    def select(self, span: slice) -> Matrix:
        return self.part.matrix[:, span]

    def image(self, x: Vector) -> Vector:
        image = np.zeros(self.height)
        image[self.rows] = self.part.matrix @ x[self.reach.columns]
        return image

    def survey(self, x: Vector, y: Vector) -> Survey:
        return self.part.survey(self.part.from_user(x[self.reach.columns]), y[self.rows])

    def lowest(self, direction: Vector, reach: float) -> float:
        return self.part.lowest(direction[self.rows], reach)

    def along(self, direction: Vector) -> Along:
        return self.part.along(self.device.put(direction[self.reach.columns]))

    def where(self) -> Reach:
        return self.reach


class ConstrainedCoordinator(coordinator.BlockCoordinator):
    """It is the judge's `Columns` too."""

    misfits = ("largest_violation", "largest_dual_residual")

    def __init__(self, method: BlockMethod, problem: LinearlyConstrained, setup: Setup) -> None:
        super().__init__(method, setup)
        self.rhs, self._judge, self._original = problem.rhs, problem.program.judge, problem.original
        self.answer, (x, y) = problem.answer, problem.warm_start(setup.start)
        self.start = problem.program.start_at(x) + problem.program.origin
        self.first_prices = np.zeros_like(self.rhs) if y is None else y

    def open(self) -> tuple[Vector, State]:
        self.reaches = self.team.ask(ConstrainedShard.where)
        self.constants = np.concatenate(self.team.ask(ConstrainedShard.squared_norms))
        image = sum(self.team.ask(ConstrainedShard.image, self.start))
        return self.start, State(image=image, y=self.first_prices)

    def importance(self) -> Vector:
        return np.sqrt(self.constants)

    def view(self, basics: coordinator.Basics) -> View:
        return ConstrainedView(*basics, self)

    def survey(self, x: Vector, y: Vector) -> Survey:
        return combined(self.team.ask(ConstrainedShard.survey, x, y), self.reaches, len(y))

    def lowest(self, direction: Vector, reach: float) -> float:
        return sum(self.team.ask(ConstrainedShard.lowest, direction, reach))

    def along(self, direction: Vector) -> Along:
        images, slopes, terms = zip(*self.team.ask(ConstrainedShard.along, direction), strict=True)
        return added(images, self.reaches, len(self.rhs)), sum(slopes), sum(terms)

    def objective(self, arrays: Arrays) -> float:
        if self._original:
            return self.answer.objective(self._original.objective(arrays["x"]))
        sums = self.survey(arrays.get("lifted", arrays["x"]), whole_prices(arrays)).sums
        return self.answer.objective(sums.plain_objective + sums.opaque_value)

    def solution(self) -> Solution:
        x = np.concatenate(self.team.ask(ConstrainedShard.own_x))
        return self.answer.solution(x, np.array(self.shared.y, float))

    def judge(self, arrays: Arrays) -> Judgement:
        if self._original:
            return self._original.judge(arrays)
        return self._judge.judge(arrays.get("lifted", arrays["x"]), arrays, self)


def split(
    method: BlockMethod, problem: LinearlyConstrained, setup: Setup
) -> tuple[Coordinator, list[Shard]]:
    seed = setup.sampler.seed
    shards: list[Shard] = [
        ConstrainedShard(method._copied(), problem, own, seed) for own in setup.owned
    ]
    return ConstrainedCoordinator(method._copied(), problem, setup), shards

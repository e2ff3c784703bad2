"""A user's method on a `Composite` problem."""

from dataclasses import dataclass

import numpy as np

from rayrbc.core.arrays import Array, Matrix, Vector
from rayrbc.core.saved import keys
from rayrbc.forms.blocks import coordinator, shard
from rayrbc.forms.blocks.columns import ColumnBlock, ColumnShard, ColumnView
from rayrbc.forms.blocks.method import BlockMethod
from rayrbc.forms.blocks.state import State
from rayrbc.forms.blocks.views import Block, View
from rayrbc.forms.composite.by_columns import ColumnPart, model_of_columns
from rayrbc.forms.composite.form import Composite
from rayrbc.forms.composite.judge import CompositeJudge
from rayrbc.linalg.sharded import total
from rayrbc.pieces.losses import Loss
from rayrbc.pieces.prox import Coordinatewise, Prox, from_terms, image
from rayrbc.protocol import Arrays, Coordinator, Judgement, Setup, Shard, Solution
from rayrbc.solvers.linear_model import Fit


@dataclass(frozen=True)
class CompositeBlock(ColumnBlock):
    """Under an intercept, its columns and `own.x` are centred, and the answer is turned back."""

    _owner: "CompositeShard"

    @property
    def lipschitz(self) -> float:
        """Of this block's gradient. It is infinite for a loss on counts."""
        return self._owner.loss.smoothness * self.squared_norm

    def gradient(self, image: Array) -> Array:
        """`A_iᵀ∇f(image)`."""
        return self.matrix.T @ self._owner.placed_loss.gradient(image)

    def prox(self, x: Array, step: float) -> Array:
        """The proximal map of this block's penalty and bounds."""
        return image(self._owner.penalty_of(self.number), x, step)


@dataclass(frozen=True)
class CompositeView(ColumnView):
    """`min f(Ax) + r(x)`. The `image` includes the loss's offset."""

    _holder: "CompositeCoordinator"

    @property
    def loss(self) -> Loss:
        return self._holder.loss


class CompositeShard(ColumnPart, ColumnShard):
    def __init__(self, method: BlockMethod, problem: Composite, owned: range, seed: int) -> None:
        ColumnPart.__init__(self, problem, owned)
        ColumnShard.__init__(self, method, owned, seed)
        self.partition, self.height = problem.partition, problem.columns.shape[0]
        self.rows = problem.columns.rows_of(self.span)

    def load(self) -> None:
        ColumnPart.load(self)
        self.placed_loss = self.loss.placed(slice(None), self.device)
        self._penalties: dict[int, Prox] = dict(zip(self.owned, self.proxes or [], strict=False))

    def view(self, basics: shard.Basics) -> Block:
        return CompositeBlock(*basics, self)

    def select(self, span: slice) -> Matrix:
        return self.columns.select(span)

    def penalty_of(self, number: int) -> Prox:
        if number not in self._penalties:
            terms = Coordinatewise(*(term[self.local(number)] for term in self.terms))
            self._penalties[number] = from_terms(terms)
        return self._penalties[number]


class CompositeCoordinator(coordinator.BlockCoordinator):
    saved = coordinator.BlockCoordinator.saved | keys("coordinates")
    misfits = ("duality_gap", "estimated_gap")

    def __init__(self, method: BlockMethod, problem: Composite, setup: Setup) -> None:
        super().__init__(method, setup)
        self.loss, self.centring = problem.centred_loss, problem.centring
        self.placement, self.notes = problem.placement, problem.notes
        self.height = problem.columns.shape[0]
        self.coordinates = problem.partition.dimension  # for `Composite.starting_at`
        self.start = problem.centred_origin
        if "x" in setup.start:
            warm = self.placement.narrowed("start", setup.start["x"])
            self.start = self.centring.inward(problem.nearest(warm))

    def open(self) -> tuple[Vector, State]:
        self.model = model_of_columns(self.team.shards, self.loss, self.height)
        self._judge = CompositeJudge(self.model, self.centring, self.setup.tol, self.placement.name)
        self.constants = np.concatenate(self.team.ask(CompositeShard.squared_norms))
        return self.start, State(image=self._fit(self.start).z)

    def view(self, basics: coordinator.Basics) -> View:
        return CompositeView(*basics, self)

    def objective(self, arrays: Arrays) -> float:
        fit = self._fit(self.centring.inward(self.placement.taken(arrays["x"])))
        return fit.value + float(total(self.model.penalty.value(fit.x)))

    def _fit(self, x: Vector) -> Fit:
        return Fit(self.model, self.model.matrix.like_x(x))

    def solution(self) -> Solution:
        x = self.centring.outward(np.concatenate(self.team.ask(CompositeShard.own_x)))
        return Solution({"x": self.placement.widened(x)}, notes=list(self.notes))

    def judge(self, arrays: Arrays) -> Judgement:
        return self._judge(self.placement.taken(arrays["x"]))


def split(method: BlockMethod, problem: Composite, setup: Setup) -> tuple[Coordinator, list[Shard]]:
    seed = setup.sampler.seed
    shards: list[Shard] = [
        CompositeShard(method._copied(), problem, own, seed) for own in setup.owned
    ]
    return CompositeCoordinator(method._copied(), problem, setup), shards

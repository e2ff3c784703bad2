"""A user's method on a `Federated` problem. The driver holds `x`, and a block is a client."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, Vector, read_only
from rayrbc.forms.blocks import coordinator, shard
from rayrbc.forms.blocks.method import BlockMethod
from rayrbc.forms.blocks.state import State
from rayrbc.forms.blocks.views import Block, View
from rayrbc.forms.federated.clients import ClientGroup
from rayrbc.forms.federated.form import Federated, judge_of
from rayrbc.forms.federated.panel import Panel
from rayrbc.protocol import Arrays, Coordinator, Judgement, Setup, Shard, Solution

ACCURACY = 1e-12  # of a resolvent, relative to its move


@dataclass(frozen=True)
class FederatedBlock(Block):
    """One client."""

    _owner: "FederatedShard"

    @property
    def weight(self) -> float:
        """Its share `w_i`. They add up to 1."""
        return float(self._owner.weights[self.number])

    @property
    def lipschitz(self) -> float:
        """Of `G_i`, estimated from below."""
        return float(self._owner.constants[self.number])

    def evaluate(self, x: Array) -> Array:
        """`G_i x`: the gradient of the client's loss, with any `l2` term, or a game's operator."""
        return self._owner.group.evaluate(self._alone, x[None, :] * 1.0)[0, :]

    def resolvent(self, x: Array, step: float) -> Array:
        """The `z` with `z + step·G_i z = x`."""
        point = x[None, :] * 1.0
        steps = 0 * point + step
        return self._owner.group.resolve(self._alone, point, steps, x, point, ACCURACY)[0, :]

    @property
    def _alone(self) -> Any:
        return np.array([self.number - self._owner.owned.start])


@dataclass(frozen=True)
class FederatedView(View):
    """`0 ∈ Σ w_i G_i x + Tx`. The answer is `shared.x`."""

    _holder: "FederatedCoordinator"

    @property
    def weights(self) -> Vector:
        return read_only(self._holder.charter.weights)

    @property
    def lipschitz(self) -> Vector:
        """Of each `G_i`, estimated from below."""
        return read_only(self._holder.constants)

    def prox(self, x: Vector, step: float) -> Vector:
        """The proximal map of `T`, such as an `l1` term."""
        return self._holder.charter.proximal(x, step)

    def evaluate(self, x: Vector) -> Vector:
        """`Σ w_i G_i x`, from all clients. It does not count as a pass."""
        holder = self._holder
        return holder.charter.pooled(holder.panel.ask(ClientGroup.images, x[None])[:, 0])


class FederatedShard(shard.BlockShard):
    def __init__(self, method: BlockMethod, problem: Federated, owned: range, seed: int) -> None:
        super().__init__(method, owned, seed)
        self.group = problem.client_group(owned)

    def load(self) -> None:
        self.group.load(self.device, self.threads)

    def weigh(self, weights: Vector) -> None:
        self.weights = weights

    def view(self, basics: shard.Basics) -> Block:
        return FederatedBlock(*basics, self)

    def ask_group(self, question: str, arguments: tuple[Any, ...]) -> Any:
        return getattr(self.group, question)(*arguments)


class FederatedCoordinator(coordinator.BlockCoordinator):
    misfits = ("largest_residual", "largest_gradient")

    def __init__(self, method: BlockMethod, problem: Federated, setup: Setup) -> None:
        super().__init__(method, setup)
        self.convener = problem.convener

    def open(self) -> tuple[Vector, State]:
        self.panel = Panel(lambda *question: self.team.ask(FederatedShard.ask_group, *question))
        self.charter = charter = self.convener.convene(self.panel)
        self._judge, zero = judge_of(charter, self.panel), np.zeros(charter.dimension)
        self.team.tell(FederatedShard.weigh, charter.weights)
        if (warm := self.setup.start.get("x")) is None:
            x = charter.proximal(zero, 1.0)
        else:
            x = charter.proximal(charter.coordinates("The start's x", warm))
        probed = (zero, None) if charter.regression else (x, charter.prox)  # losses bend most at 0
        self.constants = self.panel.ask(ClientGroup.sizes, *probed)[1]
        return x, State(x=x)

    def importance(self) -> Vector:
        return self.charter.weights * self.constants

    def view(self, basics: coordinator.Basics) -> View:
        return FederatedView(*basics, self)

    def objective(self, arrays: Arrays) -> float | None:
        x, judge = self.charter.own(arrays["x"]), self._judge
        z = judge.centring.inward(x) if hasattr(judge, "centring") else x
        value = float(self.charter.pooled(self.panel.ask(ClientGroup.totals, z)[1]))
        return None if math.isnan(value) else value + self.charter.prox.value(x.copy())

    def solution(self) -> Solution:
        x, scores = np.array(self.shared.x, float), self.charter.scores
        return self.charter.solution(x, scores(x) if scores else {})

    def judge(self, arrays: Arrays) -> Judgement:
        return self._judge(self.charter.own(arrays["x"]))


def split(method: BlockMethod, problem: Federated, setup: Setup) -> tuple[Coordinator, list[Shard]]:
    seed = setup.sampler.seed
    shards: list[Shard] = [
        FederatedShard(method._copied(), problem, own, seed) for own in setup.owned
    ]
    return FederatedCoordinator(method._copied(), problem, setup), shards

"""A user's method on an `Equation`. The driver holds `x`, and a block some rows of `G`."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, Device, Vector, read_only
from rayrbc.core.errors import InputError
from rayrbc.core.saved import keys
from rayrbc.forms.blocks import coordinator, shard
from rayrbc.forms.blocks.method import BlockMethod
from rayrbc.forms.blocks.state import State
from rayrbc.forms.blocks.views import Block, View
from rayrbc.forms.equation.evidence import Evidence, of_matrix
from rayrbc.forms.equation.form import Equation
from rayrbc.pieces.operators.affine import Affine
from rayrbc.pieces.operators.base import Function
from rayrbc.pieces.operators.constants import constants_of, estimate
from rayrbc.pieces.operators.noise import NoiseSearch
from rayrbc.pieces.prox import image, projection
from rayrbc.protocol import Arrays, Coordinator, Judgement, Setup, Shard, Solution


@dataclass(frozen=True)
class EquationBlock(Block):
    """Some rows of `G`, and the coordinates of the same numbers."""

    _owner: "EquationShard"

    @property
    def span(self) -> slice:
        return self._owner.partition[self.number]

    def evaluate(self, x: Array) -> Array:
        """`G(x)[span]`."""
        return self._owner.operator.blocks(x, [self.span])


@dataclass(frozen=True)
class EquationView(View):
    """`0 ∈ Gx + Tx`. The answer is `shared.x`."""

    _holder: "EquationCoordinator"

    @property
    def lipschitz(self) -> float:
        """Of `G`: as declared, or estimated from below near the start."""
        return self._holder.lipschitz

    @property
    def cocoercivity(self) -> float:
        """Likewise, from above. It is negative if `G` is not monotone."""
        return self._holder.cocoercivity

    def prox(self, x: Vector, step: float) -> Vector:
        """The proximal map of `T`. Without a `T`, it returns `x`."""
        return np.asarray(image(self._holder.criteria.prox, x, step))

    def evaluate(self, x: Vector) -> Vector:
        """All of `G(x)`, from all workers. It does not count as a pass."""
        return self._holder.forward(x)


class EquationShard(shard.BlockShard):
    def __init__(self, method: BlockMethod, problem: Equation, owned: range, seed: int) -> None:
        super().__init__(method, owned, seed)
        self.partition = problem.partition
        self.operator = problem.forward.restrict(problem.partition.span(owned))

    def load(self) -> None:
        self.operator = self.operator.load(Device()).load(self.device)

    def view(self, basics: shard.Basics) -> Block:
        return EquationBlock(*basics, self)

    def forward(self, x: Vector) -> Vector:
        """Block by block, which rounds alike however they are shared out."""
        spans = [self.partition[number] for number in self.owned]
        return self.device.get(self.operator.blocks(self.device.put(x), spans))

    def evidence(self, x: Vector) -> Evidence:
        matrix: Any = self.operator
        return of_matrix(matrix, x, self.device, self.threads)

    def objective(self, x: Vector) -> float | None:
        return self.operator.objective(self.device.put(x.copy()))


class EquationCoordinator(coordinator.BlockCoordinator):
    saved = coordinator.BlockCoordinator.saved | keys("start", "lipschitz", "cocoercivity")
    misfits = ("largest_residual", "exploitability")

    def __init__(self, method: BlockMethod, problem: Equation, setup: Setup) -> None:
        super().__init__(method, setup)
        if problem.criteria.second is not None:
            raise InputError("A BlockMethod takes one proximal map, and this equation has two.")
        self.criteria, self.partition = problem.criteria, problem.partition
        self.start = problem.origin if problem.start is None else problem.start
        self.is_affine = isinstance(problem.forward, Affine)
        self.declared = problem.forward.lipschitz, problem.forward.cocoercivity
        self._noise = NoiseSearch()

    def open(self) -> tuple[Vector, State]:
        x, prox = np.asarray(projection(self.criteria.prox)(self.start)), self.criteria.prox
        if self.is_affine:
            found = estimate(self.forward, x, affine=True)
        else:
            lipschitz, cocoercivity = self.declared
            whole = Function(self.forward, x.size, lipschitz=lipschitz, cocoercivity=cocoercivity)
            found = constants_of(whole, x, prox)
        self.lipschitz, self.cocoercivity = float(found.lipschitz), float(found.cocoercivity)
        responses = np.add.reduceat(found.response**2, self.partition.bounds[:-1])
        self.constants = np.sqrt(responses / self.partition.sizes)
        return x, State(x=x)

    def view(self, basics: coordinator.Basics) -> View:
        return EquationView(*basics, self)

    def forward(self, x: Vector) -> Vector:
        return np.concatenate(self.team.ask(EquationShard.forward, read_only(x)))

    def objective(self, arrays: Arrays) -> float | None:
        objective: float | None
        [objective] = self.team.ask_each(EquationShard.objective, {0: (arrays["x"],)})
        return objective

    def solution(self) -> Solution:
        return Solution(self.criteria.arrays_of(np.array(self.shared.x, float)))

    def judge(self, arrays: Arrays) -> Judgement:
        criteria, x = self.criteria, self.criteria.point_of(arrays)
        examine = partial(criteria.examine, evidence_at=self._evidence)
        return criteria.judge(x, examine, self.forward, self.setup.tol)

    def _evidence(self, x: Vector) -> Evidence:
        if self.criteria.is_matrix:
            return Evidence.joined(self.team.ask(EquationShard.evidence, x))
        return self.criteria.probed(self.forward, x, self._noise)


def split(method: BlockMethod, problem: Equation, setup: Setup) -> tuple[Coordinator, list[Shard]]:
    seed = setup.sampler.seed
    shards: list[Shard] = [
        EquationShard(method._copied(), problem, own, seed) for own in setup.owned
    ]
    return EquationCoordinator(method._copied(), problem, setup), shards

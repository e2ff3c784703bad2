"""A `BlockMethod` on an `Equation`: the papers' methods and your own."""

from abc import abstractmethod
from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, Indices, Vector, read_only
from rayrbc.core.errors import InputError
from rayrbc.forms.blocks import coordinator, shard
from rayrbc.forms.blocks.coordinator import BlockCoordinator
from rayrbc.forms.blocks.method import BlockMethod
from rayrbc.forms.blocks.shard import BlockShard
from rayrbc.forms.blocks.state import State
from rayrbc.forms.equation.form import Equation
from rayrbc.forms.equation.formulation import Formulation
from rayrbc.forms.equation.packed import can_be_packed
from rayrbc.forms.equation.reviews import EquationReviews
from rayrbc.forms.equation.sharded import ResidualRows
from rayrbc.forms.equation.steps import AutomaticSteps, Steps
from rayrbc.forms.equation.views import EquationBatch, EquationBlock, EquationView
from rayrbc.pieces.operators.affine import Affine
from rayrbc.protocol import Coordinator, Measurement, Setup, Shard
from rayrbc.samplings.rounds import Rounds


class ResidualMethod(AutomaticSteps, BlockMethod):
    """A block method whose `G` is the form's residual, which takes care of any proximal map."""

    @abstractmethod
    def point(self, shared: State) -> Vector:
        """Where it stands."""

    @abstractmethod
    def sweep(self, batch: Any, own: State, x: Vector, steps: Steps, rounds: Rounds) -> Vector:
        """Where these rounds of a worker's own blocks lead from `x`, which must not change."""


class EquationShard(ResidualRows, BlockShard):
    method: Any
    scales: Vector  # of the steps, for its own rows

    def __init__(
        self, method: BlockMethod, problem: Equation, posed: Formulation, owned: range, seed: int
    ) -> None:
        ResidualRows.__init__(self, problem, posed, owned)
        BlockShard.__init__(self, method, owned, seed)

    def view(self, basics: shard.Basics) -> EquationBlock:
        return EquationBlock(*basics, self)

    def batch(self, numbers: Indices, round_: int) -> EquationBatch:
        return EquationBatch(numbers, round_, self)

    def sweep(self, x: Vector, steps: Steps, rounds: Rounds, first_round: int) -> Array:
        batch, own_rounds = self.whole_batch(first_round), rounds.within(self.owned)
        return self.method.sweep(batch, self.own, x, steps, own_rounds)[self.span].copy()


class EquationCoordinator(EquationReviews, BlockCoordinator):
    """In rounds the method holds the whole point. In sweeps each shard has its part of it."""

    method: Any

    def __init__(
        self, method: BlockMethod, problem: Equation, formulation: Formulation, setup: Setup
    ) -> None:
        BlockCoordinator.__init__(self, method, setup)
        settings = method if isinstance(method, ResidualMethod) else None
        EquationReviews.__init__(self, settings, problem, formulation, setup)
        self.is_server |= method.needs_server
        self.in_sweeps = setup.mode == "sweeps"

    def open(self) -> tuple[Vector, State]:
        calibration, partition = self.set_out(on_host=True), self.partition  # as `shared` is
        self.team.shards.scales = self.team.communicator.scatter(
            [calibration.scales[partition.span(owned)] for owned in self.setup.owned]
        )
        squares = np.add.reduceat(calibration.constants.response**2, partition.bounds[:-1])
        self.constants = np.sqrt(squares / partition.sizes)
        return self.first, State(x=self.first)

    def resumed(self) -> None:
        self.tune_the_shards()
        super().resumed()

    def view(self, basics: coordinator.Basics) -> EquationView:
        return EquationView(*basics, self)

    def begin_round(self, number: int) -> None:
        super().begin_round(number)
        self.has_moved = True

    def current(self) -> Array:
        if self.in_sweeps:
            return self.point
        return self.residual.split(
            self.method.point(self.shared) if self.settings else self.shared.x
        )

    def forward(self, x: Vector) -> Vector:
        return self._judge.forward(read_only(x))

    def sweep(self, iteration: int) -> int:
        rounds, residual = self.sampler.whole_pass(iteration), self.residual
        parts = self.team.shards.sweep(residual.read(self.point), self.steps, rounds, self.round)
        self.point = residual.from_parts(parts)
        self.begin_round(self.round + len(rounds))
        return len(rounds.blocks)

    def review(self) -> Measurement:
        return self.adapt()[0] if self.in_sweeps else super().review()

    def usual_rounds_until_review(self, iteration: int) -> int:
        per_pass = 1 if self.in_sweeps else self.sampler.rounds_per_pass
        if self.setup.mode == "async":  # where each worker's reply is a round
            per_pass *= min(self.team.size, self.sampler.largest)
        return per_pass * self.passes_until_review(iteration // per_pass)


def split(method: BlockMethod, problem: Equation, setup: Setup) -> tuple[Coordinator, list[Shard]]:
    if isinstance(method, ResidualMethod):
        formulation = problem.formulation(method.adapts).starting_at(problem.start)
    elif problem.criteria.second is None:
        formulation = problem.as_inclusion()
    else:
        raise InputError("A BlockMethod takes one proximal map, and this equation has two.")
    operator, seed = formulation.operator, setup.sampler.seed
    if setup.mode == "sweeps" and not (isinstance(operator, Affine) or can_be_packed(operator)):
        raise InputError("engine.mode=sweeps needs an affine operator.")
    return EquationCoordinator(method._copied(), problem, formulation, setup), [
        EquationShard(method._copied(), problem, formulation, owned, seed) for owned in setup.owned
    ]

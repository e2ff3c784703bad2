"""A `BlockMethod` on an `Equation`: the papers' methods and your own."""

import math
from abc import abstractmethod
from numbers import Real
from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, Indices, Vector, read_only
from rayrbc.core.errors import InputError
from rayrbc.forms.blocks import coordinator, shard
from rayrbc.forms.blocks.coordinator import BlockCoordinator
from rayrbc.forms.blocks.method import BlockMethod
from rayrbc.forms.blocks.shard import BlockShard
from rayrbc.forms.blocks.state import State, UncheckedState
from rayrbc.forms.equation.form import Equation
from rayrbc.forms.equation.formulation import Formulation
from rayrbc.forms.equation.packed import can_be_packed
from rayrbc.forms.equation.reviews import EquationReviews
from rayrbc.forms.equation.sharded import ResidualRows
from rayrbc.forms.equation.steps import AutomaticSteps, Steps
from rayrbc.forms.equation.views import EquationBatch, EquationBlock, EquationView
from rayrbc.pieces.operators.affine import Affine
from rayrbc.protocol import Coordinator, Setup, Shard
from rayrbc.samplings.rounds import Rounds


class ResidualMethod(AutomaticSteps, BlockMethod):
    """A block method whose `G` is the form's residual, which takes care of any proximal map."""

    batched, needs_server = True, False

    @abstractmethod
    def point(self, shared: State) -> Array:
        """Where it stands. It is sharded if `shared.x` was."""

    @abstractmethod
    def points_needed(self, steps: Steps) -> int:
        """At how many an update needs its rows. The second is the last round's first."""

    @abstractmethod
    def run_apart(self, problem: EquationView, shared: State, rounds: Rounds, sweeps: bool) -> None:
        """For a sharded `x`: rounds in which each worker sees the others' parts stand still."""


class EquationShard(ResidualRows, BlockShard):
    method: Any
    is_stochastic = False
    scales: Array  # of the steps, for its own rows; on the device that holds the point

    def __init__(
        self, method: BlockMethod, problem: Equation, posed: Formulation, owned: range, seed: int
    ) -> None:
        ResidualRows.__init__(self, problem, posed, owned)
        BlockShard.__init__(self, method, owned, seed)

    def view(self, basics: shard.Basics) -> EquationBlock:
        return EquationBlock(*basics, self)

    def batch(self, numbers: Indices, round_: int) -> EquationBatch:
        return EquationBatch(numbers, round_, self)

    def beside_the_point(self, values: Array) -> Array:
        """From the shard's device to the one that holds the point."""
        return self.device.get(values) if isinstance(self.scales, np.ndarray) else values

    def run_hook(self, name: str, round_: int, *arguments: Any) -> Any:
        return getattr(self.method, name)(self.whole_batch(round_), self.own, *arguments)


class EquationCoordinator(EquationReviews, BlockCoordinator):
    """The method holds the point: whole, or sharded in sweeps and where that sends less.

    It is on the host, unless one GPU takes all blocks in every round. Then it stays there.
    """

    method: Any

    def __init__(
        self, method: BlockMethod, problem: Equation, formulation: Formulation, setup: Setup
    ) -> None:
        BlockCoordinator.__init__(self, method, setup)
        settings = method if isinstance(method, ResidualMethod) else None
        EquationReviews.__init__(self, settings, problem, formulation, setup)
        self.is_server |= method.needs_server
        self.by_block = formulation.operator.by_block
        self.in_sweeps, self.meters_its_updates = setup.mode == "sweeps", not settings

    def open(self) -> tuple[Vector, State]:
        takes_all = self.setup.mode == "sync" and self.sampler.marginals.min() == 1
        is_whole_step = bool(self.settings and takes_all)
        has_one_gpu = self.team.size == 1 and not self.team.communicator.device.on_host
        self.is_on_a_gpu = is_whole_step and has_one_gpu
        calibration = self.set_out(on_host=not self.is_on_a_gpu)  # as `shared` is
        partition, residual = self.partition, self.residual
        self.team.shards.scales = residual.scattered(calibration.scales)
        squares = np.add.reduceat(calibration.constants.response**2, partition.bounds[:-1])
        self.constants = np.sqrt(squares / partition.sizes)
        # A round of all blocks changes all of `x`, of which a worker reads only its halo.
        has_halo = is_whole_step and bool(residual.halo)
        self.is_sharded = self.in_sweeps or has_halo or self.is_on_a_gpu
        if self.is_sharded:
            return self.first, UncheckedState(x=residual.scattered(self.first))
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
        x = self.method.point(self.shared) if self.settings else self.reported(self.shared.x)
        return self.residual.from_parts(x) if self.is_sharded else self.residual.split(x)

    def step_shown(self) -> float:
        """A user's method has one if its state or its settings have a number of that name."""
        if self.settings:
            return super().step_shown()
        step = vars(self.shared).get("step", getattr(self.method, "step", None))
        return float(step) if isinstance(step, Real) else math.nan

    def as_held(self, point: Array) -> Array:
        """The inverse of `current`."""
        return self.residual.parts(point) if self.is_sharded else self.residual.joined(point)

    def forward(self, x: Vector) -> Vector:
        return self._judge.forward(read_only(x))

    def run_round(self, blocks: Indices) -> None:
        if self.is_on_a_gpu:  # where the one reply stays
            self._end_round([self.team.shards.summand(self.announce(0, blocks), blocks)])
        elif self.is_sharded:
            self._run_apart(Rounds.of([blocks]))
        else:
            super().run_round(blocks)

    def work_of(self, rounds: int, updates: int) -> float:
        """Rounds that evaluate all rows need only one point, since they have kept the last."""
        if self.meters_its_updates or not updates:
            return 0
        whole, of_those_rows = self.residual.cost
        takes_all = not self.in_sweeps and self.sampler.marginals.min() == 1
        points = 1 if takes_all or not self.by_block else self.method.points_needed(self.steps)
        if self.in_sweeps:
            rounds = updates // self.sampler.largest
        return float(points * (whole * rounds * self.sampler.blocks + of_those_rows * updates))

    def sweep(self, iteration: int) -> int:
        self._run_apart(rounds := self.sampler.whole_pass(iteration))
        return len(rounds.blocks)

    def _run_apart(self, rounds: Rounds) -> None:
        self.method.run_apart(self.problem, self.shared, rounds, self.in_sweeps)
        self.begin_round(self.round + len(rounds))

    def usual_rounds_until_review(self, iteration: int) -> int:
        per_pass = 1 if self.in_sweeps else self.sampler.rounds_per_pass
        if self.setup.mode == "async":  # where each worker's reply is a round
            per_pass *= min(self.team.size, self.sampler.largest)
        return per_pass * self.passes_until_review(iteration // per_pass)


def split(method: BlockMethod, problem: Equation, setup: Setup) -> tuple[Coordinator, list[Shard]]:
    return parts_of(EquationCoordinator, EquationShard, method, problem, setup)


def parts_of(
    server: type[EquationCoordinator],
    owner: type[EquationShard],
    method: BlockMethod,
    problem: Equation,
    setup: Setup,
) -> tuple[Coordinator, list[Shard]]:
    if isinstance(method, ResidualMethod):
        formulation = problem.formulation(method.adapts).starting_at(problem.start)
    elif problem.criteria.second is None:
        formulation = problem.as_inclusion()
    else:
        raise InputError("A BlockMethod takes one proximal map, and this equation has two.")
    operator, seed = formulation.operator, setup.sampler.seed
    if setup.mode == "sweeps" and not (isinstance(operator, Affine) or can_be_packed(operator)):
        raise InputError("engine.mode=sweeps needs an affine operator.")
    return server(method._copied(), problem, formulation, setup), [
        owner(method._copied(), problem, formulation, owned, seed) for owned in setup.owned
    ]

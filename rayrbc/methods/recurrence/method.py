"""The hooks of the seven methods. For each sampled block `i`, with marginal probability `p_i`:

    x⁺ = x + θ_k (x - x⁻) - direction(k, [Gx]_i, [Gx⁻]_i) / p_i

A paper's file gives the `direction`, the `decay` that holds `θ_k`, and the `steps`. Momentum
restarts by the rules of `solvers/restarts.py`, and after a retreat or an extrapolation.

Where a round has all blocks, the CPU workers of a sparse matrix keep their parts of the vectors and
exchange only the halo, as in sweeps. In any other round of `sync`, each worker gets all the steps.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from rayrbc.core.arrays import Array, Indices, Vector, like, read_only
from rayrbc.core.errors import InputError, check_flags
from rayrbc.forms.blocks.state import State
from rayrbc.forms.equation.form import Equation
from rayrbc.forms.equation.packed import can_be_packed
from rayrbc.forms.equation.rounds import ResidualMethod
from rayrbc.forms.equation.steps import Steps
from rayrbc.forms.equation.views import EquationBatch, EquationView
from rayrbc.linalg.fused import fused
from rayrbc.linalg.sharded import each
from rayrbc.linalg.threads import WORK_FOR_A_THREAD
from rayrbc.methods.momentum import NO_MOMENTUM, Decay
from rayrbc.methods.recurrence.iterate import LazyIterate
from rayrbc.methods.recurrence.kernel import BEFORE, MOMENTUM, NOW, REACH, run_rounds
from rayrbc.methods.recurrence.values import SampledValues
from rayrbc.protocol import Arrangement, Coordinator, Measurement, Setup, Shard
from rayrbc.samplings.distributions import Full, Nice, Sampling
from rayrbc.samplings.rounds import Rounds
from rayrbc.solvers.restarts import LONGEST_SHARE, Restarts

NO_ROUNDS = Rounds(np.zeros(1, np.int64), np.zeros(0, np.int64))


class Standing(NamedTuple):
    """A round's message."""

    iterate: LazyIterate
    steps: Steps
    reviews: int


class BlockMove(NamedTuple):
    """A worker's reply."""

    coordinates: slice | Indices
    change: Array
    round: int  # of the message that it answers


@dataclass(frozen=True, kw_only=True)
class Recurrence(ResidualMethod):
    """Without momentum, unless a subclass has a `decay`."""

    modes: ClassVar[tuple[str, ...]] = ("sync",)
    updates_all_blocks: ClassVar[bool] = False

    @abstractmethod
    def direction(self, k: Any, steps: Steps, now: Array, before: Array) -> Array:
        """What a block moves against in round `k`. It is linear in its rows of `Gx` and `Gx⁻`."""

    def decay(self) -> Decay:
        return NO_MOMENTUM

    @property
    def restarts(self) -> bool:
        return False

    def init_block(self, batch: EquationBatch, own: State, x: Array) -> None:
        shard = batch.shard
        chances = np.repeat(batch.probabilities, shard.partition.sizes[batch.numbers])
        own._gains = like(np.zeros(shard.partition.dimension), shard.scales)
        own._gains[shard.span] = shard.scales / like(chances, shard.scales)
        own.values = SampledValues(batch)
        if shard.packed:
            own._parts = shard.parts(max(1.0, batch.probabilities.sum()))
            nowhere = LazyIterate.still_at(np.empty(0), self.decay())
            self._compiled(batch, own, nowhere, Steps(1.0), NO_ROUNDS)  # loading it is set-up

    def init(self, problem: EquationView, shared: State, replies: list[Any]) -> None:
        shared.iterate, shared.reviews = LazyIterate.still_at(shared.x, self.decay()), 0
        shared.restarts = Restarts()
        del shared.x
        self.resume(problem, shared)

    def resume(self, problem: EquationView, shared: State) -> None:
        shared._steps = problem.steps

    def point(self, shared: State) -> Array:
        return shared.iterate.x

    def announce(self, problem: EquationView, shared: State) -> Standing:
        steps = problem.steps if problem.is_stochastic else shared._steps
        return Standing(shared.iterate, steps, shared.reviews)

    def update(self, batch: EquationBatch, own: State, message: Standing) -> BlockMove:
        iterate, steps, reviews = message
        values = own.values.at(batch, iterate, self.points_needed(steps), reviews)
        direction = self.direction(iterate.count, steps, values[0], values[-1])
        coordinates = batch.coordinates
        return BlockMove(coordinates, _against(direction, own._gains[coordinates]), batch.round)

    def absorb(self, problem: EquationView, shared: State, replies: list[BlockMove]) -> None:
        shared.iterate.coast()
        for move in replies:
            shared.iterate.add(move.coordinates, move.change)

    def review(self, problem: EquationView, shared: State) -> Measurement:
        measurement, size, jump = problem.adapt()
        iterate, restarts = shared.iterate, shared.restarts
        share = LONGEST_SHARE if jump is None else 0.0  # a jump is a restart too
        is_due = self.restarts and restarts.due(size, iterate.count - restarts.since, share)
        if is_due or jump is not None:
            problem.settle()
            shared.iterate = LazyIterate.still_at(iterate.x if jump is None else jump, self.decay())
        shared._steps, shared.reviews = problem.steps, shared.reviews + 1
        return measurement

    def kernel(
        self, batch: EquationBatch, own: State, problem: EquationView, shared: State, rounds: Rounds
    ) -> bool:
        return self._compiled(batch, own, shared.iterate, shared._steps, rounds)

    def run_apart(self, problem: EquationView, shared: State, rounds: Rounds, sweeps: bool) -> None:
        """In `sweeps` the momentum then starts anew. Otherwise there is one round."""
        iterate, decay = shared.iterate, self.decay()
        anchor = problem.spread(iterate.anchor)
        velocity = problem.spread(iterate.velocity) if iterate.count else each(_zeros, anchor)
        seen = each(LazyIterate, decay, anchor, velocity, iterate.scale, iterate.count)
        moved = problem.on_workers(self._run_own_blocks, seen, shared._steps, rounds)
        iterate = LazyIterate(decay, moved[0], moved[1], 1.0, iterate.count + len(rounds))
        shared.iterate = LazyIterate.still_at(iterate.x, decay) if sweeps else iterate

    def _run_own_blocks(
        self, batch: EquationBatch, own: State, iterate: LazyIterate, steps: Steps, rounds: Rounds
    ) -> tuple[Vector, Vector]:
        """The worker's parts of the anchor, and of the velocity times its scale."""
        rounds, span = rounds.within(batch.owned), batch.shard.span
        if not self._compiled(batch, own, iterate, steps, rounds):
            standing = Standing(iterate, steps, batch.round)
            for number, blocks in enumerate(rounds, batch.round):
                drawn = batch.shard.batch(blocks, number)
                move = self.update(drawn, own, standing) if len(blocks) else None
                iterate.coast()
                if move:
                    iterate.add(move.coordinates, move.change)
        return iterate.anchor[span], iterate.scale * iterate.velocity[span]

    def points_needed(self, steps: Steps) -> int:
        return 2 if self.direction(1, steps, 0.0, 1.0) else 1

    def _compiled(
        self, batch: EquationBatch, own: State, iterate: LazyIterate, steps: Steps, rounds: Rounds
    ) -> bool:
        """The two weights of `direction` are read off it, for all rounds at once."""
        if not (shard := batch.shard).packed:
            return False
        k, table = iterate.count + np.arange(len(rounds) + 1.0), np.empty((4, len(rounds) + 1))
        table[NOW] = self.direction(k, steps, 1.0, 0.0)
        table[BEFORE] = self.direction(k, steps, 0.0, 1.0)
        table[MOMENTUM], table[REACH] = iterate.decay.momentum(k), iterate.decay.reach(k)
        widest = min(np.diff(rounds.starts).max(initial=0) * shard.widest, len(shard.scales))
        iterate.scale = run_rounds(
            own._parts,
            shard.packed,
            *map(read_only, (own._gains, rounds.starts, rounds.blocks)),
            table,
            iterate.anchor,
            iterate.velocity,
            iterate.scale,
            np.empty((self.points_needed(steps), widest)),
        )
        iterate.count += len(rounds)
        return True

    def default_sampling(self, problem: Equation) -> Sampling:
        return Full() if self.updates_all_blocks else problem.default_sampling()

    def arrange(self, problem: Equation, workers: int, threads: int) -> Arrangement:
        """Workers take all blocks, or some would wait. Threads need rounds that are not short."""
        if self.step is not None or self.updates_all_blocks:  # a step is meant for its sampling
            return Arrangement()
        if problem.is_stochastic:  # its draws go by the blocks
            return Arrangement()
        operator = problem.formulation(rescale=self.adapts).operator
        if workers > 1 and operator.by_block:
            return Arrangement(sampling=Full(), blocks=problem.blocks_for(workers))
        size = math.ceil(4 * WORK_FOR_A_THREAD * threads * problem.blocks / max(problem.work, 1))
        is_too_fine = threads > 1 and size >= 8 and 16 * size <= problem.blocks
        return Arrangement(sampling=Nice(size) if is_too_fine and can_be_packed(operator) else None)

    def split(self, problem: Equation, setup: Setup) -> tuple[Coordinator, list[Shard]]:
        if self.updates_all_blocks and setup.sampler.marginals.min() < 1:
            raise InputError(
                f"{self.name} updates every block in every round, so it needs sampling=full. "
                "rcog and arcog are the methods that sample."
            )
        return super().split(problem, setup)


@dataclass(frozen=True, kw_only=True)
class AcceleratedRecurrence(Recurrence):
    """A subclass has a `decay`."""

    restart: bool | None = None
    """Whether the momentum restarts; by default, when the step adapts."""

    modes: ClassVar[tuple[str, ...]] = ("sync", "sweeps")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flags(restart=self.restart, or_none=True)

    @property
    def restarts(self) -> bool:
        return self.adapts if self.restart is None else self.restart


@fused
def _against(direction: Array, gains: Array) -> Array:
    return -gains * direction


def _zeros(vector: Vector) -> Vector:
    """Unlike `zeros_like`, it leaves the pages that are never read untouched."""
    return np.zeros(len(vector))

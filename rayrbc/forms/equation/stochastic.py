"""A `BlockMethod` on an `Equation` whose operator is stochastic.

The constants are those of one draw near the start. Automatic steps shrink from there by the pass,
so no review is needed, and nothing is measured unless a row is asked for.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, Indices, Vector, read_only
from rayrbc.core.blocks import Partition
from rayrbc.core.errors import InputError
from rayrbc.core.work import spend
from rayrbc.forms.blocks.method import BlockMethod
from rayrbc.forms.blocks.shard import Basics
from rayrbc.forms.blocks.views import SETTING_UP
from rayrbc.forms.equation.form import Equation
from rayrbc.forms.equation.formulation import Formulation
from rayrbc.forms.equation.rounds import EquationCoordinator, EquationShard, parts_of
from rayrbc.forms.equation.steps import Steps
from rayrbc.forms.equation.views import EquationBatch, EquationBlock
from rayrbc.linalg.sharded import gather
from rayrbc.pieces.operators.base import Operator, join
from rayrbc.pieces.operators.stochastic import (
    EXTRA_ROUND,
    MONITORING,
    NO_VERDICT,
    UPDATE,
    Draws,
    drawing_from,
    step_decay,
)
from rayrbc.protocol import Arrays, Coordinator, Judgement, Setup, Shard

CAUTION = 0.5  # of the step that suits one draw, since others are steeper


def split(method: BlockMethod, problem: Equation, setup: Setup) -> tuple[Coordinator, list[Shard]]:
    if setup.tol:
        raise InputError(NO_VERDICT)
    if getattr(method, "restarts", False):
        raise InputError(
            f"The momentum of {method.name} piles up a stochastic operator's noise, and its "
            "restarts need exact values. Use rcog, or give algorithm.step to run it without them."
        )
    return parts_of(StochasticCoordinator, StochasticShard, method, problem, setup)


class BlockByBlock(Operator):
    """Each block has draws of its own, and the same ones at every point of a round."""

    def __init__(self, operator: Operator, partition: Partition, seed: int) -> None:
        self.operator, self.partition, self.seed = operator, partition, seed
        self.dimension, self.occasion = operator.dimension, (SETTING_UP, MONITORING)

    @property
    def by_block(self) -> bool:
        return self.operator.by_block

    def blocks(self, x: Array, slices: Sequence[slice]) -> Array:
        draws, parts = Draws(self.seed, *self.occasion), []
        for rows in slices:
            for block in range(*self.partition.bounds.searchsorted((rows.start, rows.stop))):
                with drawing_from(draws[block]):
                    parts.append(self.operator.blocks(x, [self.partition[block]]))
        return join(parts)

    def recover(self, point: Array, rows: slice) -> Array:
        return self.operator.recover(point, rows)


class StochasticShard(EquationShard):
    is_stochastic = True
    operator: Any

    def load(self) -> None:
        super().load()
        self.operator = BlockByBlock(self.operator, self.partition, self.seed)

    def view(self, basics: Basics) -> EquationBlock:
        self.operator.occasion = basics[2], UPDATE
        return super().view(basics)

    def batch(self, numbers: Indices, round_: int) -> EquationBatch:
        self.operator.occasion = round_, UPDATE
        return super().batch(numbers, round_)

    def evaluate(self, point: Array) -> Array:
        """Every row of the history has the same draws, so that it tells equal points as equal."""
        self.operator.occasion = SETTING_UP, MONITORING
        return super().evaluate(point)

    def forward_in(self, round_: int, x: Vector) -> Vector:
        rows = BlockByBlock(self.users_rows, self.partition, self.seed)
        rows.occasion = round_, EXTRA_ROUND
        return self.device.get(rows.blocks(self.device.put(x), [self.span]))


class StochasticCoordinator(EquationCoordinator):
    is_stochastic = True

    def __init__(
        self, method: BlockMethod, problem: Equation, formulation: Formulation, setup: Setup
    ) -> None:
        super().__init__(method, problem, formulation, setup)
        self.shrinks, self.adapts, self.retuner = self.adapts, False, None

    @property
    def steps(self) -> Steps:
        """The optimism stays, since it weighs a difference in which the noise mostly cancels."""
        steps, passes = super().steps, max(self.round, 0) / self.sampler.rounds_per_pass
        factor = CAUTION * step_decay(passes) if self.shrinks else 1.0
        return steps._replace(step=factor * steps.step)

    def forward(self, x: Vector) -> Vector:
        spend(1)
        return np.concatenate(gather(self.team.shards.forward_in(self.round, read_only(x))))

    def work_of(self, rounds: int, updates: int) -> float:
        if self.meters_its_updates:
            return 0
        each = sum(self.residual.cost) * (1 if self.by_block else self.sampler.blocks)
        return float(self.method.points_needed(self.steps) * each * updates)

    def judge(self, arrays: Arrays) -> Judgement:
        return Judgement(math.inf)

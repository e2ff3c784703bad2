"""RBCD's shard: block steps, in rounds or in sweeps."""

from typing import Any, NamedTuple

import numpy as np

from rayrbc.core.arrays import Indices, Vector
from rayrbc.core.saved import keys
from rayrbc.methods.bregman.shard import ColumnShard
from rayrbc.methods.bregman.steps import NO_ROUNDS
from rayrbc.pieces.prox import Coordinatewise
from rayrbc.samplings.distributions import Shuffle
from rayrbc.samplings.rounds import Rounds


class Plan(NamedTuple):
    """What a local sweep covers."""

    seed: list[int]
    passes: int
    narrowed: bool  # to the working set
    order: Any  # a `Shuffle`, or the blocks of all shards as they were drawn


class DescentShard(ColumnShard):
    """Beside `x`, it keeps the point that extrapolation starts from, and its working set."""

    saved = keys("x", "previous", "chosen")

    def load(self) -> None:
        super().load()
        self.previous, self.chosen = self.start.copy(), np.ones(len(self.start), bool)

    def take_terms(self, terms: Coordinatewise) -> None:
        self.terms = terms
        vars(self).pop("proxes", None)
        self.configure(self.stepping)

    def warm_up(self) -> None:
        """Load the compiled steps, so that this is not timed as iterating."""
        if self.compiled:
            self.steps.run(NO_ROUNDS, self.x, none := np.empty(0), none, None)

    def update(self, message: Vector, blocks: Indices) -> Vector:
        image = self.device.put(message)
        change = self.device.xp.zeros_like(image)
        self.steps.run(Rounds.of([self.own(blocks)]), self.x, image, change, None)
        return self.device.get(change)

    def sweep(self, z: Vector, plan: Plan) -> tuple[Vector, int]:
        """Pass over the working set against a private copy of `z`, and only propose the result."""
        order, target = self.order(plan), self.x + 0.0
        self.run(order, target, z[self.columns.rows])
        return self.device.get(target), len(order)

    def take_turn(self, window: Vector, plan: Plan) -> tuple[Vector, int]:
        """The same while the other shards wait, so that the result stands: the new `z`."""
        return self.run(order := self.order(plan), self.x, window), len(order)

    def run(self, order: Indices, x: Any, window: Vector) -> Vector:
        private = self.device.put(window.copy())
        self.steps.run(Rounds.singles(order), x, private, private, None)
        return self.device.get(private)

    def order(self, plan: Plan) -> Indices:
        wanted = self._chosen_blocks() | (not plan.narrowed)
        if not isinstance(plan.order, Shuffle):
            own = self.own(
                plan.order[(self.owned.start <= plan.order) & (plan.order < self.owned.stop)]
            )
            return np.asarray(own[wanted[own]])
        blocks, rng = np.flatnonzero(wanted), np.random.default_rng([*plan.seed, self.owned.start])
        if not (count := len(blocks)):
            return blocks
        return blocks[plan.order.draw_many(rng, count, plan.passes * count).blocks]

    def _chosen_blocks(self) -> Any:
        if len(self.owned) == len(self.chosen):
            return self.chosen
        return np.logical_or.reduceat(self.chosen, self.bounds[:-1])

    def chosen_numbers(self) -> Indices:
        return np.flatnonzero(self._chosen_blocks()) + self.owned.start

    def stride_on(self) -> Vector:
        """The point that the last stride leads to, if it is taken again."""
        x = self.point().copy()
        ahead, self.previous = x + (x - self.previous), x
        return ahead

    def move_to(self, x: Vector, forgets: bool) -> None:
        """It `forgets` the last stride, or not."""
        self.x = self.device.put(x.copy())
        if forgets:
            self.previous = x.copy()

"""RBCD's shard: block steps, and moves that wait for the coordinator's line search."""

from typing import NamedTuple

import numpy as np

from rayrbc.core.arrays import Array, Indices, Matrix, Vector
from rayrbc.core.saved import keys
from rayrbc.methods.aids.working_set import Chooser
from rayrbc.methods.bregman.shard import ColumnShard
from rayrbc.methods.bregman.steps import NO_ROUNDS
from rayrbc.pieces.prox import Coordinatewise
from rayrbc.samplings.distributions import Shuffle
from rayrbc.samplings.rounds import Rounds


class Proposal(NamedTuple):
    """A move. Taking `t ≤ 1` of it adds at most `t·slope + t²/2·bend` to the penalty."""

    change: Vector  # of the image
    slope: float
    bend: float


class Plan(NamedTuple):
    """What a local sweep covers."""

    seed: list[int]
    passes: int
    narrowed: bool  # to the working set
    order: Shuffle | Indices  # how to shuffle, or the blocks of all shards as they were drawn


class DescentShard(ColumnShard, Chooser):
    """Beside `x`, it keeps the point that extrapolation starts from, and its working set."""

    saved = keys("x", "previous", "chosen")

    def load(self) -> None:
        super().load()
        self.previous = self.device.put(self.start.copy())
        self.chosen = np.ones(len(self.start), bool)
        self._terms = Coordinatewise(*map(self.device.put, self.terms))
        self._kinked = bool(self.terms.l1.any() and (self.terms.lower < 0).any())
        self._penalised = bool(self.terms.l1.any() or self.terms.l2.any())

    def warm_up(self) -> None:
        """Load the compiled steps, so that this is not timed as iterating."""
        if self.compiled:
            self.steps.run(NO_ROUNDS, self.x, np.empty(0), np.empty(0), None)

    def update(self, message: Vector, blocks: Indices) -> Vector:
        image = self.device.put(message)
        change = self.device.xp.zeros_like(image)
        self.steps.run(Rounds.of([self.own(blocks)]), self.x, image, change, None)
        return self.device.get(change)

    def sweep(self, image: Vector, plan: Plan) -> tuple[Proposal, int]:
        """Pass over the working set in random order, against a private copy of the image."""
        order, target, private = self._order(plan), self.x + 0.0, self.device.put(image.copy())
        self.steps.run(Rounds.singles(order), target, private, private, None)
        return self._propose(target), len(order)

    def sweep_inside(self, image: Vector, plan: Plan, above: int, below: int) -> Vector:
        """Sweep all that stays clear of the rows shared above; tell the change of those below."""
        order, self._private = self._order(plan), self.device.put(image.copy())
        on_seam = self.columns.packed.starts[order] < above
        self._seam, self._before, self._updates = order[on_seam], self.x + 0.0, len(order)
        self.steps.run(Rounds.singles(order[~on_seam]), self.x, self._private, self._private, None)
        first = len(image) - below
        return self.device.get(self._private[first:]) - image[first:] if below else np.empty(0)

    def sweep_seam(self, from_above: Vector) -> tuple[Vector, int]:
        """End the sweep, now that the change of the rows shared above is known."""
        self._private[: len(from_above)] += self.device.put(from_above)
        self.steps.run(Rounds.singles(self._seam), self.x, self._private, self._private, None)
        return self.apply(self.x - self._before), self._updates

    def _order(self, plan: Plan) -> Indices:
        wanted = self.chosen_blocks() | (not plan.narrowed)
        if not isinstance(plan.order, Shuffle):
            own = self.own(
                plan.order[(self.owned.start <= plan.order) & (plan.order < self.owned.stop)]
            )
            return np.asarray(own[wanted[own]])
        blocks, rng = np.flatnonzero(wanted), np.random.default_rng([*plan.seed, self.owned.start])
        if not (count := len(blocks)):
            return blocks
        return blocks[plan.order.draw_many(rng, count, plan.passes * count).blocks]

    def extrapolate(self) -> Proposal:
        """Propose the last stride again, stopping at bounds and where l1 has its kink."""
        xp, x = self.device.xp, self.x
        ahead = xp.minimum(
            xp.maximum(x + (x - self.previous), self._terms.lower), self._terms.upper
        )
        if self._kinked:
            ahead = xp.where((ahead * x <= 0) & (self._terms.l1 > 0), xp.zeros_like(x), ahead)
        self.previous = x + 0.0
        return self._propose(ahead)

    def propose_origin(self) -> Proposal:
        self.previous = self.device.put(self.origin.copy())
        return self._propose(self.previous + 0.0)

    def _propose(self, target: Array) -> Proposal:
        xp, (l1, l2, _, _) = self.device.xp, self._terms
        self._target, move = target, target - self.x
        slope = bend = 0.0
        if self._penalised:
            weighted = l2 * move
            slope = float(xp.sum(l1 * (xp.abs(target) - xp.abs(self.x))) + weighted @ self.x)
            bend = float(weighted @ move)
        return Proposal(self.apply(move), slope, bend)

    def commit(self, length: float) -> None:
        """Take this much of the last proposal."""
        self.x = self._target if length == 1 else self.x + length * (self._target - self.x)

    def working_set(self) -> tuple[Matrix, Vector, Coordinatewise, Vector]:
        which = np.flatnonzero(self.chosen)
        terms = Coordinatewise(*(term[which] for term in self.terms))
        return self.columns.select(which), self.point()[which], terms, self.coarseness(which)

    def place(self, values: Vector) -> None:
        """Set `x` on the working set, and forget the last stride."""
        x = self.point().copy()
        x[self.chosen] = values
        self.x, self.previous = self.device.put(x), self.device.put(x.copy())

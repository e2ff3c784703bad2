"""RBCD's shard: block steps, and moves that wait for the coordinator's line search."""

from typing import NamedTuple

import numpy as np

from rayrbc.core.arrays import Indices, Vector, read_only
from rayrbc.core.saved import keys
from rayrbc.forms.composite.group_gauge import growth_of_norms
from rayrbc.linalg.compiling import compiled
from rayrbc.linalg.storage import entry, scaled, stored_part
from rayrbc.methods.aids.conjugate_newton import Multiplier
from rayrbc.methods.aids.dual_newton import Responder
from rayrbc.methods.aids.line_search import Proposal
from rayrbc.methods.bregman.shard import ColumnShard
from rayrbc.methods.bregman.steps import NO_ROUNDS
from rayrbc.samplings.distributions import Shuffle
from rayrbc.samplings.rounds import Rounds


class Plan(NamedTuple):
    """What a local sweep covers."""

    seed: list[int]
    passes: int
    narrowed: bool  # to the working set
    order: Shuffle | Indices  # how to shuffle, or the blocks of all shards as they were drawn


class DescentShard(ColumnShard, Responder, Multiplier):
    """Beside `x`, it keeps the point that extrapolation starts from, and its working set."""

    saved = keys("x", "previous", "chosen")

    def load(self) -> None:
        super().load()
        self.previous = self.start.copy()
        self.chosen = np.ones(len(self.start), bool)
        self._first_terms, self._stored_terms = self.terms, tuple(map(stored_part, self.terms))

    def rescale(self, scale: float, size: float) -> None:
        """Multiply the first penalty. `size` is that of the loss."""
        first = self._first_terms
        self.terms = first._replace(l1=scaled(first.l1, scale), l2=scaled(first.l2, scale))
        self._stored_terms = tuple(map(stored_part, self.terms))
        vars(self).pop("proxes", None)
        self.set_scale(size)
        self.configure(self.stepping)

    def vanishing_factor(self, slopes: Vector) -> float:
        gradient, (l1, _, lower, _) = self.adjoint(slopes), self.terms
        pulls = np.where(lower == 0, np.maximum(-gradient, 0), np.abs(gradient))
        firsts = np.arange(len(l1)) if self.groups is None else self.groups[:-1]
        norms = np.sqrt(np.add.reduceat(pulls**2, firsts))
        return float(np.max(norms / np.where(l1 > 0, l1, np.inf)[firsts]))

    def warm_up(self) -> None:
        """Load the compiled steps, so that this is not timed as iterating."""
        if self.compiled:
            self.steps.run(NO_ROUNDS, self.x, none := np.empty(0), none, None)
        nothing = read_only(np.empty(0))
        _move_to(read_only(_stride_on(nothing, np.empty(0), *[nothing] * 3)), *[nothing] * 3)

    def update(self, message: Vector, blocks: Indices) -> Vector:
        image = self.device.put(message)
        change = self.device.xp.zeros_like(image)
        self.steps.run(Rounds.of([self.own(blocks)]), self.x, image, change, None)
        return self.device.get(change)

    def sweep(self, image: Vector, plan: Plan) -> tuple[Proposal, int]:
        """Pass over the working set in random order, against a private copy of the image."""
        order, target, private = self._order(plan), self.x + 0.0, self.device.put(image.copy())
        self.steps.run(Rounds.singles(order), target, private, private, None)
        return self.propose(self.device.get(target)), len(order)

    def take_turn(self, image: Vector, plan: Plan) -> tuple[Vector, int]:
        """The same while the other shards wait, so that the result stands: the new image."""
        order, private = self._order(plan), self.device.put(image.copy())
        self.steps.run(Rounds.singles(order), self.x, private, private, None)
        return self.device.get(private), len(order)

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
        x, (l1, _, lower, upper) = read_only(self.point()), self._stored_terms
        if self.groups is None:
            return self.propose(_stride_on(x, self.previous, l1, lower, upper))
        ahead = _stride_on(x, self.previous, read_only(np.zeros(1)), lower, upper)
        turned = np.add.reduceat(ahead * x, self.groups[:-1]) <= 0
        ahead[np.repeat(turned, np.diff(self.groups)) & (l1 > 0) & (lower <= 0) & (upper >= 0)] = 0
        return self.propose(ahead)

    def propose_origin(self) -> Proposal:
        self.previous = self.origin.copy()
        return self.propose(self.origin.copy())

    def propose(self, target: Vector) -> Proposal:
        self._target, (l1, l2, _, _) = target, self._stored_terms
        ends, growth = (read_only(target), read_only(self.point())), 0.0
        if self.groups is not None:
            growth, l1 = growth_of_norms(*ends, l1, read_only(self.groups)), read_only(np.zeros(1))
        self._move, slope, bend = _move_to(*ends, l1, l2)
        return Proposal(self.apply(self.device.put(self._move)), slope + growth, bend)

    def commit(self, length: float) -> None:
        """Take this much of the last proposal."""
        self.x = self.device.put(
            self._target if length == 1 else self.point() + length * self._move
        )

    def settle(self, length: float) -> None:
        self.commit(length)
        self.previous = self.point().copy()

    def place(self, values: Vector) -> None:
        """Set `x` on the working set, and forget the last stride."""
        x = self.point().copy()
        x[self.chosen] = values
        self.move_to(x)

    def move_to(self, x: Vector) -> None:
        self.x, self.previous = self.device.put(x.copy()), x.copy()


@compiled
def _stride_on(x: Vector, previous: Vector, l1: Vector, lower: Vector, upper: Vector) -> Vector:
    """The point ahead. `previous` becomes `x`."""
    ahead = np.empty(len(x))
    for j in range(len(x)):
        low, high = entry(lower, j), entry(upper, j)
        new = min(max(x[j] + (x[j] - previous[j]), low), high)
        ahead[j], previous[j] = (
            0.0 if (new * x[j] <= 0) & (entry(l1, j) > 0) & (low < 0) else new,
            x[j],
        )
    return ahead


@compiled
def _move_to(target: Vector, x: Vector, l1: Vector, l2: Vector) -> tuple[Vector, float, float]:
    """The move, with the slope and the bend of a `Proposal`."""
    move, slope, bend = np.empty(len(x)), 0.0, 0.0
    for j in range(len(x)):
        move[j] = step = target[j] - x[j]
        # Reordered sums would lose a small step beside the two sizes.
        growth = step * np.sign(x[j]) if target[j] * x[j] > 0 else abs(target[j]) - abs(x[j])
        slope += entry(l1, j) * growth + entry(l2, j) * step * x[j]
        bend += entry(l2, j) * step**2
    return move, slope, bend

"""A shard of Halpern's scheme."""

from typing import Any, NamedTuple

import numpy as np

from rayrbc.core.arrays import Array, Indices, Vector, read_only
from rayrbc.core.saved import keys
from rayrbc.linalg.products import groups_for, packed
from rayrbc.methods.primal_dual.blocks import Block
from rayrbc.methods.primal_dual.compiled import Terms
from rayrbc.methods.primal_dual.halpern.closers import Closers
from rayrbc.methods.primal_dual.halpern.compiled import run_round, run_rounds
from rayrbc.methods.primal_dual.halpern.emphasis import Emphasis
from rayrbc.methods.primal_dual.halpern.update import no_rows, update_columns
from rayrbc.methods.primal_dual.holder import Holder
from rayrbc.methods.primal_dual.steppers import suits_compiled_code


class Announcement(NamedTuple):
    prices: Vector  # of the shard's rows
    step: float
    share: float  # of the anchor


class HalpernShard(Holder):
    """`target`, `ahead` and `base` are the `x` of `T(z)`, `z` and `z⁰`, with 0 for the closers.

    `x` and `anchor` have the closers too, as the coordinator last told of them.
    """

    ahead: Array
    base: Array
    saved = keys(
        "target", "ahead", "base", "anchor", "metric", emphasis=("emphasis", Emphasis.saved)
    )

    def take_steps(self, steps: tuple[Vector, Closers]) -> None:
        (metric, self.closers), part, put = steps, self.part, self.device.put
        moves = np.ones(len(metric), bool)
        moves[self.closers.columns] = False
        bounds = (read_only(np.where(moves, bound, 0.0)) for bound in part.terms[3:])
        self.terms = (*part.terms[:3], *bounds)
        self.metric, self.moves = put(1.0 * metric), self.device.put_constant(1.0 * moves)
        self.emphasis, self.target = Emphasis(metric**-0.5), self.x * self.moves
        self.restart()
        self.width, self.packed = int(np.flatnonzero(moves).max(initial=-1)) + 1, None
        if suits_compiled_code(part, 1):
            self.packed, height = part.products.packed or packed(part.matrix), part.matrix.shape[0]
            groups = groups_for(len(self.packed.values), height)
            self.images, self.moved = np.empty((groups, height)), np.empty(groups)

    def image(self) -> Vector:
        return self.device.get(self.part.products.whole @ self.target)

    def warm_up(self) -> None:
        """Load the code that the rounds will run, so that this counts as set-up."""
        if not self.run_compiled(0, no_rows(), 1.0) and self.packed:
            self._run_round(Announcement(np.zeros(self.images.shape[1]), 1.0, 0.0), 0)

    def update(self, message: Announcement, blocks: Indices) -> tuple[Vector, float]:
        """`Ax` for `T(z)`, and `‖Δx‖²` in the metric."""
        if self.packed:
            self._run_round(message, self.width)
            return self.images[0], float(self.moved.sum())
        products, before, (y, *pace) = self.part.products, self.ahead, message
        block = Block(products.whole, products.transposed, self.costs, self.metric, 0.0)
        del self.target  # which makes room on a device
        self.target, self.ahead = update_columns(
            block, self.moves, before, self.base, self.device.put(y), *pace
        )
        return self.image(), self.squared_distance(self.target - before)

    def run_compiled(
        self, count: int, rows: tuple[Vector, Vector, Vector, Terms], step: float
    ) -> bool:
        if self._runs_alone:
            run_rounds(count, *self._arguments(self.width), rows, step)
        return self._runs_alone

    @property
    def _runs_alone(self) -> bool:
        return bool(self.alone and self.packed and len(self.images) == 1)

    def _run_round(self, message: Announcement, width: int) -> None:
        parts, (y, *pace) = min(self.threads, len(self.images)), message
        run_round(parts, *self._arguments(width), read_only(y), *pace, self.images, self.moved)

    def _arguments(self, width: int) -> tuple[Any, ...]:
        own = read_only(self.metric), *self.terms
        return width, self.packed, own, (self.target, self.ahead, self.base)

    def close(self, values: Vector) -> None:
        """Bring `x` up to date, with these values for the closers."""
        closed = np.zeros(self.target.shape[0])
        closed[self.closers.columns] = values
        self.x = self.costs.clip(self.target + self.device.put(closed))

    def squared_distance(self, move: Array) -> float:
        return float((self.metric * self.moves * move) @ move)

    def sums_of_moves(self) -> Vector:
        return self.emphasis.sums(self.device.get(self.target - self.base))

    def follow_moves(self, v: Vector, sums: Vector) -> Vector:
        """Take the metric `(|A|ᵀv)/u`, and return `|A|u`."""
        get, put = self.device.get, self.device.put
        u = self.emphasis.follow(get(self.target - self.base), sums)
        _, of_rows, _, of_columns = self.part.products.with_terms(put(u) * self.moves, v)
        self.metric = put(np.where(of_columns > 0, of_columns / u, get(self.metric)))
        return of_rows

    def there_and_back(self, y: Vector) -> Vector:
        """`A·metric⁻¹·Aᵀy`."""
        products = self.part.products
        pull = products.transposed @ self.device.put(y)
        return self.device.get(products.whole @ (self.moves / self.metric * pull))

    def restart(self) -> None:
        self.ahead, self.base, self.anchor = (1.0 * x for x in (self.target, self.target, self.x))

"""`factors.py` for a device. The product `WH` is as large as the counts, so it never leaves it.

The components travel in its place, and each shard keeps the product of those that it saw last.
"""

import numpy as np

from rayrbc.core.arrays import Array, Indices, Matrix, Vector
from rayrbc.forms.factorisation import gain_of_steps
from rayrbc.linalg.placed_counts import placed_counts
from rayrbc.methods.bregman.factors import FactorDescent, FactorShard, burg_move
from rayrbc.protocol import Reply


class PlacedFactorShard(FactorShard):
    """Here a product is stated by its components."""

    def load(self) -> None:
        self.factors, self.previous = self.start.copy(), self.start.copy()
        self.slabs, self.height = placed_counts(self.counts, self.device), self.counts.shape[0]
        self.seen = np.full((1, 1), np.nan)
        self.is_fresh = False  # whether no update has rounded the product

    def update(self, message: tuple[Matrix, float], blocks: Indices) -> Matrix:
        (everyone, overlap), xp = message, self.device.xp
        self._see(everyone)
        own = blocks - self.owned.start
        for k in own.tolist():
            left, right = self._halves(self.factors[k])
            lefts, total = [], xp.sum(right)
            sums: Array = 0.0
            for slab in self.slabs:  # a row's step needs no other row
                pull, curvature, squares = slab.sums(slab.image, right, by_rows=True)
                move = burg_move(x := left[slab.span], total - pull, curvature, squares, overlap)
                lefts.append(x + move)
                seen = slab.image + slab.outer(overlap * move, right)
                sums = sums + xp.stack(slab.sums(seen, lefts[-1], by_rows=False))
            left, (pull, curvature, squares) = xp.concat(lefts), (sums[at, :] for at in range(3))
            right = right + burg_move(right, xp.sum(left) - pull, curvature, squares, overlap)
            self.factors[k] = self.device.get(xp.concat([left, right]))
        return self.factors[own]

    def product_of(self, factors: Matrix) -> Matrix:
        return factors.copy()

    def log_ratios(self, everyone: Matrix) -> float:
        """`Σ counts·log(counts/WH)`."""
        self._see(everyone, afresh=True)
        return float(sum(slab.log_ratios() for slab in self.slabs))

    def bregman_gap(self, product: Matrix) -> float:
        self._see(product, afresh=True)
        xp, (left, right) = self.device.xp, self._halves(self.factors.T)
        gap = pulls = bends = 0.0
        for slab in self.slabs:
            x, (slopes, curvatures) = left[slab.span, :], slab.derivatives()
            gradient = xp.sum(right, axis=0) - slopes @ right
            gap = gap + gain_of_steps(x, gradient, curvatures @ right**2)
            pulls, bends = pulls + slopes.T @ x, bends + curvatures.T @ x**2
        return float(gap + gain_of_steps(right, xp.sum(left, axis=0) - pulls, bends))

    def _see(self, everyone: Matrix, afresh: bool = False) -> None:
        """Make the slabs' images those of these components."""
        moved = np.flatnonzero((everyone != self.seen).any(axis=1))
        if not len(moved) and (self.is_fresh or not afresh):
            return
        self.is_fresh = afresh or 2 * len(moved) > len(everyone)
        terms = everyone
        if not self.is_fresh:
            terms = np.vstack([everyone[moved], self.seen[moved]])
            terms[len(moved) :, : self.height] *= -1
        left, right = self._halves(terms.T)
        for slab in self.slabs:
            product = slab.product(left[slab.span, :], right)
            slab.image = product if self.is_fresh else slab.image + product
        self.seen = everyone.copy()

    def _halves(self, components: Matrix) -> tuple[Array, Array]:
        """On the device: what belongs to the rows, and to the columns."""
        placed = self.device.put(np.ascontiguousarray(components))
        return placed[: self.height, ...], placed[self.height :, ...]


class PlacedFactorDescent(FactorDescent):
    components: Matrix

    @property
    def image(self) -> Vector:
        """For a checkpoint, which may be resumed on the host."""
        return self._judge.product(self.components)[0]

    @image.setter
    def image(self, _: Vector) -> None:
        """It follows from the components."""

    def resumed(self) -> None:
        self.begin()

    def announce(self, worker: int, blocks: Indices) -> tuple[Matrix, float]:
        return self.components, self.overlap

    def absorb(self, replies: list[Reply]) -> None:
        self.components = self.components.copy()
        for reply in replies:
            self.components[reply.blocks] = reply.value

    def _stand_at(self, product: Matrix) -> None:
        self.components = product

    def _joined(self, products: list[Matrix]) -> Matrix:
        return np.concatenate(products)

    def _divergence(self, product: Matrix) -> float:
        [logs] = self.team.ask_each(PlacedFactorShard.log_ratios, {0: (product,)})
        return logs + (self._judge.total_of(product) - self._judge.total)

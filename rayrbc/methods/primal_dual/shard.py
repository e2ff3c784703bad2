"""A shard of a linearly constrained problem: some columns of `A`, their `x` and their costs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Array, Indices, Matrix, Vector
from rayrbc.core.saved import keys
from rayrbc.methods.primal_dual.compiled import run_rounds
from rayrbc.methods.primal_dual.duals import Duals
from rayrbc.methods.primal_dual.steps import Policy
from rayrbc.pieces.costs import TERMS, Costs
from rayrbc.protocol import Shard
from rayrbc.samplings.rounds import Rounds

LARGE_DENSE_BLOCK = 20_000  # entries, from which BLAS beats the compiled loop


class Announcement(NamedTuple):
    prices: Vector
    step: float  # σ_k
    total: float  # S_k
    stiffness: float  # what multiplies the bound on Ξ in the metric


@dataclass(eq=False)
class ConstraintShard(Shard):
    """The vectors have one entry a coordinate. The rows of `matrix` are already scaled."""

    first_block: int
    bounds: Indices  # of the blocks, counting from this shard's first coordinate
    matrix: Matrix
    costs: Costs
    full_metrics: dict[int, Matrix]  # bounds on Ξ for the blocks that use a matrix
    metric: Array  # the diagonal bound on Ξ
    lipschitz: Array
    marginals: Array
    units: Array  # the column scales in which errors are measured
    x: Array

    saved = keys("x", "lag", "anchor")

    def load(self) -> None:
        put = self.device.put
        self.whole, self.costs = put(self.matrix), self.costs.on(self.device)
        self.transposed = self.whole.T
        for name in ("metric", "lipschitz", "marginals", "units"):
            setattr(self, name, put(getattr(self, name)))
        self.full_metrics = {block: put(bound) for block, bound in self.full_metrics.items()}
        self.x, self.anchor, self.lag = (put(factor * self.x) for factor in (1.0, 1.0, 0.0))
        self._pieces: dict[int, tuple[Matrix, Matrix, Costs]] = {}
        self._inverses: dict[int, tuple[float, Array]] = {}
        self._stored: Matrix = None

    def warm_up(self) -> None:
        """Prepare the compiled path if it applies, so that this counts as set-up."""
        large = self.matrix.size > LARGE_DENSE_BLOCK * (len(self.bounds) - 1)
        for_blas = large and not scipy.sparse.issparse(self.matrix)
        # What Ray hands over is read-only, and its rounds come one by one anyway.
        if self.costs.plain and self.metric.flags.writeable and not (self.full_metrics or for_blas):
            self._stored, self._moves = scipy.sparse.csc_array(self.matrix), np.empty_like(self.x)
            self.run_compiled(
                Rounds.singles(np.zeros(0, np.int64)), Duals(0, Policy(0.0, 0.0, 1.0))
            )

    def run_compiled(self, rounds: Rounds, duals: Duals) -> bool:
        if self._stored is None:
            return False
        run_rounds(
            (rounds.starts, rounds.blocks, self.bounds),
            (self._stored.indptr, self._stored.indices, self._stored.data),
            tuple(getattr(self.costs, name) for name in TERMS),
            (self.metric, self.marginals, *duals.policy),
            (self.x, self.lag, self._moves, duals.table, duals.clock),
        )
        return True

    def update(self, message: Announcement, blocks: Indices) -> tuple[Vector, Vector]:
        """Take the forward-backward steps; reply with the changes of `Ax` and of `A·lag`."""
        prices = self.device.put(message.prices)
        moved = lagged = 0.0
        for block in blocks.tolist():
            span = slice(*self.bounds[block - self.first_block :][:2].tolist())
            matrix, transposed, costs = self._piece(block, span)
            x = self.x[span]
            gradient = costs.gradient(x) + transposed @ prices
            if block in self.full_metrics:
                target = x - self._inverse(block, span, message) @ (gradient + costs.l2 * x)
            else:
                lengths = 1 / (message.stiffness * self.metric[span] + self.lipschitz[span])
                target = costs.prox(x - lengths * gradient, lengths)
            share = message.step / float(self.marginals[span.start]) - message.total
            bid = matrix @ (target - x)
            moved, lagged = moved + bid, lagged + share * bid
            self.lag[span] += share * (target - x)
            self.x[span] = target
        return self.device.get(moved), self.device.get(lagged)

    def _piece(self, block: int, span: slice) -> tuple[Matrix, Matrix, Costs]:
        if block not in self._pieces:
            matrix = self.device.put(self.matrix[:, span])
            self._pieces[block] = matrix, matrix.T, self.costs.part(span)
        return self._pieces[block]

    def _inverse(self, block: int, span: slice, message: Announcement) -> Array:
        if self._inverses.get(block, (None,))[0] != message.stiffness:
            xp = self.device.xp
            identity = xp.eye(span.stop - span.start, dtype=xp.float64, device=self.x.device)
            diagonal = identity * (self.lipschitz[span] + self.costs.l2[span])
            inverse = xp.linalg.inv(message.stiffness * self.full_metrics[block] + diagonal)
            self._inverses[block] = message.stiffness, inverse
        return self._inverses[block][1]

    def _point(self, lag_share: float) -> Array:
        """The last iterate for a share of 0, and the average for `1/S_{k-1}`."""
        return self.costs.clip(self.x + lag_share * self.lag) if lag_share else self.x

    def point(self, lag_share: float) -> Vector:
        return np.array(self.device.get(self._point(lag_share)))

    def assess(self, prices: Vector, lag_share: float, length: float) -> tuple[Vector, Vector]:
        """`Ax`, and this shard's terms of the sums that the optimality conditions need."""
        xp, x = self.device.xp, self._point(lag_share)
        pull = self.transposed @ self.device.put(prices)
        lengths = length * self.units**2
        gradient = self.costs.gradient(x) + pull
        image = self.costs.prox(x - lengths * gradient, lengths)
        slope = (x - image) / lengths  # a subgradient of the Lagrangian at `image`
        objective = self.costs.value(x)
        gap = objective - self.costs.value(image) + float(pull @ (x - image) + slope @ image)
        vectors = (self.units * slope, self.units * pull, x / self.units)
        sums = [objective, gap, *(float(xp.sum(vector**2)) for vector in vectors)]
        return self.device.get(self.whole @ x), np.array(sums)

    def restart(self, lag_share: float) -> tuple[float]:
        """Start anew from the given point; reply with its squared distance from the last start."""
        xp = self.device.xp
        self.x = self._point(lag_share)
        distance = float(xp.sum(self.metric / self.marginals * (self.x - self.anchor) ** 2))
        self.anchor, self.lag = xp.asarray(self.x, copy=True), xp.zeros_like(self.x)
        return (distance,)

    def lowest(self, direction: Vector) -> tuple[float, float]:
        """The least `direction·Ax` within the bounds, and the squared slope where there is none."""
        xp = self.device.xp
        slope = self.transposed @ self.device.put(direction)
        bound = xp.where(slope > 0, self.costs.lower, self.costs.upper)
        open_ended, zero = xp.isinf(bound), xp.zeros_like(slope)
        escape = xp.where(open_ended, self.units * slope, zero)
        return float(slope @ xp.where(open_ended, zero, bound)), float(escape @ escape)

    def _endless(self, direction: Array) -> Array:
        """A direction without the entries in which a bound or a curvature would end it."""
        xp, costs = self.device.xp, self.costs
        endless = xp.isinf(xp.where(direction > 0, costs.upper, costs.lower)) & (costs.l2 == 0)
        return xp.where(endless, direction, xp.zeros_like(direction))

    def _drift(self, bend: Vector) -> tuple[Array, Array]:
        """The move since the last restart, and a correction to it in proportion to its entries."""
        drift = self._endless(self.x - self.anchor)
        return drift, abs(drift) * self.units * (self.transposed @ self.device.put(bend))

    def bent(self, bend: Vector) -> tuple[Vector]:
        """`A` times the correction."""
        return (self.device.get(self.whole @ self._drift(bend)[1]),)

    def ray(self, bend: Vector) -> tuple[Vector, float]:
        """For the corrected drift `d`, `Ad` and the objective's slope far out along `d`."""
        drift, correction = self._drift(bend)
        ray = self._endless(drift - correction)
        slope = float(self.costs.linear @ ray + self.costs.l1 @ abs(ray))
        return self.device.get(self.whole @ ray), slope

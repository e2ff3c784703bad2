"""A shard of a linearly constrained problem: some columns of `A`, their `x` and their costs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Array, Indices, Matrix, Vector, read_only
from rayrbc.core.saved import keys
from rayrbc.forms.constrained.part import Part
from rayrbc.forms.constrained.survey import Survey
from rayrbc.methods.primal_dual.compiled import run_rounds
from rayrbc.methods.primal_dual.duals import Duals
from rayrbc.methods.primal_dual.steps import Policy, matrix_bound
from rayrbc.pieces.costs import TERMS, Costs
from rayrbc.protocol import Shard
from rayrbc.samplings.rounds import Rounds

LARGE_DENSE_BLOCK = 20_000  # entries, from which BLAS beats the compiled loop
RIDGE = 1e-6  # of the scalar metric, to make a matrix metric invertible


class Announcement(NamedTuple):
    prices: Vector
    step: float  # σ_k
    total: float  # S_k
    stiffness: float  # what multiplies the bound on Ξ in the metric


@dataclass
class Steps:
    """What sets the length of each coordinate's step."""

    metric: Array  # the diagonal bound on Ξ
    lipschitz: Array
    marginals: Array
    with_matrices: list[int]  # the blocks whose bound on Ξ is a matrix


class Motion(NamedTuple):
    """Of `x`, since the last restart."""

    squared_distance: float  # in the method's metric
    relative: float  # the largest of any coordinate
    steepness: float  # the most by which a gradient changed faster than its `lipschitz` allows


@dataclass(eq=False)
class ConstraintShard(Shard):
    """`x` is counted from the program's origin."""

    first_block: int
    bounds: Indices  # of the blocks, counting from this shard's first coordinate
    part: Part
    steps: Steps
    x: Array

    saved = keys("x", "lag", "anchor", metric="steps.metric", marginals="steps.marginals")

    def load(self) -> None:
        put, steps = self.device.put, self.steps
        self.costs = self.part.load(self.device, self.threads).costs
        vectors = (put(1.0 * vector) for vector in (steps.metric, steps.lipschitz, steps.marginals))
        steps.metric, steps.lipschitz, steps.marginals = vectors
        self.x, self.anchor, self.lag = (put(factor * self.x) for factor in (1.0, 1.0, 0.0))
        self._pieces: dict[int, tuple[Matrix, Matrix, Costs]] = {}
        self._matrix_bounds: dict[int, Array] = {}
        self._inverses: dict[int, tuple[float, Array]] = {}
        self._stored: Matrix = None

    def bound_by_matrices(self, crowded_weights: Vector) -> None:
        self._inverses = {}
        for block in self.steps.with_matrices:
            span = self._span(block)
            marginal = float(self.steps.marginals[span.start])
            bound = matrix_bound(self.part.matrix[:, span], crowded_weights, marginal)
            ridge = np.diag(RIDGE * self.device.get(self.steps.metric[span]))
            self._matrix_bounds[block] = self.device.put(bound + ridge)

    def warm_up(self) -> None:
        """Prepare the compiled path if it applies, so that this counts as set-up."""
        matrix = self.part.matrix
        large = matrix.size > LARGE_DENSE_BLOCK * (len(self.bounds) - 1)
        for_blas = large and not scipy.sparse.issparse(matrix)
        if self.costs.plain and not (self.steps.with_matrices or for_blas):
            self._stored, self._moves = scipy.sparse.csc_array(matrix), np.empty_like(self.x)
            nothing = Rounds.singles(np.zeros(0, np.int64))
            self.run_compiled(nothing, Duals(np.zeros(0), Policy(0.0, 0.0, 1.0)))

    def run_compiled(self, rounds: Rounds, duals: Duals) -> bool:
        if self._stored is None:
            return False
        run_rounds(
            (rounds.starts, rounds.blocks, self.bounds),
            (self._stored.indptr, self._stored.indices, self._stored.data),
            tuple(read_only(getattr(self.costs, name)) for name in TERMS),
            (self.steps.metric, self.steps.marginals, *duals.policy),
            (self.x, self.lag, self._moves, duals.table, duals.clock, duals.weights),
        )
        return True

    def update(self, message: Announcement, blocks: Indices) -> tuple[Vector, Vector]:
        """Take the forward-backward steps; reply with the changes of `Ax` and of `A·lag`."""
        prices, steps = self.device.put(message.prices), self.steps
        moved = lagged = 0.0
        for block in blocks.tolist():
            span = self._span(block)
            matrix, transposed, costs = self._piece(block, span)
            x = self.x[span]
            gradient = costs.gradient(x) + transposed @ prices
            if block in self._matrix_bounds:
                target = x - self._inverse(block, span, message) @ (gradient + costs.l2 * x)
            else:
                lengths = 1 / (message.stiffness * steps.metric[span] + steps.lipschitz[span])
                target = costs.prox(x - lengths * gradient, lengths)
            share = message.step / float(steps.marginals[span.start]) - message.total
            bid = matrix @ (target - x)
            moved, lagged = moved + bid, lagged + share * bid
            self.lag[span] += share * (target - x)
            self.x[span] = target
        return self.device.get(moved), self.device.get(lagged)

    def _span(self, block: int) -> slice:
        return slice(*self.bounds[block - self.first_block :][:2].tolist())

    def _piece(self, block: int, span: slice) -> tuple[Matrix, Matrix, Costs]:
        if block not in self._pieces:
            matrix = self.device.put(self.part.matrix[:, span])
            self._pieces[block] = matrix, matrix.T, self.costs.part(span)
        return self._pieces[block]

    def _inverse(self, block: int, span: slice, message: Announcement) -> Array:
        if self._inverses.get(block, (None,))[0] != message.stiffness:
            xp = self.device.xp
            identity = xp.eye(span.stop - span.start, dtype=xp.float64, device=self.x.device)
            diagonal = identity * (self.steps.lipschitz[span] + self.costs.l2[span])
            inverse = xp.linalg.inv(message.stiffness * self._matrix_bounds[block] + diagonal)
            self._inverses[block] = message.stiffness, inverse
        return self._inverses[block][1]

    def _point(self, lag_share: float) -> Array:
        """The last iterate for a share of 0, and the average for `1/S_{k-1}`."""
        return self.costs.clip(self.x + lag_share * self.lag) if lag_share else self.x

    def points(self, lag_share: float) -> tuple[Vector, Vector]:
        """The last iterate and the average, in the user's variables."""
        return self.part.to_user(self.x), self.part.to_user(self._point(lag_share))

    def survey(self, *pairs: tuple[float, Vector]) -> list[Survey]:
        """Each pair is a share of the lag, and prices."""
        return [self.part.survey(self._point(share), prices) for share, prices in pairs]

    def motion(self, lag_share: float) -> Motion:
        xp, x, part = self.device.xp, self._point(lag_share), self.part
        move, steepness = x - self.anchor, 0.0
        if self.costs.smooth:
            change = self.costs.gradient(x) - self.costs.gradient(self.anchor)
            for span, smooth in self.costs.smooth:
                rise, run = (float(xp.linalg.vector_norm(v[span])) for v in (change, move))
                if run > 1e-3 * float(xp.linalg.vector_norm(x[span])):  # or rounding would count
                    steepness = max(steepness, rise / run / (smooth.lipschitz or 1e-300))
        return Motion(
            float(xp.sum(self.steps.metric / self.steps.marginals * move**2)),
            float(xp.max(abs(move) / (abs(x) + part.primal.small * part.lengths))),
            steepness,
        )

    def restart(self, lag_share: float) -> None:
        xp = self.device.xp
        self.x = self._point(lag_share)
        self.anchor, self.lag = xp.asarray(self.x, copy=True), xp.zeros_like(self.x)

    def _drift(self, bend: Vector) -> tuple[Array, Array]:
        """The move since the last restart, and a correction to it in proportion to its entries."""
        part, drift = self.part, self.part.endless(self.x - self.anchor)
        return drift, abs(drift) * part.lengths * (part.products.transposed @ self.device.put(bend))

    def bent(self, bend: Vector) -> Vector:
        """`A` times the correction."""
        return self.device.get(self.part.products.whole @ self._drift(bend)[1])

    def ray(self, bend: Vector) -> Vector:
        """The corrected drift."""
        drift, correction = self._drift(bend)
        return self.device.get(self.part.endless(drift - correction))

    def along_drift(self) -> tuple[Vector, float, float]:
        return self.part.along(self.x - self.anchor)

    # For the judge, which brings its own vectors.

    def survey_given(self, x: Vector, y: Vector) -> Survey:
        return self.part.survey(self.part.from_user(x), y)

    def lowest(self, direction: Vector, reach: float) -> float:
        return self.part.lowest(direction, reach)

    def along(self, direction: Vector) -> tuple[Vector, float, float]:
        return self.part.along(self.device.put(direction))

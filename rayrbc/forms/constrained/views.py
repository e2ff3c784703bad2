"""What a block method sees of a `LinearlyConstrained` problem.

A slack is counted from where it closes its row, and the part of `b` that no `Ax` reaches is taken
out. The form undoes the first in the answer, and the second changes no solution.
"""

from dataclasses import dataclass
from typing import Any

from rayrbc.core.arrays import Array, Indices, Matrix, Vector, read_only
from rayrbc.forms.blocks.columns import ColumnBlock, ColumnView
from rayrbc.forms.blocks.views import Batch
from rayrbc.forms.constrained.coupling import matrix_bound
from rayrbc.forms.constrained.endings import AssessedPair
from rayrbc.linalg.products import Products
from rayrbc.pieces.costs import Costs
from rayrbc.protocol import Measurement


@dataclass(frozen=True)
class ConstrainedBlock(ColumnBlock):
    """One block of a `LinearlyConstrained` problem: columns `A_i`, and its `own.x`.

    Its cost has a smooth part, which includes the linear cost, and a part with a proximal map.

    Attributes:
        number: The block's index, from 0.
        probability: The probability that a round samples this block.
        round: The number of rounds before this one.
    """

    @property
    def lipschitz(self) -> float:
        """The Lipschitz constant of `gradient`."""
        return float(self._costs.lipschitz().max())

    def gradient(self, x: Array) -> Array:
        """Return the smooth part's gradient `cost_i + ∇φ_i(x)`, given the block's own `x`."""
        return self._costs.gradient(x)

    def prox(self, x: Array, step: float) -> Array:
        """Apply the proximal map of this block's curvature, penalty and bounds."""
        return self._costs.prox(x, self._owner.device.xp.full_like(x, step))

    @property
    def _costs(self) -> Costs:
        costs: Costs = self._owner.part.costs.part(self._owner.local(self.number))
        return costs


@dataclass(frozen=True)
class BlockRun:
    """Consecutive blocks that a `batched` method can update as one.

    Its arrays are on the worker's device.

    Attributes:
        local: The slice of the worker's `own.x` that holds their coordinates.
        probability: The probability that a round samples the first of them.
        matrix: Their columns, with `@` and `.T`.
        costs: Their costs, with the methods `gradient(x)` and `prox(x, steps)`.
        lipschitz: The Lipschitz constant of that gradient, for each coordinate.
        bound: For each coordinate, a bound on how much the blocks of a round interfere through
            their rows (the matrix `Ξ` of Staudigl and Jacquot). With a dual step `σ`, the primal
            steps `1/(σ·bound + lipschitz)` are safe under the run's sampling.
    """

    local: slice
    probability: float
    matrix: Any
    costs: Costs
    lipschitz: Array
    bound: Array


class ConstrainedBatch(Batch):
    """A worker's sampled blocks of a `LinearlyConstrained` problem, for a `batched` method.

    Attributes:
        numbers: The indices of the blocks, in ascending order.
        round: The number of rounds before this one.
    """

    @property
    def span(self) -> slice:
        """The slice of `x` that belongs to all of this worker's blocks."""
        span: slice = self._owner.part.span
        return span

    @property
    def starts(self) -> Indices:
        """Where each of the worker's blocks begins in `own.x`, and where the last one ends."""
        starts: Indices = self._owner.blocks.starts
        return starts

    @property
    def products(self) -> Products:
        """All of the worker's columns, in the form that compiled code takes."""
        products: Products = self._owner.part.products
        return products

    @property
    def blocks(self) -> list[BlockRun]:
        """The sampled blocks, each as a `BlockRun` of its own."""
        return [self._owner.run(at, at + 1) for at in self.local.tolist()]

    @property
    def whole(self) -> BlockRun:
        """All of the worker's blocks as one `BlockRun`, whether they were sampled or not."""
        run: BlockRun = self._owner.run(0, len(self.owned))
        return run

    @property
    def runs(self) -> list[BlockRun]:
        """The sampled blocks: as one `BlockRun` if every round samples all, else one by one."""
        is_whole = len(self.numbers) == len(self.owned) and self.probabilities.min() == 1
        return [self.whole] if is_whole else self.blocks

    def matrix_bound(self, block: BlockRun) -> Matrix | None:
        """Return a block's `bound` as a matrix that is proportional to `A_iᵀA_i`, on the CPU.

        It is None if the block has bounds or a non-smooth penalty.
        """
        owner = self._owner
        if not owner.part.counted.part(block.local).is_smooth:
            return None
        return matrix_bound(owner.matrix[:, block.local], owner.crowded_weights, block.probability)


@dataclass(frozen=True)
class ConstrainedView(ColumnView):
    """A `LinearlyConstrained` problem, as the driver's hooks see it.

    The Lagrangian is `cost(x) + y·(Ax - b)`. The blocks hold `x`, each in its `own.x`, and the
    duals are `shared.y`. `shared.image` begins as `Ax`, and a method that uses it must keep it up
    to date.

    The method sees an equivalent problem, and its answer is converted back to your variables.
    Inequalities have slack variables, which are shifted so that loose limits do not enter `b`. Any
    part of `b` outside the range of `A` is removed. A Hessian is factorised as `RᵀR`, and `Rx`
    becomes further variables.

    A `batched` method may define two more things:

    - `equilibrates = True` makes the norms and bounds hold for scaled rows and columns. The rows'
      scales are `row_scales`.
    - `average(problem, shared)` returns a sharded vector, which becomes the solution's `x_average`.

    Attributes:
        probabilities: For each block, the probability that a round samples it.
        round: The number of rounds before this one.
        staleness: In the mode `async`, the most rounds that may end between a message and its
            reply.
    """

    @property
    def rhs(self) -> Vector:
        """The right-hand side `b`."""
        return read_only(self._coordinator.program.rhs)

    @property
    def row_scales(self) -> Vector:
        """The rows' scales, which norms and bounds assume. 1 unless the method `equilibrates`."""
        return read_only(self._coordinator.row_scales)

    @property
    def has_prices(self) -> bool:
        """Whether `shared.y` began as the duals of a warm start, and not as zero."""
        return self._coordinator.program.first_prices is not None

    def natural_step(self, metric: Array) -> float:
        """Return a dual step `σ` that suits the data, if primal steps are `1/(σ·metric)`.

        `metric` is a sharded vector with an entry for each variable.
        """
        return float(self._coordinator.program.natural_weight(1 / metric, self.row_scales**2))

    def assess(self, x: Array, y: Array) -> AssessedPair:
        """Compute the errors of any point, such as an average. It takes about three passes.

        `x` is sharded. The result has the point's `x`, `y` and `objective`, its three relative
        `errors`, and one smoother error, `merit`, by which to compare points.
        """
        pair: AssessedPair = self._coordinator.assess(x, y)
        return pair

    def measure(self, point: AssessedPair | None = None) -> Measurement:
        """Measure the current point. If you have assessed it, pass that result to save work."""
        measurement: Measurement = self._coordinator.measure(point)
        return measurement

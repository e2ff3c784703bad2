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
    """Its cost has a smooth part, with `c`, and a part with a proximal map."""

    @property
    def lipschitz(self) -> float:
        """Of `gradient`."""
        return float(self._costs.lipschitz().max())

    def gradient(self, x: Array) -> Array:
        """`c_i + ∇φ_i(x)`, for this block's coordinates."""
        return self._costs.gradient(x)

    def prox(self, x: Array, step: float) -> Array:
        """The proximal map of this block's curvature, penalty and bounds."""
        return self._costs.prox(x, self._owner.device.xp.full_like(x, step))

    @property
    def _costs(self) -> Costs:
        costs: Costs = self._owner.part.costs.part(self._owner.local(self.number))
        return costs


@dataclass(frozen=True)
class BlockRun:
    """Consecutive blocks that a `batched` method moves as one. Its arrays are on the device."""

    local: slice
    """Their coordinates in the worker's `own.x`."""
    probability: float
    matrix: Any
    """Their columns, with `@` and `.T`."""
    costs: Costs
    """With `gradient(x)` and `prox(x, steps)`."""
    lipschitz: Array
    """Of the gradient, for each coordinate."""
    bound: Array
    """The diagonal of a bound on `Ξ`, how far the blocks of a round disturb each other."""


class ConstrainedBatch(Batch):
    """A worker's sampled blocks."""

    @property
    def span(self) -> slice:
        """All of the worker's coordinates."""
        span: slice = self._owner.part.span
        return span

    @property
    def starts(self) -> Indices:
        """Where each of the worker's blocks begins in `own.x`, and where the last one ends."""
        starts: Indices = self._owner.blocks.starts
        return starts

    @property
    def products(self) -> Products:
        """All of the worker's columns, for a kernel."""
        products: Products = self._owner.part.products
        return products

    @property
    def blocks(self) -> list[BlockRun]:
        """One by one."""
        return [self._owner.run(at, at + 1) for at in self.local.tolist()]

    @property
    def whole(self) -> BlockRun:
        """All of the worker's blocks, with the first one's probability."""
        run: BlockRun = self._owner.run(0, len(self.owned))
        return run

    @property
    def runs(self) -> list[BlockRun]:
        """As few as will do."""
        is_whole = len(self.numbers) == len(self.owned) and self.probabilities.min() == 1
        return [self.whole] if is_whole else self.blocks

    def matrix_bound(self, block: BlockRun) -> Matrix | None:
        """A bound on `Ξ` in proportion to `A_iᵀA_i`, on the host, if the cost is smooth."""
        owner = self._owner
        if not owner.part.counted.part(block.local).is_smooth:
            return None
        return matrix_bound(owner.matrix[:, block.local], owner.crowded_weights, block.probability)


@dataclass(frozen=True)
class ConstrainedView(ColumnView):
    """The Lagrangian is `cost(x) + y·(Ax - b)`, and the answer's prices are `shared.y`."""

    @property
    def rhs(self) -> Vector:
        """`b`."""
        return read_only(self._coordinator.program.rhs)

    @property
    def row_scales(self) -> Vector:
        """Those that the norms and bounds assume. They are 1 unless the method `equilibrates`."""
        return read_only(self._coordinator.row_scales)

    @property
    def has_prices(self) -> bool:
        """Whether `shared.y` began as a warm start's, and not as zero."""
        return self._coordinator.program.first_prices is not None

    def natural_step(self, metric: Array) -> float:
        """The dual step that suits the sizes of the data, if it multiplies this sharded metric."""
        return float(self._coordinator.program.natural_weight(1 / metric, self.row_scales**2))

    def assess(self, x: Array, y: Array) -> AssessedPair:
        """How far from optimal a sharded `x` and these prices are. It takes about three passes."""
        pair: AssessedPair = self._coordinator.assess(x, y)
        return pair

    def measure(self, point: AssessedPair | None = None) -> Measurement:
        """Of the current point. If you have assessed that already, pass it, to spare the work."""
        measurement: Measurement = self._coordinator.measure(point)
        return measurement

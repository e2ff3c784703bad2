"""A shard's rows of the operator, and of the user's own `G` for the judge."""

import numpy as np

from rayrbc.core.arrays import Indices, Vector, read_only
from rayrbc.core.blocks import Partition
from rayrbc.forms.equation.criteria import Criteria, Subtotal
from rayrbc.forms.equation.evidence import Evidence, of_matrix
from rayrbc.forms.equation.scales import Extremes
from rayrbc.forms.equation.units import Units, retuned
from rayrbc.linalg.threads import WORK_FOR_A_THREAD, parts_for
from rayrbc.methods.rootfinding import compiled
from rayrbc.methods.rootfinding.packed import Lags, rows_of, work_of
from rayrbc.pieces.operators.affine import Affine, is_matrix
from rayrbc.pieces.operators.base import Operator
from rayrbc.pieces.operators.splittings import Splitting, Tuning
from rayrbc.protocol import Shard

AT_X = (1.0, 0.0, 0.0, 0.0)  # the weights with which a direction is the operator's value


class RowOwner(Shard):
    """Answers what is asked about whole vectors."""

    def __init__(
        self, operator: Operator, posed: Operator | None, partition: Partition, owned: range
    ) -> None:
        """`posed` is the user's `G`, if `operator` is not made from it."""
        self.owned, self.span = owned, partition.span(owned)
        self.operator, self.partition = operator.restrict(self.span), partition
        self.posed = posed and posed.restrict(self.span)

    def load(self) -> None:
        if isinstance(self.operator, Affine):
            self.operator = self.operator.load(Shard.device)
            self._diagonal = self.operator.diagonal()
        self.operator = self.given = self.operator.load(self.device)
        inner = self.given.forward if isinstance(self.given, Splitting) else self.given
        self.users_rows = self.posed.load(self.device) if self.posed else inner
        self.rows = rows_of(self.operator, self.span) if self.device.on_host else None
        self.bounds = read_only(self.partition.bounds)
        self.own_bounds = self.bounds[self.owned.start : self.owned.stop + 1] - self.span.start
        self.all_blocks = read_only(np.arange(self.owned.start, self.owned.stop))
        self.work = work_of(self.rows) if self.rows else 0
        if is_matrix(self.users_rows):  # loads the compiled code, so that this counts as set-up
            height = 1 + self.threads * WORK_FOR_A_THREAD // self.partition.dimension
            top = slice(self.span.start, min(self.span.start + height, self.span.stop))
            zero = np.zeros(self.partition.dimension)
            of_matrix(self.users_rows.restrict(top), zero, self.device, self.threads)

    def parts(self, blocks: float) -> int:
        """Among how many threads a round of so many blocks is shared."""
        return parts_for(self.work * blocks / len(self.owned), self.threads)

    def directions(
        self, blocks: Indices, anchor: Vector, velocity: Vector, weights: Lags
    ) -> Vector:
        arguments = self.rows, self.bounds, blocks, anchor, velocity, weights
        directions: Vector = compiled.directions(self.parts(len(blocks)), *arguments)
        return directions

    def evaluate(self, point: Vector) -> Vector:
        if self.rows:  # unlike BLAS, this rounds alike however the rows are shared out
            point = point if point.flags.writeable else point.copy()  # or Numba compiles anew
            return self.directions(self.all_blocks, point, point, AT_X)
        return np.array(self._own_rows(self.operator, point), float)

    def recover(self, point: Vector) -> Vector:
        with np.errstate(all="ignore"):
            return self.device.get(self.operator.recover(self.device.put(point), self.span))

    def objective(self, x: Vector) -> float | None:
        return self.given.objective(self.device.put(x.copy()))

    def diagonal(self) -> Vector:
        return self._diagonal

    def retune(self, units: Units | None, tuning: Tuning) -> None:
        self.operator = retuned(self.given, units, tuning)

    def forward(self, x: Vector) -> Vector:
        return self._own_rows(self.users_rows, x)

    def evidence(self, x: Vector) -> Evidence:
        assert isinstance(self.users_rows, Affine)
        return of_matrix(self.users_rows.restrict(self.span), x, self.device, self.threads)

    def band(self) -> slice:
        """The coordinates that the judge reads here."""
        if not (is_matrix(self.users_rows) and self.users_rows.is_sparse):
            return slice(0, self.partition.dimension)
        columns, span = self.users_rows.matrix.indices, self.span
        return slice(columns.min(initial=span.start), columns.max(initial=span.stop - 1) + 1)

    def extremes(self, band: slice, entries: Vector) -> Extremes:
        """The judge's first question, for a matrix without a proximal map."""
        x = np.empty(self.partition.dimension)
        x[band] = entries
        self._examined = x[self.span], self.evidence(x)
        return Extremes.of(*self._examined)

    def subtotal(self, criteria: Criteria, extremes: Extremes) -> Subtotal:
        x, evidence = self._examined
        del self._examined
        with np.errstate(all="ignore"):
            return criteria.subtotal(
                x, evidence, extremes, (0 * x, evidence.constants), self.span.start
            )

    def _own_rows(self, operator: Operator, x: Vector) -> Vector:
        with np.errstate(all="ignore"):  # the coordinator deals with what is not finite
            return self.device.get(operator.blocks(self.device.put(x), [self.span]))

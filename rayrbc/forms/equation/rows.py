"""A shard's rows of the user's own operator, which are all that the judge sees of it."""

import numpy as np

from rayrbc.core.arrays import Device, Vector
from rayrbc.core.blocks import Partition
from rayrbc.forms.equation.evidence import Evidence, of_matrix
from rayrbc.linalg.threads import WORK_FOR_A_THREAD
from rayrbc.pieces.operators.affine import is_matrix
from rayrbc.pieces.operators.base import Operator
from rayrbc.protocol import Shard, Team

ENTRIES_READ_AT_ONCE = 2**26


class OperatorRows(Shard):
    """Answers questions about a whole `x` of the host."""

    def __init__(self, operator: Operator, partition: Partition, owned: range) -> None:
        self.partition, self.owned, self.span = partition, owned, partition.span(owned)
        self.users_rows = operator.restrict(self.span)

    def load(self) -> None:
        self.users_rows = self.users_rows.load(self.device)
        self.warm_up()

    def warm_up(self) -> None:
        """Load the judge's compiled code, so that this counts as set-up."""
        if self.device.on_host and is_matrix(rows := self.users_rows):
            height = 1 + self.threads * WORK_FOR_A_THREAD // rows.dimension
            top = slice(self.span.start, min(self.span.start + height, self.span.stop))
            of_matrix(rows.restrict(top), np.zeros(rows.dimension), self.device, self.threads)

    def forward(self, x: Vector) -> Vector:
        """`G(x)[span]`, in the precision that it has."""
        with np.errstate(all="ignore"):  # the caller deals with what is not finite
            return self.device.get(self.users_rows.blocks(self.device.put(x), [self.span]))

    def evidence(self, x: Vector) -> Evidence:
        assert is_matrix(self.users_rows)
        return of_matrix(self.users_rows, x, self.device, self.threads)

    def objective(self, x: Vector) -> float | None:
        return self.users_rows.objective(self.device.put(x.copy()))


def objective_at(team: Team, x: Vector) -> float | None:
    """Any one shard knows it."""
    objective: float | None = team.ask_each(OperatorRows.objective, {0: (x,)})[0]
    return objective


class StreamedRows(OperatorRows):
    """Of a matrix that is too large to be held, and is read anew for each question."""

    def load(self) -> None:
        pass

    def forward(self, x: Vector) -> Vector:
        return self.evidence(x).values

    def evidence(self, x: Vector) -> Evidence:
        height, host, parts = 1 + ENTRIES_READ_AT_ONCE // x.size, Device(), []
        assert is_matrix(self.users_rows)
        for top in range(self.span.start, self.span.stop, height):
            strip = self.users_rows.restrict(slice(top, min(top + height, self.span.stop)))
            parts.append(of_matrix(strip.load(host), x, host))
        return Evidence.joined(parts)

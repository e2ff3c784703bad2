"""Columns with one entry, such as slacks, which their rows set along with the prices."""

from typing import NamedTuple

import numpy as np

from rayrbc.core.arrays import Indices, Vector, read_only
from rayrbc.forms.constrained.program import Program
from rayrbc.forms.constrained.slacks import counted_from
from rayrbc.methods.primal_dual.compiled import Terms


class Closers(NamedTuple):
    """At most one for a row. The row's slack is its entry times its `x`."""

    rows: Indices
    columns: Indices
    entries: Vector

    @classmethod
    def of(cls, program: Program) -> "Closers":
        """A row takes the cheapest of its own columns that can move."""
        costs, (rows, columns, entries) = program.costs, program.lone
        slopes = (abs(costs.linear) + costs.l1)[columns] / abs(entries)
        room = (costs.upper - costs.lower)[columns] * abs(entries)
        order = np.lexsort((-room, slopes, room == 0))
        best = order[np.unique(rows[order], return_index=True)[1]]
        return cls(rows[best], columns[best], entries[best])

    def within(self, span: slice) -> "Closers":
        """Those of a shard, with columns counted from its first."""
        own = (span.start <= self.columns) & (self.columns < span.stop)
        return Closers(self.rows[own], self.columns[own] - span.start, self.entries[own])

    def slack_costs(self, program: Program) -> Terms:
        """Up to the last row with a closer. One without gets a slack that is fixed at 0."""
        costs, (rows, at, entries) = counted_from(program.origin, program.costs), self
        terms = np.zeros((5, rows.max(initial=-1) + 1))
        terms[:3, rows] = (
            costs.linear[at] / entries,
            costs.l1[at] / abs(entries),
            costs.l2[at] / entries**2,
        )
        terms[3:, rows] = np.sort([costs.lower[at] * entries, costs.upper[at] * entries], axis=0)
        return tuple(map(read_only, terms))

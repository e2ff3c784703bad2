"""The judge of a linear system, whose vectors stay on the shards and on their device.

It needs room for about 30 of them. It joins them on the host only for stiff terms, for rows far
smaller than the others, and for equations that share no variable.
"""

import numpy as np

from rayrbc.core.arrays import Array, Vector
from rayrbc.forms.equation.criteria import Criteria, Finding
from rayrbc.forms.equation.evidence import Evidence, fetched
from rayrbc.forms.equation.judge import EquationJudge
from rayrbc.forms.equation.linear_system import LinearSystem
from rayrbc.linalg.layout import Layout, Pieces, largest_entry
from rayrbc.linalg.sharded import each, gather
from rayrbc.protocol import Arrays, Judgement


class SystemJudge(EquationJudge):
    """The system holds the user's own rows. A lone shard's vectors are cut up for its threads."""

    def __init__(self, criteria: Criteria, system: LinearSystem, tol: float) -> None:
        super().__init__(criteria, system.shards.rows, tol)
        self.system, is_here = system, isinstance(system.rhs, np.ndarray)
        self.pieces = Pieces(system.dimension, system.shards.threads) if is_here else None
        self.layout: Layout = self.pieces or system.layout
        self.rhs = self._from_system(system.rhs)

    def judge(self, arrays: Arrays) -> Judgement:
        x = self.layout.split(self.criteria.point_of(arrays))
        return self.criteria.judge(x, self._examine, self._forward, self.tol, self.layout)

    def examine(self, x: Vector, values: Vector | None = None) -> Finding:
        return self._examine(self.layout.split(x))

    def examine_sharded(self, x: Array) -> Finding:
        """A vector of the system's, which will not be changed."""
        return self._examine(self._from_system(x))

    def _examine(self, x: Array) -> Finding:
        with np.errstate(all="ignore"):
            if not self.system.device.on_host:  # whose memory is dearer than its time
                return self._read(x)
            if not (self._last and largest_entry(x - self._last[0]) == 0):
                self._last = x, self._read(x)
        return self._last[1]

    def _read(self, x: Array) -> Finding:
        evidence = self.system.evidence(self._to_system(x))
        own = each(Evidence, *map(self.pieces.views, evidence[:4])) if self.pieces else evidence
        if found := self._row_by_row(x, own, self.layout.spans):
            return found
        on_host = Evidence.joined(gather(each(fetched, evidence, self.system.device)))
        return self.criteria.examine(self.layout.joined(x), lambda _: on_host)

    def _forward(self, x: Array) -> Array:
        return self._from_system(self.system.matrix @ self._to_system(x)) - self.rhs

    def _from_system(self, x: Array) -> Array:
        return self.pieces.views(x) if self.pieces else x

    def _to_system(self, x: Array) -> Array:
        return self.pieces.joined(x) if self.pieces else x

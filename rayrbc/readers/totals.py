"""Telling a last row of totals from a sample."""

import re
from typing import Any

import numpy as np

from rayrbc.core.arrays import Matrix

LABEL = re.compile(r"((grand )?totals?|sum|average|mean):?", re.IGNORECASE)
_LEAST_ROWS, _ROWS_COMPARED = 6, 200


class ColumnSums:
    """Of all rows but the last, as blocks of them pass. NaN counts as 0."""

    def __init__(self) -> None:
        self.height = 0
        self._sums: Any = 0.0
        self._last: Any = None
        self._largest: Any = np.nan  # in the first rows

    def add(self, block: Matrix) -> None:
        if self.height:
            self._add_earlier(self._last[None], self.height - 1)
        self._add_earlier(block[:-1], self.height)
        self._last, self.height = block[-1].copy(), self.height + len(block)

    def are_last(self, least: int) -> bool:
        """Whether most columns, and at `least` so many, end in the sum of their other rows."""
        if self.height < _LEAST_ROWS:
            return False
        with np.errstate(all="ignore"):
            stand_out, counted = np.abs(self._last) > 2 * self._largest, self._sums != 0
            agree = np.isclose(self._last, self._sums, rtol=1e-3, atol=0) & counted
        return bool((agree & stand_out).any() and agree.sum() >= max(least, counted.sum() / 2))

    def _add_earlier(self, rows: Matrix, first: int) -> None:
        with np.errstate(all="ignore"):
            sums = rows.sum(axis=0)
            self._sums = self._sums + (np.nansum(rows, axis=0) if np.isnan(sums).any() else sums)
        if len(compared := rows[: max(_ROWS_COMPARED - first, 0)]):
            self._largest = np.fmax(self._largest, np.fmax.reduce(np.abs(compared)))

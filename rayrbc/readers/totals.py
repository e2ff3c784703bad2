"""Telling a last row of totals from a sample."""

import re
from collections.abc import Sequence

import numpy as np

from rayrbc.core.arrays import Matrix

LABEL = re.compile(r"((grand )?totals?|sum|average|mean):?", re.IGNORECASE)
_LEAST_ROWS, _ROWS_COMPARED = 6, 200


def end_in_sums(matrices: Sequence[Matrix], are_numbers: Sequence[bool], least: int) -> bool:
    """Whether most columns of numbers, and at `least` so many, end in the sum of their other rows.

    The `matrices` stand side by side. NaN counts as 0.
    """
    if len(matrices[0]) < _LEAST_ROWS:
        return False
    last = np.concatenate([matrix[-1] for matrix in matrices])
    first = np.hstack([matrix[:-1][:_ROWS_COMPARED] for matrix in matrices])
    with np.errstate(all="ignore"):
        stand_out = (np.abs(last) > 2 * np.fmax.reduce(np.abs(first))) & are_numbers
        if not stand_out.any():
            return False
        sums = np.concatenate([np.nansum(matrix[:-1], axis=0) for matrix in matrices])
        counted = (sums != 0) & are_numbers
        agree = np.isclose(last, sums, rtol=1e-3, atol=0) & counted
    return bool((agree & stand_out).any() and agree.sum() >= max(least, counted.sum() / 2))

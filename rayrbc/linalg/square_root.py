"""A sparse `R` with `RᵀR = Q`, for a positive semidefinite `Q`."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from rayrbc.core.arrays import Matrix
from rayrbc.linalg.slabs import scaled

ARITHMETIC_SHIFT = 1e-13  # of the diagonal: what the rounding of float64 may have taken from it
SHIFTS = (0.0, 2e-15, ARITHMETIC_SHIFT, 1e-11, 1e-9, 1e-7, 1e-6, 3e-6, 1e-5, 3e-5, 1e-4)
NEGLIGIBLE = 1e-10  # a squared row that only stands for the shift


def square_root(matrix: Matrix, shifts: Sequence[float] = SHIFTS) -> tuple[Matrix, float] | None:
    """`R`, and by what share the diagonal had to be raised. None if `Q` is indefinite.

    The diagonal must be positive.
    """
    lengths = np.exp2(np.round(np.log2(matrix.diagonal()) / 2))  # powers of 2 round nothing
    unit = scaled(matrix, 1 / lengths, 1 / lengths)
    diagonal = unit.diagonal()
    for shift in shifts:
        try:  # without pivoting, so `U` is `D·Lᵀ`
            factors = splu(
                (unit + scipy.sparse.diags_array(shift * diagonal)).tocsc(),
                "MMD_AT_PLUS_A",
                0.0,
                options={"SymmetricMode": True},
            )
        except RuntimeError:
            continue
        upper = scipy.sparse.csc_array(factors.U)
        pivots, is_symmetric = upper.diagonal(), np.array_equal(factors.perm_r, factors.perm_c)
        shares = pivots / diagonal[np.argsort(factors.perm_c)]
        if is_symmetric and shares.min() > (shift / 2 or ARITHMETIC_SHIFT):
            root = scaled(upper[:, factors.perm_c], pivots**-0.5)
            root.data[abs(root.data) < 1e-15] = 0
            root.eliminate_zeros()
            kept = np.flatnonzero((root * root).sum(axis=1) > (NEGLIGIBLE if shift else 0))
            return scaled(root[kept], np.ones(len(kept)), lengths), shift
    return None

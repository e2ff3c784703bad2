"""A sparse `R` with `RᵀR = Q`, for a positive semidefinite `Q`."""

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from rayrbc.core.arrays import Matrix
from rayrbc.linalg.scaling import scaled

SHIFTS = (0.0, 1e-13, 1e-11, 1e-9, 1e-7)  # of the diagonal: what rounding may have taken from it
CLEAR_PIVOT = 1e-11
NEGLIGIBLE = 1e-10  # a squared row that only stands for the shift


def square_root(matrix: Matrix) -> tuple[Matrix, float] | None:
    """`R`, and by what share the diagonal had to be raised. None if `Q` is indefinite.

    The diagonal must be positive.
    """
    lengths = np.sqrt(matrix.diagonal())
    unit, identity = scaled(matrix, 1 / lengths, 1 / lengths), scipy.sparse.eye_array(len(lengths))
    for shift in SHIFTS:
        try:  # without pivoting, so `U` is `D·Lᵀ`
            factors = splu(
                (unit + shift * identity).tocsc(),
                "MMD_AT_PLUS_A",
                0.0,
                options={"SymmetricMode": True},
            )
        except RuntimeError:
            continue
        upper = scipy.sparse.csc_array(factors.U)
        pivots, is_symmetric = upper.diagonal(), np.array_equal(factors.perm_r, factors.perm_c)
        if is_symmetric and pivots.min() > (shift / 2 or CLEAR_PIVOT):
            root = scaled(upper[:, factors.perm_c], pivots**-0.5)
            root.data[abs(root.data) < 1e-15] = 0
            root.eliminate_zeros()
            kept = np.flatnonzero((root * root).sum(axis=1) > (NEGLIGIBLE if shift else 0))
            return scaled(root[kept], np.ones(len(kept)), lengths), shift
    return None

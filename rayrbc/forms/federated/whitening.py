"""A Hessian's inverse from its products, down to curvatures that its entries round away.

A Hessian that is added up hides what lies below 1e-16 of its diagonal, such as the difference of
two columns that are 1e-9 apart. Its product with that difference is still accurate.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from rayrbc.core.arrays import Matrix, Vector

RESOLVED = 1e-6  # in one turn, as a share of the largest curvature that is left
NO_CURVATURE = 1e-27  # as a share of the diagonal: the columns differ by their rounding


def whitened(product: Callable[[Vector], Vector], rest: Matrix) -> tuple[Matrix, Matrix]:
    """Rows `B` with `B H Bᵀ = I`, and the directions without curvature.

    Together they span the rows of `rest`, each of which has a curvature of at most 1.
    """
    basis = rest[:0]
    while len(rest):
        if len(basis):
            rest = rest - np.array([basis @ product(row) for row in rest]) @ basis
        gram = np.array([rest @ product(row) for row in rest])
        values, vectors = scipy.linalg.eigh(np.nan_to_num(gram + gram.T) / 2)
        if not (found := values > max(RESOLVED * values[-1], NO_CURVATURE)).any():
            break
        rest = vectors.T @ rest
        basis, rest = np.vstack([basis, rest[found] / np.sqrt(values[found, None])]), rest[~found]
    return basis, rest

"""Inequalities with a single entry, as bounds. A method then meets them in every round."""

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Matrix, Vector


class BoundRows:
    """Those among some rows of `Ax ≤ most`. Bounds that cross stay rows, for a certificate."""

    def __init__(self, matrix: Matrix, most: Vector, inequalities: slice) -> None:
        matrix = scipy.sparse.csr_array(matrix, copy=True)
        matrix.eliminate_zeros()  # which a parameter may leave
        rows = np.arange(len(most))[inequalities]
        rows = rows[(np.diff(matrix.indptr)[rows] == 1) & np.isfinite(most[rows])]
        columns, entries = matrix.indices[matrix.indptr[rows]], matrix.data[matrix.indptr[rows]]
        # Each bound is a place in one vector of limits: on `x`, and then on `-x`.
        places, own = columns + matrix.shape[1] * (entries < 0), most[rows] / abs(entries)
        limits = np.full((2, matrix.shape[1]), np.inf)
        np.minimum.at(limits.reshape(-1), places, own)
        crosses = limits[0] < -limits[1]
        limits[:, crosses] = np.inf
        self.lower, self.upper = -limits[1], limits[0]
        self.kept = np.ones(len(most), bool)
        self.kept[rows[~crosses[columns]]] = False
        tight = np.flatnonzero(own == limits.reshape(-1)[places])
        tight = tight[np.unique(places[tight], return_index=True)[1]]
        self._tightest = rows[tight], columns[tight], entries[tight]

    def prices(self, of_kept: Vector, slopes: Vector) -> Vector:
        """Of all the rows. The bounds take up the `slopes` that the Lagrangian has without them."""
        (rows, columns, entries), prices = self._tightest, np.zeros(len(self.kept))
        prices[self.kept] = of_kept
        prices[rows] = np.maximum(-slopes[columns] / entries, 0.0)
        return prices

"""The moves of a game that are worth playing. A forbidden one is often given a vast penalty."""

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Indices, Matrix, dense

MOST_SWEEPS = 10


def undominated(payoff: Matrix) -> tuple[Indices, Indices, Matrix]:
    """Rows, columns and their payoffs. An equilibrium on them is one of the whole game."""
    rows, columns = map(np.arange, payoff.shape)
    for _ in range(MOST_SWEEPS):
        kept_rows, kept_columns = _rivals_of_the_safest(payoff), _rivals_of_the_safest(-payoff.T)
        if (kept_rows.size, kept_columns.size) == payoff.shape:
            break
        rows, columns = rows[kept_rows], columns[kept_columns]
        payoff = payoff[kept_rows][:, kept_columns]
    return rows, columns, payoff


def _rivals_of_the_safest(losses: Matrix) -> Indices:
    """The row whose worst loss is least, and all that lose less than it against some column."""
    safest = int(dense(losses.max(axis=1)).argmin())
    own = np.ravel(dense(losses[[safest]]))
    if scipy.sparse.issparse(losses):
        stored = losses.tocoo()
        facing = own[stored.col]
        # Count as if all entries were zero, and then correct that for the stored ones.
        corrections = 1.0 * (stored.data < facing) - (facing > 0)
        is_rival = (own > 0).sum() + np.bincount(stored.row, corrections, losses.shape[0]) > 0
    else:
        is_rival = (losses < own).any(axis=1)
    is_rival[safest] = True
    return np.flatnonzero(is_rival)

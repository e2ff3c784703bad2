"""Once it is clear which moves are played, a far smaller problem gives the equilibrium.

Each attempt costs a share of what the rounds since the last one did, and may come to nothing.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from rayrbc.core.arrays import Indices, Vector
from rayrbc.core.saved import keys
from rayrbc.pieces.prox import Simplex

WORK_OF_A_ROUND = 5e5  # its overhead, in multiply-adds
LARGEST_TABLE = 2e7  # entries
PIVOTING = 60  # the simplex method's work on a dense table, over its side cubed
LEAST_WAIT = 500  # rounds between two linear programs


class Supports:
    saved = keys("equalised_at", "pivoted_at")

    def __init__(
        self,
        table: Callable[[Indices, Indices], Vector],  # the payoffs of some rows and columns
        entries: float,  # that the host would multiply in the time of one of a round's products
        height: int,
        moves: tuple[Indices, Indices],
    ) -> None:
        self.table, self.height, self.moves = table, height, moves
        self.work = 2 * entries + WORK_OF_A_ROUND
        self.equalised_at = self.pivoted_at = 0

    def solved(self, strategies: Vector, values: Vector, rounds: int) -> Vector | None:
        """Other strategies, if it is time to try. `values` are the operator's at these."""
        solved = strategies.copy()
        x, y = solved[: self.height], solved[self.height :]
        rows, columns = np.flatnonzero(x), np.flatnonzero(y)
        if rows.size * columns.size > LARGEST_TABLE:
            return None
        waited = rounds - self.pivoted_at
        side = int((waited * self.work / PIVOTING) ** (1 / 3))
        if waited >= max(LEAST_WAIT, self.pivoted_at) and side >= max(rows.size, columns.size):
            self.pivoted_at = rounds
            rows = _likeliest(x, values[: self.height], self.moves[0], side)
            columns = _likeliest(y, values[self.height :], self.moves[1], side)
            if not (mixtures := _equilibrium(self.table(rows, columns))):
                return None
        elif self._can_equalise(rows.size, columns.size, rounds - self.equalised_at):
            self.equalised_at, table = rounds, self.table(rows, columns)
            mixtures = _equalising(table.T, x[rows]), _equalising(table, y[columns])
        else:
            return None
        x[rows], y[columns] = (Simplex()(mixture, 1.0) for mixture in mixtures)
        return solved

    def _can_equalise(self, height: int, width: int, waited: int) -> bool:
        work = 2 * height * width * min(height, width) + 10 * WORK_OF_A_ROUND
        return work < waited * self.work / 2


def _likeliest(strategy: Vector, losses: Vector, moves: Indices, count: int) -> Indices:
    """The moves that are played, and the best of the others."""
    return np.sort(moves[np.lexsort((losses[moves], strategy[moves] == 0))[:count]])


def _equalising(table: Vector, mixture: Vector) -> Vector:
    """The nearest mixture of the columns that gives all rows the same payoff, or nearly so."""
    centred = table - table.mean(axis=0)
    within = centred - centred.mean(axis=1, keepdims=True)  # for moves that keep the sum
    move = scipy.linalg.lstsq(within, centred @ mixture, cond=1e-12, lapack_driver="gelsy")[0]
    return np.asarray(mixture - move)


def _equilibrium(table: Vector) -> tuple[Vector, Vector] | None:
    """The row player's linear program, whose duals are the column player's strategy."""
    from scipy.optimize import linprog  # slow to import, and most games end sooner

    height, width = table.shape
    sizes = np.abs(table[table != 0])
    unit = np.quantile(sizes, 0.1) if sizes.size else 1.0  # penalties may be the majority
    is_value = np.arange(height + 1) == height
    found = linprog(
        is_value,
        A_ub=np.c_[table.T / unit, -np.ones(width)],
        b_ub=np.zeros(width),
        A_eq=[~is_value],
        b_eq=[1.0],
        bounds=[*[(0, None)] * height, (None, None)],
        method="highs-ds",
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    return (found.x[:height], -found.ineqlin.marginals) if found.success else None

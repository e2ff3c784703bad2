"""Slack variables, counted from where they close their rows.

A loose row `x + s = 1e10` then reads `x + s' = 0` with `s' ≥ -1e10`. A bound that is never reached
disturbs neither the arithmetic nor any scale.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Indices, Matrix, Vector
from rayrbc.pieces.costs import Costs


def lone_entries(matrix: Matrix) -> tuple[Indices, Indices, Vector]:
    """The rows, columns and values of the entries that are alone in their column."""
    columns = np.flatnonzero((matrix != 0).sum(axis=0) == 1)
    entries = scipy.sparse.coo_array(matrix[:, columns])
    entries.eliminate_zeros()
    return entries.row, columns[entries.col], entries.data


def close_rows(matrix: Matrix, rhs: Vector, costs: Costs, cold: Vector) -> tuple[Vector, Vector]:
    """The origin from which `x` is counted, and the right-hand side that goes with it."""
    rows, columns, entries = lone_entries(matrix)
    costless = (costs.linear == 0) & (costs.l1 == 0) & (costs.l2 == 0)
    for span in costs.opaque:
        costless[span] = False
    reached = matrix @ cold
    wanted = (rhs - reached)[rows] / entries
    least, most = ((bound - cold)[columns] for bound in (costs.lower, costs.upper))
    moves = np.clip(wanted, least, most) * costless[columns]
    order = np.argsort(-abs(moves * entries), kind="stable")
    best = order[np.unique(rows[order], return_index=True)[1]]  # one slack a row
    best = best[moves[best] != 0]
    origin, left, closed = np.zeros(len(cold)), rhs.copy(), rows[best]
    origin[columns[best]] = moves[best]
    partly = rhs[closed] - (moves * entries)[best]
    left[closed] = np.where(moves[best] == wanted[best], reached[closed], partly)
    return origin, left


def counted_from(origin: Vector, costs: Costs) -> Costs:
    """The same costs, for an origin that is zero wherever `x` costs anything."""
    return replace(costs, lower=costs.lower - origin, upper=costs.upper - origin)

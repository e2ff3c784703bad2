"""Slack variables, counted from where they close their rows.

A loose row `x + s = 1e10` then reads `x + s' = 0` with `s' ≥ -1e10`. A bound that is never reached
disturbs neither the arithmetic nor any scale.
"""

from dataclasses import replace
from typing import TypeAlias

import numpy as np

from rayrbc.core.arrays import Indices, Vector
from rayrbc.pieces.costs import Costs

Lone: TypeAlias = tuple[Indices, Indices, Vector]  # entries alone in their column: where, and what


def close_rows(
    lone: Lone, rhs: Vector, costs: Costs, cold: Vector, reached: Vector
) -> tuple[Vector, Vector]:
    """The origin from which `x` is counted, and its right-hand side. `reached` is `A·cold`."""
    rows, columns, entries = lone
    costless = (costs.linear == 0) & (costs.l1 == 0) & (costs.l2 == 0)
    for span in costs.opaque:
        costless[span] = False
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

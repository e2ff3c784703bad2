"""Slack variables, counted from where they close their rows.

A loose row `x + s = 1e10` then reads `x + s' = 0` with `s' ≥ -1e10`. A bound that is never reached
disturbs neither the arithmetic nor any scale.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rayrbc.core.arrays import Indices, Vector
from rayrbc.pieces.cones import Cones
from rayrbc.pieces.costs import Costs


class Singletons(NamedTuple):
    """Entries that are alone in their column."""

    rows: Indices
    columns: Indices
    entries: Vector

    def cheapest(self, costs: Costs) -> "Singletons":
        """For each row that has any, the cheapest one that can move. It gives the row's slack.

        A cone's columns do so all together, or not at all.
        """
        rows, columns, entries = self
        preference = np.ones(len(rows))
        if costs.cones:
            preference[np.isin(columns, costs.cones.members)] = np.inf
            if whole := self._whole_cones(costs.cones):
                preference[np.isin(columns, whole.members)] = 0
        slopes = (abs(costs.linear) + costs.l1)[columns] / abs(entries)
        room = (costs.upper - costs.lower)[columns] * abs(entries)
        order = np.lexsort((-room, slopes, room == 0, preference))
        order = order[preference[order] < np.inf]
        best = order[np.unique(rows[order], return_index=True)[1]]
        return Singletons(rows[best], columns[best], entries[best])

    def _whole_cones(self, cones: Cones) -> Cones | None:
        """Those whose columns lie, one each, in consecutive rows that no later one takes."""
        of_columns, members = np.full(len(cones.factors), -2), cones.members
        of_columns[self.columns] = self.rows
        sizes, rows = cones.stops - cones.firsts, of_columns[members]
        owners = np.repeat(np.arange(len(sizes)), sizes)
        fits = (rows >= 0) & (rows - members == (of_columns[cones.firsts] - cones.firsts)[owners])
        fits = (np.bincount(owners, ~fits) == 0)[owners]
        takers = np.full(self.rows.max(initial=0) + 1, -1)
        np.maximum.at(takers, rows[fits], owners[fits])
        return cones.only(np.bincount(owners, ~fits | (takers[rows * fits] != owners)) == 0)

    def within(self, span: slice) -> "Singletons":
        """Those of some columns, which are counted from their first."""
        own = (span.start <= self.columns) & (self.columns < span.stop)
        return Singletons(self.rows[own], self.columns[own] - span.start, self.entries[own])

    def slack_costs(self, costs: Costs, height: int) -> Costs:
        """Of each row's slack, which is its entry times its `x`, or else is fixed at 0."""
        (rows, at, entries), terms = self, np.zeros((5, height))
        terms[0, rows] = costs.linear[at] / entries
        terms[1:3, rows] = costs.l1[at] / abs(entries), costs.l2[at] / entries**2
        terms[3:, rows] = np.sort([costs.lower[at] * entries, costs.upper[at] * entries], axis=0)
        linear, l1, l2, lower, upper = terms
        return Costs(linear, l1, l2, lower, upper, [], [], self._in_rows(costs.cones, height))

    def _in_rows(self, cones: Cones | None, height: int) -> Cones | None:
        """The cones of these slacks."""
        if not (cones and (own := cones.only(np.isin(cones.firsts, self.columns)))):
            return None
        rows, factors = np.zeros(len(cones.factors), np.int64), np.ones(height)
        rows[self.columns] = self.rows
        inside = np.isin(self.columns, own.members)
        factors[self.rows[inside]] = 1 / self.entries[inside]
        firsts, order = rows[own.firsts], np.argsort(rows[own.firsts])
        stops = firsts + own.stops - own.firsts
        return Cones(firsts[order], stops[order], own.apexes[order], factors)


def close_rows(
    singletons: Singletons, rhs: Vector, costs: Costs, cold: Vector, reached: Vector
) -> tuple[Vector, Vector]:
    """The origin from which `x` is counted, and its right-hand side. `reached` is `A·cold`."""
    rows, columns, entries = singletons
    costless = (costs.linear == 0) & (costs.l1 == 0) & (costs.l2 == 0)
    for span in costs.opaque:
        costless[span] = False
    if costs.cones:  # a head may move, and takes the apex along
        costless, costs = costless & (costs.cones.roles >= 0), costs.boxed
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
    if cones := costs.cones:
        cones = replace(cones, apexes=cones.apexes - origin[cones.firsts])
    return replace(costs, lower=costs.lower - origin, upper=costs.upper - origin, cones=cones)

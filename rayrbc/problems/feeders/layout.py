"""Where to draw the buses of a feeder, as in a single-line diagram."""

import numpy as np

from rayrbc.core.arrays import Indices
from rayrbc.problems.feeders.network import Feeder


def single_line_layout(feeder: Feeder) -> tuple[Indices, Indices]:
    """A column and a row for each bus, such that no two lines cross.

    A bus's column is its depth. The longest path runs straight on, and each lateral takes the
    first row that is free below it.
    """
    children, order = feeder.children(), feeder.depth_first()
    columns, rows, reach = np.zeros((3, len(feeder)), np.int64)
    for bus in order:
        columns[children[bus]] = columns[bus] + 1
    for bus in reversed(order):
        children[bus].sort(key=lambda child: -reach[child])
        reach[bus] = reach[children[bus][0]] if children[bus] else columns[bus]
    free = np.zeros(reach.max() + 2, np.int64)  # for each column, the first free row
    waiting = feeder.roots.tolist()[::-1]
    while waiting:
        bus = waiting.pop()
        span = slice(max(columns[bus] - 1, 0), reach[bus] + 1)
        row = free[span].max()
        free[span] = row + 1
        while True:
            rows[bus] = row
            waiting += children[bus][1:]
            if not children[bus]:
                break
            bus = children[bus][0]
    return columns, rows

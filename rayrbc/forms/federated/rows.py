"""Compiled passes over one client's samples, and sharing clients among threads.

`data` is a `SampleData`. Dense samples have no `columns`, and their rows follow each other.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rayrbc.core.arrays import Indices, Vector
from rayrbc.linalg.compiling import compiled, inlined


class SampleData(NamedTuple):
    starts: NDArray[Any]  # unsigned, like the columns, which spares tests for negative indices
    columns: NDArray[Any]
    values: Vector
    targets: Vector
    bounds: Indices  # the first row of each client
    l2: Vector
    logistic: bool


@inlined
def row_dot(starts: Any, columns: Any, values: Vector, row: int, x: Vector) -> float:
    total, first = 0.0, starts[row]
    if len(columns):
        for at in range(first, starts[row + 1]):
            total += values[at] * x[columns[at]]
    else:
        for j in range(len(x)):
            total += values[first + np.uint64(j)] * x[j]
    return total


@inlined
def add_row(starts: Any, columns: Any, values: Vector, row: int, weight: float, to: Vector) -> None:
    first = starts[row]
    if len(columns):
        for at in range(first, starts[row + 1]):
            to[columns[at]] += weight * values[at]
    else:
        for j in range(len(to)):
            to[j] += weight * values[first + np.uint64(j)]


@compiled
def gradient(data: Any, i: int, x: Vector, found: Vector, bends: Vector, valued: bool) -> float:
    """Fill in client `i`'s gradient and each sample's weight in its Hessian. Return its function.

    The last is left out unless it is `valued`, since logarithms are dear.
    """
    starts, columns, values, targets, bounds, l2, logistic = data
    share, value, ridge = 1 / len(bends), 0.0, 0.0
    for j in range(len(x)):
        found[j] = l2[j] * x[j]
        ridge += found[j] * x[j] / 2
    for sample in range(len(bends)):
        row = bounds[i] + sample
        prediction = row_dot(starts, columns, values, row, x)
        if logistic:
            margin = targets[row] * prediction
            odds = math.exp(-abs(margin))
            likelier = 1 / (1 + odds)
            slope = -targets[row] * (odds * likelier if margin > 0 else likelier)
            bends[sample] = share * odds * likelier * likelier
            if valued:
                value += math.log1p(odds) + max(-margin, 0.0)
        else:
            slope, bends[sample] = prediction - targets[row], share
            value += slope * slope / 2
        add_row(starts, columns, values, row, share * slope, found)
    return share * value + ridge


@compiled
def add_product(data: Any, i: int, bends: Vector, v: Vector, image: Vector) -> None:
    """Add the Hessian of client `i`'s loss, times `v`."""
    starts, columns, values, _, bounds, _, _ = data
    for sample in range(len(bends)):
        row = bounds[i] + sample
        weight = bends[sample] * row_dot(starts, columns, values, row, v)
        add_row(starts, columns, values, row, weight, image)


@compiled
def add_squares(data: Any, i: int, weights: Vector, sums: Vector) -> None:
    """Add the squared entries of client `i`'s samples, each sample with its weight."""
    starts, columns, values, _, bounds, _, _ = data
    for sample in range(len(weights)):
        first, stop = starts[bounds[i] + sample], starts[bounds[i] + sample + 1]
        for at in range(first, stop):
            sums[columns[at] if len(columns) else at - first] += weights[sample] * values[at] ** 2


@compiled
def room_for_bends(data: Any, i: int) -> Vector:
    return np.empty(data.bounds[i + 1] - data.bounds[i])


@compiled
def shared_out(work: Vector, parts: int) -> Indices:
    """The part that takes each client: the largest first, each to the part with the least."""
    owners, loads = np.zeros(len(work), np.int64), np.zeros(parts)
    for client in np.argsort(-work):
        owners[client] = loads.argmin()
        loads[owners[client]] += work[client]
    return owners

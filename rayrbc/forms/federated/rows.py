"""Compiled passes over one client's samples, and sharing clients among threads.

`data` is a `SampleData`. With several classes, `x` has a row of weights for each feature.
`bends` has a row for each sample: its loss's second derivative, or the chances of the classes.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rayrbc.core.arrays import Indices, Vector
from rayrbc.linalg.column_products import add_multiple, add_outer, column_dot, column_dots
from rayrbc.linalg.compiling import compiled
from rayrbc.linalg.storage import PackedColumns
from rayrbc.pieces.classes import (
    logistic_terms,
    multinomial_diagonal,
    multinomial_product,
    multinomial_terms,
)


class SampleData(NamedTuple):
    samples: PackedColumns  # each is a column
    targets: Vector
    bounds: Indices  # the first sample of each client
    l2: Vector
    beaten: NDArray[np.bool_]  # the `margins` that count as infinite; no rows if there are none
    classifies: bool
    outputs: int


@compiled
def gradient(data: Any, i: int, x: Vector, found: Vector, bends: Vector, valued: bool) -> float:
    """Fill in client `i`'s gradient and its `bends`. Return its function.

    The last is left out unless it is `valued`, since logarithms are dear.
    """
    ridge = 0.0
    for j in range(len(x)):
        found[j] = data.l2[j] * x[j]
        ridge += found[j] * x[j] / 2
    if data.outputs > 1:
        return ridge + float(_add_class_slopes(data, i, x, found, bends, valued))
    samples, targets, bounds, _, beaten, classifies, _ = data
    share, total = 1 / len(bends), 0.0
    for sample in range(len(bends)):
        at = bounds[i] + sample
        prediction = column_dot(samples, at, x)
        if not classifies:
            slope, bend = prediction - targets[at], 1.0
            value = slope * slope / 2
        elif len(beaten) and beaten[at, 0]:
            value = slope = bend = 0.0
        else:
            value, slope, bend = logistic_terms(prediction, targets[at], valued)
        total, bends[sample, 0] = total + value, share * bend
        add_multiple(samples, at, share * slope, found)
    return share * total + ridge


@compiled
def _add_class_slopes(
    data: Any, i: int, x: Vector, found: Vector, bends: Vector, valued: bool
) -> float:
    samples, targets, bounds, _, beaten, _, classes = data
    share, total, scores, slopes = 1 / len(bends), 0.0, np.empty(classes), np.empty(classes)
    for sample in range(len(bends)):
        at = bounds[i] + sample
        label = int(targets[at])
        column_dots(samples, at, x, scores)
        for rival in range(classes - 1 if len(beaten) else 0):
            if beaten[at, rival]:
                scores[(label + 1 + rival) % classes] = -np.inf
        total += multinomial_terms(scores, label, slopes, valued)
        for k in range(classes):
            bends[sample, k], slopes[k] = scores[k], share * slopes[k]
        add_outer(samples, at, slopes, found, False)
    return share * total


@compiled
def add_product(data: Any, i: int, bends: Vector, v: Vector, image: Vector) -> None:
    """Add the Hessian of client `i`'s loss, times `v`."""
    samples, first = data.samples, data.bounds[i]
    if data.outputs == 1:
        for sample in range(len(bends)):
            weight = bends[sample, 0] * column_dot(samples, first + sample, v)
            add_multiple(samples, first + sample, weight, image)
        return
    share, change = 1 / len(bends), np.empty(data.outputs)
    for sample in range(len(bends)):
        column_dots(samples, first + sample, v, change)
        multinomial_product(bends[sample], change)
        for k in range(len(change)):
            change[k] *= share
        add_outer(samples, first + sample, change, image, False)


@compiled
def add_diagonal(data: Any, i: int, bends: Vector, sums: Vector) -> None:
    """Add the diagonal of that Hessian."""
    samples, first, weights = data.samples, data.bounds[i], np.empty(data.outputs)
    for sample in range(len(bends)):
        weights[0] = bends[sample, 0]
        if len(weights) > 1:
            multinomial_diagonal(bends[sample], weights)
            for k in range(len(weights)):
                weights[k] /= len(bends)
        add_outer(samples, first + sample, weights, sums, True)


@compiled
def room_for_bends(data: Any, i: int) -> Vector:
    return np.empty((data.bounds[i + 1] - data.bounds[i], data.outputs))


@compiled
def shared_out(work: Vector, parts: int) -> Indices:
    """The part that takes each client: the largest first, each to the part with the least."""
    owners, loads = np.zeros(len(work), np.int64), np.zeros(parts)
    for client in np.argsort(-work):
        owners[client] = loads.argmin()
        loads[owners[client]] += work[client]
    return owners

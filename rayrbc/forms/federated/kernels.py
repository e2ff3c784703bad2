"""The compiled form of linear clients: many of them a call, each on one thread.

`owners` says which of the `parts` takes each of the `active` clients. No client's numbers depend
on that. A `SampleData` comes as `samples` and the `rest`, since threads take no nested tuple.
With several classes, `x` has a row of weights for each feature. `bends` has a row for each sample:
its loss's second derivative, or the chances of the classes.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import prange

from rayrbc.core.arrays import Indices, Vector
from rayrbc.forms.federated.resolvents import (
    CG_STEPS,
    FORCING,
    HALVINGS,
    NEAR_ROUNDING,
    NEWTON_STEPS,
    ROUNDING,
)
from rayrbc.linalg.column_products import add_multiple, add_outer, column_dot, column_dots
from rayrbc.linalg.compiling import compiled, threaded
from rayrbc.linalg.storage import PackedColumns
from rayrbc.pieces.classes import (
    logistic_terms,
    multinomial_diagonal,
    multinomial_product,
    multinomial_terms,
)

GRADIENT, WITH_LOSS, CURVATURE = range(3)  # what `derivatives` may find


class SampleData(NamedTuple):
    samples: PackedColumns  # each is a column
    targets: Vector
    bounds: Indices  # the first sample of each client
    l2: Vector
    classifies: bool
    outputs: int


@threaded
def derivatives(
    parts: int,
    owners: Indices,
    samples: PackedColumns,
    rest: Any,
    active: Indices,
    points: Vector,
    wanted: int,
    found: Vector,
    losses: Vector,
) -> None:
    """At each client's point: its gradient, or the diagonal of its Hessian."""
    for part in prange(parts):
        for at in range(len(active)):
            if owners[at] == part:
                losses[at] = _derivative(samples, rest, active[at], points[at], wanted, found[at])


@threaded
def resolvents(
    parts: int,
    owners: Indices,
    samples: PackedColumns,
    rest: Any,
    active: Indices,
    points: Vector,
    steps: Vector,
    centre: Vector,
    z: Vector,
    accuracy: float,
    readings: Vector,
) -> None:
    """Improve the guesses `z` in place, and note how often each client has read its samples."""
    for part in prange(parts):
        for at in range(len(active)):
            if owners[at] == part:
                readings[at] = _newton(
                    samples, rest, active[at], points[at], steps[at], centre, z[at], accuracy
                )


@compiled
def _derivative(
    samples: PackedColumns, rest: Any, i: int, x: Vector, wanted: int, found: Vector
) -> float:
    data = SampleData(samples, *rest)
    own, bends = np.empty(len(x)), _room_for_bends(data, i)
    loss: float = _gradient(data, i, x, own, bends, wanted == WITH_LOSS)
    if wanted == CURVATURE:
        for j in range(len(x)):
            own[j] = data.l2[j]
        _add_diagonal(data, i, bends, own)
    for j in range(len(x)):
        found[j] = own[j]
    return loss


@compiled
def _newton(
    samples: PackedColumns,
    rest: Any,
    i: int,
    point: Vector,
    steps: Vector,
    centre: Vector,
    z: Vector,
    accuracy: float,
) -> int:
    """`ActiveClients.resolve` for one client, improving `z` in place. Returns its readings."""
    data = SampleData(samples, *rest)
    metric, bends = 1 / steps, _room_for_bends(data, i)
    defect, trial = np.empty_like(z), z.copy()
    size = _norm(point, metric) + _norm(z, metric)
    error = lowest = _defect(data, i, z, point, steps, defect, bends)
    readings = 1
    for _ in range(NEWTON_STEPS):
        target = max(accuracy * _norm(z - centre, metric), ROUNDING * size)
        if not error > target:
            break
        direction, products = _conjugate_gradients(
            data, i, bends, steps, defect, max(target / 2, FORCING * error)
        )
        readings += products
        for halvings in range(HALVINGS):
            readings += 1
            length = 0.5**halvings
            for j in range(len(z)):
                trial[j] = z[j] - length * direction[j]
            error = _defect(data, i, trial, point, steps, defect, bends)
            if error <= (1 - length / 2) * lowest:
                break
            if lowest <= NEAR_ROUNDING * size or halvings == HALVINGS - 1:
                return readings
            if _dot(defect, direction) >= 0:  # still downhill
                break
        for j in range(len(z)):
            z[j] = trial[j]
        lowest = min(lowest, error)
    return readings


@compiled
def _conjugate_gradients(
    data: Any, i: int, bends: Vector, steps: Vector, residual: Vector, target: float
) -> tuple[Vector, int]:
    """Solve `(Hessian + 1/steps)·d = residual`, preconditioned by `steps`. Uses up `residual`."""
    solution, search, product = np.zeros_like(steps), steps * residual, np.empty_like(steps)
    diagonal, square = data.l2 + 1 / steps, _dot(residual, search)
    products = 0
    while products < CG_STEPS:
        products += 1
        for j in range(len(steps)):
            product[j] = diagonal[j] * search[j]
        _add_product(data, i, bends, search, product)
        length = square / _dot(search, product)
        for j in range(len(steps)):
            solution[j] += length * search[j]
            residual[j] -= length * product[j]
        before, square = square, _norm(residual, steps) ** 2
        if not square > target**2:
            break
        for j in range(len(steps)):
            search[j] = steps[j] * residual[j] + square / before * search[j]
    return solution, products


@compiled
def _defect(
    data: Any, i: int, z: Vector, point: Vector, steps: Vector, defect: Vector, bends: Vector
) -> float:
    _gradient(data, i, z, defect, bends, False)
    for j in range(len(z)):
        defect[j] += (z[j] - point[j]) / steps[j]
    return _norm(defect, steps)


@compiled
def _dot(x: Vector, y: Vector) -> float:
    total = 0.0
    for j in range(len(x)):
        total += x[j] * y[j]
    return total


@compiled
def _norm(x: Vector, metric: Vector) -> float:
    total = 0.0
    for j in range(len(x)):
        total += metric[j] * x[j] * x[j]
    return math.sqrt(total)


@compiled
def _gradient(data: Any, i: int, x: Vector, found: Vector, bends: Vector, valued: bool) -> float:
    """Fill in client `i`'s gradient and its `bends`. Return its loss if that is to be `valued`."""
    for j in range(len(x)):
        found[j] = data.l2[j] * x[j]
    if data.outputs > 1:
        return float(_add_class_slopes(data, i, x, found, bends, valued))
    samples, targets, bounds, _, classifies, _ = data
    share, total = 1 / len(bends), 0.0
    for sample in range(len(bends)):
        at = bounds[i] + sample
        prediction = column_dot(samples, at, x)
        if not classifies:
            slope, bend = prediction - targets[at], 1.0
            value = slope * slope / 2
        else:
            value, slope, bend = logistic_terms(prediction, targets[at], valued)
        total, bends[sample, 0] = total + value, share * bend
        add_multiple(samples, at, share * slope, found)
    return share * total


@compiled
def _add_class_slopes(
    data: Any, i: int, x: Vector, found: Vector, bends: Vector, valued: bool
) -> float:
    samples, targets, bounds, _, _, classes = data
    share, total, scores, slopes = 1 / len(bends), 0.0, np.empty(classes), np.empty(classes)
    for sample in range(len(bends)):
        at = bounds[i] + sample
        label = int(targets[at])
        column_dots(samples, at, x, scores)
        total += multinomial_terms(scores, label, slopes, valued)
        for k in range(classes):
            bends[sample, k], slopes[k] = scores[k], share * slopes[k]
        add_outer(samples, at, slopes, found, False)
    return share * total


@compiled
def _add_product(data: Any, i: int, bends: Vector, v: Vector, product: Vector) -> None:
    """Add the Hessian of client `i`'s loss, times `v`."""
    samples, first = data.samples, data.bounds[i]
    if data.outputs == 1:
        for sample in range(len(bends)):
            weight = bends[sample, 0] * column_dot(samples, first + sample, v)
            add_multiple(samples, first + sample, weight, product)
        return
    share, change = 1 / len(bends), np.empty(data.outputs)
    for sample in range(len(bends)):
        column_dots(samples, first + sample, v, change)
        multinomial_product(bends[sample], change)
        for k in range(len(change)):
            change[k] *= share
        add_outer(samples, first + sample, change, product, False)


@compiled
def _add_diagonal(data: Any, i: int, bends: Vector, sums: Vector) -> None:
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
def _room_for_bends(data: Any, i: int) -> Vector:
    return np.empty((data.bounds[i + 1] - data.bounds[i], data.outputs))


def shared_out(work: Vector, parts: int) -> Indices:
    """The part that takes each client: the largest first, each to the part with the least."""
    return np.asarray(_shared_in_order(np.argsort(-work), work, parts))


@compiled
def _shared_in_order(order: Indices, work: Vector, parts: int) -> Indices:
    owners, loads = np.empty(len(work), np.int64), np.zeros(parts)
    for client in order:
        least = 0
        for part in range(1, parts):
            least = part if loads[part] < loads[least] else least
        owners[client] = least
        loads[least] += work[client]
    return owners

"""The compiled path: many clients a call, each of them on one thread.

`owners` says which of the `parts` takes each of the `active` clients. No client's numbers depend
on that. A `SampleData` comes as `samples` and the `rest`, since threads take no nested tuple.
"""

from typing import Any

import numpy as np
from numba import prange

from rayrbc.core.arrays import Indices, Vector
from rayrbc.forms.federated.compiled_newton import newton
from rayrbc.forms.federated.rows import (
    SampleData,
    add_diagonal,
    add_product,
    gradient,
    room_for_bends,
)
from rayrbc.linalg.column_products import add_outer
from rayrbc.linalg.compiling import compiled, threaded
from rayrbc.linalg.storage import PackedColumns

GRADIENT, WITH_VALUE, CURVATURE, PRODUCT = range(4)  # what `surveys` may find


@threaded
def surveys(
    parts: int,
    owners: Indices,
    samples: PackedColumns,
    rest: Any,
    active: Indices,
    points: Vector,
    wanted: int,
    v: Vector,
    found: Vector,
    values: Vector,
) -> None:
    """At each client's point: its gradient, its Hessian's diagonal, or its Hessian times `v`."""
    for part in prange(parts):
        for row in range(len(active)):
            if owners[row] == part:
                values[row] = _survey(
                    samples, rest, active[row], points[row], wanted, v, found[row]
                )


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
    guesses: Vector,
    accuracy: float,
) -> None:
    """Improve the `guesses` in place."""
    for part in prange(parts):
        for row in range(len(active)):
            if owners[row] == part:
                newton(
                    samples,
                    rest,
                    active[row],
                    points[row],
                    steps[row],
                    centre,
                    guesses[row],
                    accuracy,
                )


@compiled
def moments(data: Any) -> tuple[Vector, Vector]:
    """Each client's means and mean squares, of its columns and last of its targets."""
    samples, targets, bounds, l2, _, _, outputs = data
    means, squares = np.zeros((2, len(bounds) - 1, len(l2) // outputs + 1))
    share = np.empty(1)
    for i in range(len(bounds) - 1):
        share[0], sums, square_sums = 1 / (bounds[i + 1] - bounds[i]), means[i], squares[i]
        for at in range(bounds[i], bounds[i + 1]):
            add_outer(samples, at, share, sums, False)
            add_outer(samples, at, share, square_sums, True)
            sums[-1] += share[0] * targets[at]
            square_sums[-1] += share[0] * targets[at] ** 2
    return means, squares


@compiled
def _survey(
    samples: PackedColumns, rest: Any, i: int, x: Vector, wanted: int, v: Vector, found: Vector
) -> float:
    data = SampleData(samples, *rest)
    own, bends = np.empty(len(x)), room_for_bends(data, i)
    value: float = gradient(data, i, x, own, bends, wanted == WITH_VALUE)
    if wanted >= CURVATURE:
        for j in range(len(x)):
            own[j] = data.l2[j] * v[j] if wanted == PRODUCT else data.l2[j]
    if wanted == CURVATURE:
        add_diagonal(data, i, bends, own)
    elif wanted == PRODUCT:
        add_product(data, i, bends, v, own)
    for j in range(len(x)):
        found[j] = own[j]
    return value

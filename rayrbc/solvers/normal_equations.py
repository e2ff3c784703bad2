"""Conjugate gradients on the Hessian of a linear model, which is known by its products."""

import math
from typing import Any

from rayrbc.core.arrays import Array
from rayrbc.linalg.data_matrix import DataMatrix
from rayrbc.linalg.fetching import on_host
from rayrbc.linalg.fused import dot
from rayrbc.solvers.conjugate_gradients import Minimum, conjugate_gradients


def conjugate_step(
    matrix: DataMatrix,
    curvatures: Any,
    bends: Array,
    downhill: Array,
    units: Array,
    enough: float,
    most_steps: int,
    most_gain: float = math.inf,
) -> Minimum:
    """Solve `(AᵀWA + diag(bends))·step = downhill`, on the coordinates that have `units`.

    It is finished when the squared residual, in those units, is at most `enough`.
    """
    products, put = matrix.without_copies, matrix.device.put
    scales, bends, residual = put(units), put(bends), put(units * downhill)

    def hessian_times(scaled: Array) -> Array:
        move = scales * scaled
        return scales * (products.T @ (curvatures * (products @ move)) + bends * move)

    found = conjugate_gradients(
        hessian_times, residual, lambda r: dot(r, r) <= enough, most_steps, most_gain=most_gain
    )
    return found._replace(step=units * on_host(found.step))

"""Noticing that a loss can fall for ever."""

from typing import Any

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.forms.composite.active_set import can_factorise
from rayrbc.linalg.fetching import count_of, on_host
from rayrbc.linalg.sharded import each
from rayrbc.linalg.submatrix import Submatrix
from rayrbc.pieces.regulariser import Regulariser
from rayrbc.solvers.conjugate_gradients import conjugate_gradients
from rayrbc.solvers.least_squares import (
    Coordinates,
    Step,
    WeightedRows,
    inverse_roots,
    times,
    transposed_times,
)
from rayrbc.solvers.linear_model import Fit, LinearModel

SURE = 8.0  # a margin at which a sample may be among the separated
SETTLED = 1e-13  # the residual of conjugate gradients, relative


def no_minimiser(model: LinearModel) -> str:
    return (
        f"{model.loss_type.cause}, so there is no minimiser: the loss falls for ever as the "
        "weights grow, and their size here is arbitrary. Set l1 or l2 above 0."
    )


def _unbounded(penalty: Regulariser, x: Vector) -> Any:
    """The coordinates that could go on growing at no cost."""
    l1, l2, lower, upper = penalty.terms
    endless = np.where(x > 0, upper == np.inf, lower == -np.inf)
    return endless & (x != 0) & (l1 == 0) & (l2 == 0)


def separates_all(fit: Fit) -> bool:
    """Whether the part of `x` that could grow at no cost raises every margin."""
    return not count_of(~(_rises(fit) > 0) & fit.model.loss.saturates)


def _rises(fit: Fit) -> Any:
    model = fit.model
    return model.loss.margins(model.matrix @ (fit.x * each(_unbounded, model.penalty, fit.x)))


def separates_some(fit: Fit) -> bool:
    """Whether some of that part raises margins, and lowers none."""
    model = fit.model
    if not count_of(~(unsure := (model.loss.margins(fit.z) < SURE) | ~model.loss.saturates)):
        return False
    columns = Submatrix(model.matrix, each(_unbounded, model.penalty, fit.x))
    if not (columns.count and can_factorise(columns, model.classes)):
        return False
    if columns.count == 1 and count_of(unsure & (_rises(fit) != 0)):  # as an intercept does
        return False
    unsure, loss = on_host(unsure), on_host(model.loss)
    x, coarseness = columns.take(fit.x, model.penalty.coarseness)
    rows, coordinates = loss.margins(columns.rows), Coordinates(x, 0 * x, 0 * x, coarseness)
    # Take out what moves the other samples.
    step = _by_products(rows, 1.0 * unsure, x) if model.is_private else None
    step = step or WeightedRows(rows, 1.0 * unsure).step(times(rows, x) * unsure, coordinates)
    if not step:
        return False
    rises = times(rows, x + step.direction)
    blur = 1e-9 * times(abs(rows), np.abs(x) + np.abs(step.direction))
    return bool(np.all(rises >= -blur) and np.any(rises > np.maximum(1e3 * blur, 1.0)))


def _by_products(rows: Any, weights: Any, x: Vector) -> Step | None:
    """The shortest step that takes `x` to where the weighted rows vanish, if it settles soon."""
    units = inverse_roots(transposed_times(rows * rows, weights))

    def product(scaled: Vector) -> Vector:
        return units * transposed_times(rows, weights * times(rows, units * scaled))

    downhill = -units * transposed_times(rows, weights * times(rows, x))
    enough = SETTLED**2 * (downhill @ downhill)
    found = conjugate_gradients(product, downhill, lambda r: r @ r <= enough, len(x))
    return Step(units * found.step, found.gain) if found.finished else None

"""Noticing that a loss can fall for ever."""

from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, Vector, namespace
from rayrbc.forms.composite.active_set import can_factorise
from rayrbc.linalg.fetching import count_of, on_host
from rayrbc.linalg.sharded import each, whole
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
    model = fit.model
    margins = model.loss.margins(model.matrix @ (fit.x * each(_unbounded, model.penalty, fit.x)))
    return not count_of(~(margins > 0) & model.loss.saturates)


def separates_some(fit: Fit) -> bool:
    """Whether some of that part raises margins, and lowers none."""
    model = fit.model
    if not count_of(~(unsure := (model.loss.margins(fit.z) < SURE) | ~model.loss.saturates)):
        return False
    columns = Submatrix(model.matrix, each(_unbounded, model.penalty, fit.x))
    if not (columns.count and can_factorise(columns, model.classes)):
        return False
    if _is_pinned(columns, unsure, model.classes):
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


def _is_pinned(columns: Submatrix, unsure: Any, classes: int) -> bool:
    """Whether they are of one feature, as an intercept's are, which a wholly unsure sample has."""
    if len(np.unique(np.flatnonzero(whole(columns.chosen)) // classes)) > 1:
        return False
    entries = columns.matrix @ (1.0 * columns.chosen)
    return bool(count_of(each(_is_unsure_and_reached, unsure, entries, classes)))


def _is_unsure_and_reached(unsure: Any, entries: Array, classes: int) -> Any:
    ones = namespace(entries).ones(classes)
    sure, reached = (rows.reshape(-1, classes) @ ones for rows in (1.0 * ~unsure, abs(entries)))
    return (sure == 0) & (reached > 0)


def _by_products(rows: Any, weights: Any, x: Vector) -> Step | None:
    """The shortest step that takes `x` to where the weighted rows vanish, if it settles soon."""
    units = inverse_roots(transposed_times(rows * rows, weights))

    def product(scaled: Vector) -> Vector:
        return units * transposed_times(rows, weights * times(rows, units * scaled))

    downhill = -units * transposed_times(rows, weights * times(rows, x))
    enough = SETTLED**2 * (downhill @ downhill)
    found = conjugate_gradients(product, downhill, lambda r: r @ r <= enough, len(x))
    return Step(units * found.step, found.gain) if found.finished else None

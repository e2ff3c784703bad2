"""Row and column scales that even out a matrix, found from products alone."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, Vector, namespace
from rayrbc.linalg.comparisons import either
from rayrbc.linalg.fused import dot, fused
from rayrbc.linalg.slabs import ColumnSlabs, Entrywise, Scales, logarithms, pattern
from rayrbc.solvers.conjugate_gradients import ratio
from rayrbc.solvers.curtis_reid import curtis_reid, sharing

GEOMETRIC_SWEEPS = 20
NORM_SWEEPS = 2  # more of them starve the rows that hold a slack variable
PEAK_SWEEPS = 4
STRAY, EVEN = 1e-7, 1e-2  # of the largest entries
TINY = 1e-12  # in the user's units
AT_REST = 0.003  # of a usual move, so that what has rested can still get going


def even_sums(sizes: Any, rows: Array, columns: Array) -> tuple[Array, Array]:
    """A sweep of Pock and Chambolle's scaling of `|A|`. It leaves a spectral norm of at most 1."""
    of_rows, of_columns = rows * (sizes @ columns), columns * (sizes.T @ rows)
    return rows / _root(of_rows), columns / _root(of_columns)


def following_moves(scales: Array, first: Array, moves: Array) -> Array:
    """Scales that have gone half way, in logarithms, to the sizes of an iterate's last moves.

    From any positive scales, `even_sums` gives safe steps. They are best if the scales are the
    distances that are yet to go, and the last moves are a guess at those. So a column that rests
    at its bound, or a row that does not bind, soon stops shortening the steps of the others.
    """
    sizes = abs(moves) / first
    # One over a usual move, whatever share is at rest.
    return _followed(scales, first, sizes, ratio(namespace(sizes).sum(sizes), dot(sizes, sizes)))


@fused
def _followed(scales: Array, first: Array, sizes: Array, per_move: Array) -> Array:
    new = namespace(scales).sqrt(scales * first * (sizes * per_move + AT_REST))
    return either(per_move > 0, new, scales)


def even_by_sweeps(
    entrywise: Callable[[Entrywise], Any], ones: Array, sweeps: int
) -> tuple[Array, Array]:
    """Scales for a square system. `entrywise(f)` is its matrix with `f` of its entries.

    Geometric means forget the units quickly; sums then undo the pull of stray tiny entries.
    Both sides move at once, so that a symmetric pattern gets equal scales. The sweeps are few on
    purpose: in the limit they would grade a convection's scales exponentially along the flow.
    """
    xp, logs = namespace(ones), entrywise(logarithms)
    totals = logs @ ones, logs.T @ ones
    del logs
    marks = entrywise(pattern)
    across, rows, columns = marks.T, ones * 0.0, ones * 0.0
    counts = xp.maximum(marks @ ones, ones), xp.maximum(across @ ones, ones)
    for _ in range(GEOMETRIC_SWEEPS):
        rows, columns = (
            (rows - (totals[0] + marks @ columns) / counts[0]) / 2,
            (columns - (totals[1] + across @ rows) / counts[1]) / 2,
        )
    rows, columns, sizes = xp.exp(rows), xp.exp(columns), entrywise(np.abs)
    for _ in range(sweeps):
        rows, columns = even_sums(sizes, rows, columns)
    return rows, columns


def equilibrate(matrix: ColumnSlabs, joined: list[slice], anchors: Vector) -> Scales:
    """Scales for a program, in which rows and columns have about unit norm.

    They do not depend on the user's units. The columns in each slice of `joined` share one.
    `anchors` are the scales that other data suggest for the columns, up to one factor, or else 0.
    """
    shared = sharing(joined, matrix.shape[1])
    undo_units = partial(curtis_reid, matrix, anchors, shared)
    rows, columns = undo_units(None)
    evenness = _evenness(matrix, rows, columns)
    if evenness <= EVEN and (floor := _above_the_tiny(matrix)):
        rows, columns = undo_units(floor)
        evenness = _evenness(matrix, rows, columns)
    if evenness <= STRAY:  # such as rounding errors where zeros were meant
        for _ in range(PEAK_SWEEPS):  # Ruiz's
            of_rows, of_columns, _ = matrix.peaks(rows, columns)
            rows, columns = rows / _usual_root(of_rows), columns / _usual_root(of_columns)
        columns = undo_units((rows / STRAY, columns))[1]
    squares = matrix.mapped(np.square)
    for _ in range(NORM_SWEEPS):
        rows = 1 / _usual_root(squares.times(columns**2))
        norms = squares.transposed_times(rows**2)
        columns = 1 / _usual_root(shared(norms) if shared else norms)
    return rows, columns


def _above_the_tiny(matrix: ColumnSlabs) -> Scales | None:
    """Entries that are tiny, also for their row, would distort the scales. None if none is tiny."""
    rows, columns = map(np.ones, matrix.shape)
    if matrix.peaks(rows, columns)[2] > TINY:
        return None
    is_shared = matrix.mapped(pattern).sums()[1] > 1  # a slack says nothing about its row's size
    largest = matrix.peaks(rows, columns * is_shared)[0]
    return 1 / np.clip(STRAY * largest, 1e-100, TINY), columns


def _evenness(matrix: ColumnSlabs, rows: Vector, columns: Vector) -> float:
    """The least of the scaled entries over the largest."""
    largest, _, least = matrix.peaks(rows, columns)
    return float(least / largest.max()) if largest.any() else 1.0


def _root(sums: Array) -> Array:
    """An empty row or column keeps its scale."""
    xp = namespace(sums)
    return xp.sqrt(xp.where(sums > 0, sums, 1.0))


def _usual_root(sums: Vector) -> Vector:
    """An empty row or column gets a typical scale."""
    if (used := sums > 0).all():
        return np.sqrt(sums)
    return np.sqrt(np.where(used, sums, np.median(sums[used]) if used.any() else 1.0))

"""Row and column scales that even out a matrix, found from products alone."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from rayrbc.core.arrays import Array, Vector, namespace
from rayrbc.linalg.comparisons import either
from rayrbc.linalg.fused import dot, fused, numbers
from rayrbc.linalg.layout import largest_entry
from rayrbc.linalg.slabs import ColumnSlabs, Entrywise, Scales, logarithms, pattern
from rayrbc.solvers.conjugate_gradients import conjugate_gradients, ratio

Sharing: TypeAlias = Callable[[Vector], Vector] | None
GEOMETRIC_SWEEPS = 20
LOGARITHM_STEPS, LOGARITHM_ACCURACY = 200, 1e-7  # of conjugate gradients
WIDEST_SHIFT = 50.0  # of a scale's logarithm, beyond what the sizes of the entries explain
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


def equilibrate(matrix: ColumnSlabs, joined: list[slice]) -> Scales:
    """Scales for a program, in which rows and columns have about unit norm.

    They do not depend on the user's units. The columns in each slice of `joined` share one.
    """
    shared = _sharing(joined, matrix.shape[1])
    rows, columns = _undo_units(matrix, shared)
    evenness = _evenness(matrix, rows, columns)
    if evenness <= EVEN and (scales := _undo_units_without_tiny(matrix, shared)):
        (rows, columns), evenness = scales, _evenness(matrix, *scales)
    if evenness <= STRAY:  # such as rounding errors where zeros were meant
        for _ in range(PEAK_SWEEPS):  # Ruiz's
            of_rows, of_columns, _ = matrix.peaks(rows, columns)
            rows, columns = rows / _usual_root(of_rows), columns / _usual_root(of_columns)
        columns = _undo_units(matrix, shared, floor=(rows / STRAY, columns))[1]
    squares = matrix.mapped(np.square)
    for _ in range(NORM_SWEEPS):
        rows = 1 / _usual_root(squares.times(columns**2))
        norms = squares.transposed_times(rows**2)
        columns = 1 / _usual_root(shared(norms) if shared else norms)
    return rows, columns


def _sharing(joined: list[slice], width: int) -> Sharing:
    """What puts, in each of these slices of a vector on the host, its mean there."""
    if not joined:
        return None
    begins = np.ones(width, bool)
    for span in joined:
        begins[span.start + 1 : span.stop] = False
    groups = np.cumsum(begins) - 1
    sizes = np.bincount(groups)
    return lambda values: (np.bincount(groups, values) / sizes)[groups]


def _undo_units(matrix: ColumnSlabs, shared: Sharing, floor: Scales | None = None) -> Scales:
    """Curtis and Reid's scaling: bring the logarithms of the nonzeros as near to 0 as can be.

    Its result does not depend on the units of the rows and columns, which sweeps over the norms
    of a sparse matrix would take very long to forget. Entries below the `floor` do not count.
    """

    def joint(values: Array) -> Array:
        return matrix.put(shared(matrix.get(values))) if shared else values

    ones = matrix.device.put(np.ones(matrix.height)), matrix.put(np.ones(matrix.shape[1]))
    logs = matrix.mapped(logarithms, floor).sharded
    totals = logs @ ones[1], logs.T @ ones[0]
    del logs
    marks = matrix.mapped(pattern, floor).sharded
    counts = [either(n > 0, n, 1.0) for n in (marks @ ones[1], joint(marks.T @ ones[0]))]
    squares = numbers(*(dot(own, own / n) for own, n in zip(totals, counts, strict=True)))
    enough = LOGARITHM_ACCURACY**2 * max(sum(squares), 1.0)

    def columns_for(rows: Array) -> Array:
        return -joint(totals[1] + marks.T @ rows) / counts[1]

    # The columns are eliminated. From this start, both sides take half of each group's size.
    start, steps = totals[0] / counts[0] / -2, LOGARITHM_STEPS
    while True:
        shifts = conjugate_gradients(
            lambda shift: counts[0] * shift - marks @ (joint(marks.T @ shift) / counts[1]),
            totals[0] / -2 - marks @ columns_for(start),
            lambda residual: dot(residual, residual / counts[0]) <= enough,
            steps,
            lambda residual: residual / counts[0],
        ).step
        # Along a chain of rows the scales grow with every step, and would overflow.
        if not largest_entry(shifts) > WIDEST_SHIFT + 4 * largest_entry(start):
            break
        steps //= 4
    rows = start + shifts
    return np.exp(matrix.get(rows)), np.exp(matrix.get(columns_for(rows)))


def _undo_units_without_tiny(matrix: ColumnSlabs, shared: Sharing) -> Scales | None:
    """Entries that are tiny, also for their row, would distort the scales. None if none is tiny."""
    rows, columns = map(np.ones, matrix.shape)
    if matrix.peaks(rows, columns)[2] > TINY:
        return None
    is_shared = matrix.mapped(pattern).sums()[1] > 1  # a slack says nothing about its row's size
    largest = matrix.peaks(rows, columns * is_shared)[0]
    floor = 1 / np.clip(STRAY * largest, 1e-100, TINY), columns
    return _undo_units(matrix, shared, floor)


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

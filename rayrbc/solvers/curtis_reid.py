"""Curtis and Reid's scaling: bring the logarithms of a matrix's nonzeros as near to 0 as can be.

Its result does not depend on the units of the rows and columns, which sweeps over the norms of a
sparse matrix would take very long to forget. But along a chain of rows, such as the periods of a
control problem, it grows by the same factor at each link. No rule that sees only the matrix can
tell that from a change of units, so other data have to anchor the columns' scales there.
"""

from collections import deque
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from rayrbc.core.arrays import Array, Vector, namespace
from rayrbc.linalg.comparisons import either
from rayrbc.linalg.fused import dot, numbers
from rayrbc.linalg.slabs import ColumnSlabs, Scales, logarithms, pattern
from rayrbc.solvers.conjugate_gradients import ConjugateGradients

Sharing: TypeAlias = Callable[[Vector], Vector] | None
LOOKS, STEPS_A_LOOK, ACCURACY = 40, 5, 1e-7  # of conjugate gradients
LEEWAY, WIDEST_LEEWAY = 3.0, 50.0  # of a scale's logarithm, around anchors and the user's units
SMOOTH = 10.0  # times the squared change of the entries' logarithms: that of scales which drift
FEW = 0.05  # of the columns


def curtis_reid(
    matrix: ColumnSlabs, anchors: Vector, shared: Sharing, floor: Scales | None
) -> Scales:
    """The anchors count only if the scales drift without them. Entries below `floor` never do."""
    weights, leeway = (anchors > 0).astype(float), LEEWAY
    targets = np.log(anchors + (1 - weights))
    if weights.mean() < FEW:
        weights, targets, leeway = np.ones(len(anchors)), 0 * targets, WIDEST_LEEWAY
    targets -= weights * (targets.sum() / weights.sum())
    fit = _Logarithms(matrix, shared, floor)
    fit.anchor(weights, targets)
    start = fit.totals[0] / fit.counts[0] / -2
    shifts = deque(fit.shifts_from(start), maxlen=1)[0][0]
    anchored = start + shifts, fit.columns_for(start + shifts)

    fit.anchor(0 * weights, 0 * targets)
    start, xp = anchored[0], namespace(start)
    for shifts, change in fit.shifts_from(start):
        weighted = fit.counts[0] * shifts
        figures = xp.max(abs(shifts)), dot(weighted, shifts), dot(weighted, start), change
        widest, moved, outwards, changed = numbers(*figures)
        # Anchors may drift too, as discounted costs do. The scales then leave them for even ones.
        if widest > leeway and moved > SMOOTH * changed and moved + 2 * outwards > 0:
            rows, columns = anchored
            break
    else:
        rows, columns = start + shifts, fit.columns_for(start + shifts)
    return np.exp(matrix.get(rows)), np.exp(matrix.get(columns))


def sharing(joined: list[slice], width: int) -> Sharing:
    """What puts, in each of these slices of a vector on the host, its mean there."""
    if not joined:
        return None
    begins = np.ones(width, bool)
    for span in joined:
        begins[span.start + 1 : span.stop] = False
    groups = np.cumsum(begins) - 1
    sizes = np.bincount(groups)
    return lambda values: (np.bincount(groups, values) / sizes)[groups]


class _Logarithms:
    """Least squares for the logarithms of the rows' scales, with the columns' eliminated."""

    def __init__(self, matrix: ColumnSlabs, shared: Sharing, floor: Scales | None) -> None:
        self.matrix, self.shared = matrix, shared
        ones = matrix.device.put(np.ones(matrix.height)), matrix.put(np.ones(matrix.shape[1]))
        logs = matrix.mapped(logarithms, floor).sharded
        self.totals = logs @ ones[1], logs.T @ ones[0]
        del logs
        self.marks = matrix.mapped(pattern, floor).sharded
        self.across = self.marks.T
        self.counts = _positive(self.marks @ ones[1]), self.across @ ones[0]
        pairs = zip(self.totals, self.counts, strict=True)
        squares = numbers(*(dot(own, own / _positive(n)) for own, n in pairs))
        self.enough = ACCURACY**2 * max(sum(squares), 1.0)

    def anchor(self, weights: Vector, targets: Vector) -> None:
        """Each target counts as so many more entries of its column."""
        self.pulls = self.matrix.put(weights * targets) - self.totals[1]
        self.weights = _positive(self._joint(self.counts[1] + self.matrix.put(weights)))

    def columns_for(self, rows: Array) -> Array:
        return self._joint(self.pulls - self.across @ rows) / self.weights

    def shifts_from(self, rows: Array) -> Iterator[tuple[Array, Array]]:
        """Ever better ones, each with the squared change that it makes to the entries."""
        counts, marks = self.counts[0], self.marks
        downhill = -self.totals[0] - counts * rows - marks @ self.columns_for(rows)
        solver = ConjugateGradients(
            lambda shift: (
                counts * shift - marks @ (self._joint(self.across @ shift) / self.weights)
            ),
            0.0 * downhill,
            downhill,
            lambda residual: residual / counts,
        )
        for _ in range(LOOKS):
            for _ in range(STEPS_A_LOOK):
                # Steps beyond the solution would blow up its rounding. A GPU need not wait here.
                solver.size = solver.size * (solver.size > self.enough)
                solver.step()
            yield solver.x, dot(solver.x, downhill - solver.residual)
            if not numbers(solver.size)[0] > self.enough:
                break

    def _joint(self, values: Array) -> Array:
        return self.matrix.put(self.shared(self.matrix.get(values))) if self.shared else values


def _positive(counts: Array) -> Array:
    return either(counts > 0, counts, 1.0)

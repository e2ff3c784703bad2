"""What the server learns of each client from its answers alone.

An answer `z = J_i v` tells `G_i z = (v - z)/β`, and with that a value of the reflection `2J_i - I`
for any `β`. A monotone client's reflection is nonexpansive. The model of it passes through the
newest answer, follows the secants to the earlier ones, and is constant across them, as if the
client's curvature there were `1/β`.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from rayrbc.core.arrays import Indices, Vector
from rayrbc.core.saved import keys
from rayrbc.linalg.compiling import compiled

MOST_ANSWERS, FEWEST_ANSWERS = 8, 4  # that are kept of each client
NUMBERS_REMEMBERED = 2**22  # of all clients together, in points and again in values
RIDGE = 3e-3  # on secants of unit length, which curvature and inexact solves blur


class ClientModels:
    saved = keys("points", "values", "counts")

    def __init__(self, clients: int, dimension: int) -> None:
        kept = min(max(NUMBERS_REMEMBERED // (clients * dimension), FEWEST_ANSWERS), MOST_ANSWERS)
        self.points, self.values = np.zeros((2, clients, kept, dimension))
        self.counts = np.zeros(clients, np.int64)

    def note(self, clients: Indices, points: Vector, values: Vector) -> None:
        """A client's first answer fills all its places, which makes secants of no length."""
        is_new = self.counts[clients] == 0
        self.counts[clients] += 1
        for kept, rows in ((self.points, points), (self.values, values)):
            kept[clients, self.counts[clients] % kept.shape[1]] = rows
            kept[clients[is_new]] = rows[is_new, None]

    def resolvents(
        self, steps: Vector, clients: Indices | slice = slice(None)
    ) -> Callable[[Vector], Vector]:
        """From a row `v` for each of them to the rows `J_i v`. Without BLAS, as in `pooled`."""
        roots = np.sqrt(steps[clients])
        points, values = (
            self.points[clients] / roots[:, None],
            self.values[clients] * roots[:, None],
        )
        moves, changes = points + values, points - values
        newest = np.arange(len(roots)), self.counts[clients] % moves.shape[1]
        given, reflected = moves[newest], changes[newest]
        moves -= given[:, None]
        changes -= reflected[:, None]
        mixing = _mixing(*(np.einsum("cmd,cnd->cmn", rows, rows) for rows in (moves, changes)))

        return partial(_resolved, roots, given, reflected, moves, changes, mixing)


@compiled
def _resolved(
    roots: Vector,
    given: Vector,
    reflected: Vector,
    moves: Vector,
    changes: Vector,
    mixing: Vector,
    v: Vector,
) -> Vector:
    """Compiled, since over a network the clients wait while the server runs its rounds on this."""
    clients, kept, size = moves.shape
    answers, overlaps = np.empty((clients, size)), np.empty(kept)
    for client in range(clients):
        row = answers[client]
        for j in range(size):
            row[j] = v[client, j] / roots[client, j] - given[client, j]
        for m in range(kept):
            overlap = 0.0
            for j in range(size):
                overlap += moves[client, m, j] * row[j]
            overlaps[m] = overlap
        for j in range(size):
            row[j] = reflected[client, j]
        for m in range(kept):
            share = 0.0
            for n in range(kept):
                share += mixing[client, m, n] * overlaps[n]
            for j in range(size):
                row[j] += share * changes[client, m, j]
        for j in range(size):
            row[j] = (v[client, j] + roots[client, j] * row[j]) / 2
    return answers


def _mixing(moves: Vector, changes: Vector) -> Vector:
    """Least squares from the secants' inner products, cut back to a nonexpansive map."""
    if not np.isfinite(moves + changes).all():
        return np.zeros_like(moves)
    squares = moves.diagonal(axis1=1, axis2=2)
    units = 1 / np.sqrt(np.where(squares > 1e-290, squares, np.inf))[:, None]
    cosines = moves * units * units.mT + RIDGE * np.eye(moves.shape[1])
    basis = np.linalg.inv(np.linalg.cholesky(cosines)) * units
    growth, axes = np.linalg.eigh(basis @ changes @ basis.mT)
    basis = axes.mT @ basis
    mixing: Vector = basis.mT @ (basis / np.sqrt(np.maximum(growth, 1.0))[..., None])
    return mixing

"""What the server learns of each client from its answers alone.

An answer `z = J_i v` tells `G_i z = (v - z)/β`, and with that a value of the reflection `2J_i - I`
for any `β`. A monotone client's reflection is nonexpansive. The model of it passes through the
newest answer, follows the secants to the earlier ones, and is constant across them, as if the
client's curvature there were `1/β`.
"""

from collections.abc import Callable

import numpy as np

from rayrbc.core.arrays import Indices, Vector
from rayrbc.core.saved import keys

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

        def resolve(v: Vector) -> Vector:
            overlaps = np.einsum("cmd,cd->cm", moves, v / roots - given)
            shares = np.einsum("cmn,cn->cm", mixing, overlaps)
            answers: Vector = v + roots * (reflected + np.einsum("cm,cmd->cd", shares, changes))
            return answers / 2

        return resolve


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

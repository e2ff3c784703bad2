"""The owner of an equal share of the rows of a game's payoffs, and of their columns."""

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Indices, Matrix, Vector, dense
from rayrbc.linalg.row_products import RowProducts
from rayrbc.protocol import Shard


class GameShard(Shard):
    """Holding both keeps every shard busy in both halves of a round."""

    def __init__(self, payoff: Matrix, worker: int, workers: int) -> None:
        self.span, columns = (
            slice(size * worker // workers, size * (worker + 1) // workers) for size in payoff.shape
        )
        self.rows, self.columns = payoff[self.span], payoff[:, columns].T

    def load(self) -> None:
        is_sparse = scipy.sparse.issparse(self.columns)
        self.columns = self.columns.tocsr() if is_sparse else np.ascontiguousarray(self.columns)
        self.by_rows = RowProducts(self.rows, self.device, self.threads)
        self.by_columns = RowProducts(self.columns, self.device, self.threads)

    def update(self, message: Vector, blocks: Indices | None) -> Vector:
        """What each row loses against this `y`."""
        return self.by_rows(message)

    def gains(self, x: Vector) -> Vector:
        """What each column gains against this `x`."""
        return self.by_columns(x)

    def payoffs(self, rows: Indices, columns: Indices) -> Vector:
        own = rows[(self.span.start <= rows) & (rows < self.span.stop)] - self.span.start
        return np.asarray(dense(self.rows[own][:, columns]))

    def entries(self) -> int:
        return int(self.rows.size)

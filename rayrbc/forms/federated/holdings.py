"""The samples that the clients of a linear model hold."""

from typing import NamedTuple

from rayrbc.core.arrays import Indices, Matrix, Vector
from rayrbc.pieces.losses import LeastSquares, Logistic, MeanLoss
from rayrbc.pieces.softmax import Softmax


class Holdings(NamedTuple):
    """The samples of consecutive clients: client `i` has rows `bounds[i]:bounds[i + 1]`."""

    features: Matrix  # CSR, or dense for large clients
    targets: Vector
    bounds: Indices
    l2: Vector
    classes: int  # 0 if the targets are quantities. Two are ±1, and more are counted from 0.

    @property
    def outputs(self) -> int:
        return self.classes if self.classes > 2 else 1

    def loss(self, rows: Indices | slice = slice(None)) -> MeanLoss:
        """The mean over these samples."""
        if self.classes > 2:
            return Softmax(self.targets[rows], self.classes)
        return (Logistic if self.classes else LeastSquares)(self.targets[rows])

    def of(self, clients: range) -> "Holdings":
        if len(clients) == len(self.bounds) - 1:
            return self
        bounds = self.bounds[clients.start : clients.stop + 1]
        rows = slice(bounds[0], bounds[-1])
        return self._replace(
            features=self.features[rows], targets=self.targets[rows], bounds=bounds - bounds[0]
        )

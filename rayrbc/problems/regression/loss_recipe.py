"""Making a regression's loss, for all of its samples or for some."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from rayrbc.core.arrays import Vector
from rayrbc.pieces.losses import Hinge, LeastSquares, Logistic, LogLink, MeanLoss
from rayrbc.pieces.softmax import Softmax
from rayrbc.problems.classes import as_targets


@dataclass(frozen=True)
class LossRecipe:
    """Of a quantity, unless the targets are labels of these `classes` or else `are_counts`."""

    classes: Sequence[Any] = ()
    are_counts: bool = False
    is_hinge: bool = False  # in place of the logistic loss

    def targets(self, given: Any) -> Any:
        return as_targets(given, list(self.classes)) if self.classes else given

    def loss(self, targets: Any, weights: Vector | None, exposure: Vector | None) -> MeanLoss:
        if self.are_counts:
            return LogLink(targets, weights, exposure)
        if self.is_hinge:
            return Hinge(targets, weights)
        if len(self.classes) > 2:
            return Softmax(targets, len(self.classes), weights)
        return (Logistic if self.classes else LeastSquares)(targets, weights)

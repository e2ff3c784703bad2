"""What a linear model predicts from `z = Xw`, and how that is scored."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, log_softmax, softmax, xlogy

from rayrbc.core.arrays import Matrix, Vector, as_vector
from rayrbc.core.errors import InputError
from rayrbc.problems.classes import as_targets

Mean: TypeAlias = Callable[[NDArray[Any]], Any]  # over the samples, by their weights


class Quantity:
    coefficients: Sequence[str] = ("coefficient",)  # the titles of their columns

    def targets(self, given: NDArray[Any]) -> Vector:
        return as_vector("The targets of the test samples", given)

    def shown(self, targets: Vector) -> NDArray[Any]:
        return targets

    def predicted(self, z: Vector) -> dict[str, NDArray[Any]]:
        return {"prediction": z}

    def scores(self, z: Vector, targets: Vector, mean: Mean) -> dict[str, float]:
        squares = mean((z - targets) ** 2)
        scores = {"loss": squares / 2, "rmse": np.sqrt(squares)}
        if np.ptp(targets):
            scores["r2"] = 1 - squares / mean((targets - mean(targets)) ** 2)
        return scores


class Counts(Quantity):
    """`z` is the logarithm of their mean."""

    def targets(self, given: NDArray[Any]) -> Vector:
        if (counts := super().targets(given)).min() < 0:
            row = counts.argmin()
            raise InputError(f"Test sample {row + 1} has the negative count {counts[row]:g}.")
        return counts

    def predicted(self, z: Vector) -> dict[str, NDArray[Any]]:
        return {"prediction": np.exp(z)}

    def scores(self, z: Vector, targets: Vector, mean: Mean) -> dict[str, float]:
        means, entropies = np.exp(z), xlogy(targets, targets)
        deviance = 2 * mean(entropies - targets * z + means - targets)
        scores = {
            "loss": deviance / 2,
            "rmse": np.sqrt(mean((means - targets) ** 2)),
            "deviance": deviance,
        }
        if np.ptp(targets):
            level = mean(targets)
            scores["d2"] = 1 - deviance / (2 * (mean(entropies) - xlogy(level, level)))
        return scores


class Classes:
    """Of two, `z` is the second's logarithmic odds. Of more, it has a column for each."""

    def __init__(self, labels: Sequence[Any]) -> None:
        self.labels = list(labels)
        are_whole = all(isinstance(label, float) and label.is_integer() for label in labels)
        self._shown = np.array(list(map(int, labels)) if are_whole else labels)
        several = [f"coefficient_{label}" for label in self._shown]
        self.coefficients = several if len(labels) > 2 else Quantity.coefficients

    def targets(self, given: NDArray[Any]) -> Vector:
        try:
            return as_targets(given, self.labels)
        except InputError as error:
            raise InputError(f"The test samples do not fit the training samples. {error}") from None

    def shown(self, targets: Vector) -> NDArray[Any]:
        return self._shown[np.maximum(targets, 0).astype(int)]

    def predicted(self, z: Matrix) -> dict[str, NDArray[Any]]:
        chances = softmax(z, axis=1).T if z.ndim > 1 else (expit(-z), expit(z))
        each = zip(self._shown, chances, strict=True)
        likeliest = self.shown(z.argmax(axis=1) if z.ndim > 1 else z > 0)
        return {"prediction": likeliest, **{f"probability_{label}": own for label, own in each}}

    def scores(self, z: Matrix, targets: Vector, mean: Mean) -> dict[str, float]:
        if z.ndim > 1:
            losses = -log_softmax(z, axis=1)[np.arange(len(z)), targets.astype(int)]
            return {"loss": mean(losses), "accuracy": mean(z.argmax(axis=1) == targets)}
        losses = np.logaddexp(0, -targets * z)
        return {"loss": mean(losses), "accuracy": mean((z > 0) == (targets > 0))}


class Margins(Classes):
    """Two classes, told by the sign of `z`."""

    def predicted(self, z: Vector) -> dict[str, NDArray[Any]]:
        return {"prediction": self.shown(np.sign(z)), "decision": z}

    def scores(self, z: Vector, targets: Vector, mean: Mean) -> dict[str, float]:
        return super().scores(z, targets, mean) | {"loss": mean(np.maximum(1 - targets * z, 0))}


Outcome: TypeAlias = Quantity | Classes

"""A fitted linear model's tables, and its scores on test samples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rayrbc.core.arrays import Matrix, Vector
from rayrbc.core.errors import InputError
from rayrbc.core.result import LazyTables, Result, Tables
from rayrbc.problems.reporting.design import Design
from rayrbc.problems.reporting.outcomes import Classes, Counts, Margins, Outcome, Quantity
from rayrbc.readers.samples import Samples


@dataclass(frozen=True)
class Scores:
    """Scores a model on test samples."""

    features: Matrix
    targets: Vector
    outcome: Outcome
    weights: Vector | None

    def __call__(self, x: Vector) -> dict[str, float]:
        used: Any = slice(None) if self.weights is None else self.weights > 0
        mean = partial(np.average, weights=None if self.weights is None else self.weights[used])
        with np.errstate(all="ignore"):  # a run that diverged is scored too
            z = _predictions(self.features, x)
            scores = self.outcome.scores(z[used], self.targets[used], mean)
        return {f"test_{name}": float(score) for name, score in scores.items()}


class LinearReport:
    """Test samples are checked at once, so that no run ends in their refusal.

    Args:
        test: With codes for their text, as `held_out` reads them.
        classes: The labels in their order; none if the targets are quantities.
        log_link: Whether the model gives the logarithm of a mean.
        weights: Of the test samples in the scores.
        hinge: Whether the classes are told by margins, which are no probabilities.
    """

    def __init__(
        self,
        design: Design,
        test: Samples | None,
        classes: Sequence[Any] = (),
        log_link: bool = False,
        weights: Vector | None = None,
        hinge: bool = False,
    ) -> None:
        self.design, self.scores = design, None
        self.outcome: Outcome = (
            (Margins if hinge else Classes)(classes)
            if classes
            else Counts()
            if log_link
            else Quantity()
        )
        self.test = None if test is None else design.matched(test)
        self.notes = self.test.notes if self.test else []
        if self.test and self.test.targets is not None:
            targets = self.outcome.targets(self.test.targets)
            self.scores = Scores(self.test.features, targets, self.outcome, weights)
        if weights is not None and (weights.min() < 0 or not weights.any()):
            raise InputError("The test samples' weights must be non-negative, and not all zero.")

    def __call__(self, result: Result) -> Result:
        return replace(
            result,
            summary={**result.summary, **(self.scores(result.x) if self.scores else {})},
            notes=[*result.notes, *self.notes],
            tables=self.tables(result.x),
        )

    def tables(self, x: Vector) -> Tables:
        makers = {"coefficients": partial(_coefficients, self.design, self.outcome, x)}
        if self.test:
            with np.errstate(all="ignore"):
                columns = self.outcome.predicted(_predictions(self.test.features, x))
            if self.scores:
                columns = {"target": self.outcome.shown(self.scores.targets), **columns}
            if self.test.rows is not None:
                columns = {"row": self.test.rows, **columns}
            makers["predictions"] = partial(dict, columns)
        return LazyTables(makers)


def _predictions(features: Matrix, x: Vector) -> Matrix:
    """With a column for each class, if there are several."""
    width = features.shape[1]
    return features @ x.reshape(-1 if x.size == width else (width, -1))


def _coefficients(design: Design, outcome: Outcome, x: Vector) -> dict[str, NDArray[Any]]:
    names, rows = design.named(x)
    return {"name": names, **dict(zip(outcome.coefficients, rows.T, strict=True))}

"""Predictions and scores of counts whose means are multiplied by an exposure."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import kl_div

from rayrbc.core.arrays import Vector
from rayrbc.core.errors import InputError
from rayrbc.pieces.losses import checked_weights
from rayrbc.problems.reporting.linear import LinearReport
from rayrbc.problems.reporting.outcomes import Counts, Mean


def check_exposed(what: str, counts: Vector, exposure: Vector) -> None:
    if (bad := np.flatnonzero((exposure == 0) & (counts != 0))).size:
        raise InputError(
            f"{what} {bad[0] + 1} has the count {counts[bad[0]]:g} at an exposure of 0, which no "
            "rate explains."
        )


class ExposedCounts(Counts):
    """`z` is the logarithm of their rate. Scores see only the samples that are `scored`."""

    def __init__(self, exposure: Vector, scored: NDArray[np.bool_]) -> None:
        self.exposure, self.scored = exposure, scored

    def predicted(self, z: Vector) -> dict[str, NDArray[Any]]:
        return {"prediction": self.exposure * np.exp(z), "rate": np.exp(z)}

    def scores(self, z: Vector, targets: Vector, mean: Mean) -> dict[str, float]:
        exposure = self.exposure[self.scored]
        scores = super().scores(z + np.log(exposure), targets, mean)
        scores.pop("d2", None)
        if np.ptp(targets / exposure):  # the model to beat has one rate for all
            level = exposure * mean(targets) / mean(exposure)
            scores["d2"] = 1 - scores["loss"] / mean(kl_div(targets, level))
        return scores


def add_exposure(report: LinearReport, exposure: Vector | None) -> None:
    """Make the report of a model of rates predict and score the test samples' counts."""
    scores = report.scores
    if exposure is None and scores:
        raise InputError(
            "The test samples' counts cannot be scored without their exposure. Give them the "
            "column that problem.exposure names, or name theirs as problem.test_exposure."
        )
    if exposure is None:
        report.notes += ["The predictions are for an exposure of 1."] * bool(report.test)
        return
    checked_weights("The test samples' exposure", exposure)
    given: Any = 1.0 if not scores or scores.weights is None else scores.weights
    weights = given * (exposure > 0)
    report.outcome = ExposedCounts(exposure, weights > 0)
    if scores:
        check_exposed("Test sample", scores.targets * (given > 0), exposure)
        if not weights.any():
            raise InputError("The test samples' exposure is zero everywhere.")
        report.scores = replace(scores, outcome=report.outcome, weights=weights)

"""Sparse regression and classification, and the pieces from which such problems are made."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from rayrbc.core.arrays import Matrix
from rayrbc.core.errors import check_flags, check_positive
from rayrbc.forms.composite.form import Composite
from rayrbc.forms.composite.mostly_empty import MostlyEmpty, filled_columns
from rayrbc.forms.composite.streamed import Streamed
from rayrbc.linalg.columns import Stored
from rayrbc.pieces.counts import Poisson, ReverseKL
from rayrbc.pieces.divergences import Burg, Euclidean, Shannon
from rayrbc.pieces.losses import LeastSquares, Logistic, Loss
from rayrbc.pieces.prox import ElasticNet
from rayrbc.problems.classes import ordered
from rayrbc.problems.reporting.design import Design
from rayrbc.problems.reporting.linear import LinearReport
from rayrbc.readers.by_columns import ColumnFile, Survey
from rayrbc.readers.files import PathLike
from rayrbc.readers.headings import Columns, Heading, each_of
from rayrbc.readers.inputs import held_out, samples_from, survey_if_large
from rayrbc.readers.matrices import read_matrix
from rayrbc.readers.samples import binary_labels, prepare, sample_notes, without_column

__all__ = [
    "Burg",
    "Composite",
    "Euclidean",
    "LeastSquares",
    "Logistic",
    "Loss",
    "Poisson",
    "ReverseKL",
    "Shannon",
    "lasso",
    "logistic",
]

DEFAULT_L1 = 0.1  # of the largest useful one


def lasso(
    data: PathLike | tuple[Any, Any],
    *,
    l1: float | None = None,
    l2: float = 0.0,
    intercept: bool = False,
    normalize: bool = False,
    target: str | int | None = None,
    drop: Columns = None,
    test: PathLike | tuple[Any, Any] | None = None,
    blocks: int | Sequence[int] | None = None,
) -> Composite:
    """`min mean((Xw - y)²)/2 + l1·‖w‖₁ + l2/2·‖w‖²`.

    Args:
        data: A file of samples, a DataFrame, or a pair `(X, y)`.
        l1: By default 0 if there is an `l2`, else a tenth of the weight that makes `w` vanish.
        intercept: Adds one that is not penalised, as the last entry of the solution.
        normalize: Scales each row of `X` to unit norm.
        target: The column of a table that holds `y`; by default the last.
        drop: The columns of a table to leave out, by name or number.
        test: Samples to predict, and to score if they have targets.
        blocks: Their number or their sizes; by default, one coordinate each.
    """
    check_flags(intercept=intercept)
    features, targets, heading = _samples(data, target, drop)
    loss = LeastSquares(targets)
    level = float(loss.targets.mean()) if intercept else None
    problem = _Regression(loss, l1, l2, level, normalize, blocks, sample_notes(heading)).on(
        features
    )
    design = Design.of(heading, problem.shape[0] - intercept, intercept, normalize)
    problem.report = LinearReport(design, held_out(test, target, drop))
    return problem


def logistic(
    data: PathLike | tuple[Any, Any],
    *,
    l1: float | None = None,
    l2: float = 0.0,
    intercept: bool = False,
    normalize: bool = False,
    target: str | int | None = None,
    drop: Columns = None,
    test: PathLike | tuple[Any, Any] | None = None,
    blocks: int | Sequence[int] | None = None,
) -> Composite:
    """`lasso` with the mean logistic loss. The larger of the two labels is the positive class."""
    check_flags(intercept=intercept)
    features, targets, heading = _samples(data, target, drop)
    loss, notes = Logistic(binary_labels(targets)), sample_notes(heading, targets)
    level = 2 * math.atanh(loss.targets.mean()) if intercept else None
    problem = _Regression(loss, l1, l2, level, normalize, blocks, notes).on(features)
    design = Design.of(heading, problem.shape[0] - intercept, intercept, normalize)
    classes = ordered(set(np.unique(targets).tolist()), len(targets))
    problem.report = LinearReport(design, held_out(test, target, drop), classes)
    return problem


def _samples(
    data: Any, target: str | int | None, drop: Columns
) -> tuple[Matrix | Survey, Any, Heading]:
    """The features of a large file stay in it."""
    if not each_of(drop) and (survey := survey_if_large(data, target)):
        return survey, survey.targets, survey.heading
    samples = samples_from(data, target, drop=drop)
    return samples.features, samples.targets, samples.heading


@dataclass(frozen=True)
class _Regression:
    """All of a problem but its features."""

    loss: Loss
    l1: float | None
    l2: float
    intercept: float | None  # the best one for `w = 0`, where the run starts, or None without one
    normalize: bool
    blocks: int | Sequence[int] | None
    notes: list[str]

    def on(self, features: Matrix | Survey) -> Composite:
        check_positive("l2", self.l2, or_zero=True)
        check_flags(normalize=self.normalize)
        if isinstance(features, Survey):
            return self._streamed(features)
        if self.blocks is not None or not (filled := filled_columns(features)):
            return self._in_memory(features)
        problem, (_, width) = self._in_memory(filled[0]), features.shape
        last = [] if self.intercept is None else [width]
        problem.shape, problem.kept = (width + len(last),), np.append(filled[1], last).astype(int)
        problem.sources = {**problem.sources, "columns": (problem.shape, problem.kept)}
        return MostlyEmpty(problem, partial(self._in_memory, features))

    def _streamed(self, features: Survey) -> Composite:
        columns = Streamed(features, self.normalize, self.intercept is not None)
        problem = self._penalised(columns, None)
        problem.plain = partial(self._read_whole, features.file)
        return problem

    def _read_whole(self, file: ColumnFile) -> Composite:
        matrix = read_matrix(str(file.source))
        if file.left_out is not None:
            matrix = without_column(matrix, file.left_out)
        return self._in_memory(matrix)

    def _in_memory(self, given: Matrix) -> Composite:
        features = prepare(given, self.normalize, self.intercept is not None, keeps_csc=True)
        problem = self._penalised(Stored(features), features)
        if self.normalize:
            problem.sources = {**problem.sources, "matrix": (given, "normalized")}
        return problem

    def _penalised(self, columns: Stored, features: Matrix | None) -> Composite:
        """`features` are the same columns, in their first layout, if they are in memory."""
        l1, l2, notes = self.l1, self.l2, []
        if l1 is None and l2 > 0:
            l1 = 0.0
        elif l1 is None:
            l1 = DEFAULT_L1 * self._largest_useful_l1(columns, features)
            notes = [f"l1 was set to {l1:.6g}, a tenth of the value at which all weights vanish."]
        check_positive("l1", l1, or_zero=True)
        charged: Any = 1.0
        if self.intercept is not None:
            charged = np.append(np.ones(columns.shape[1] - 1), 0.0)
        penalty = ElasticNet(l1 * charged, l2 * charged)
        problem = Composite(columns, self.loss, penalty, blocks=self.blocks)
        problem.origin[-1] = self.intercept or 0.0
        problem.notes += notes + self.notes
        problem.sources = {"penalty": (self.l1, l2, self.intercept is not None)}
        return problem

    def _largest_useful_l1(self, columns: Stored, features: Matrix | None) -> float:
        """A column far from zero would magnify the intercept's rounding error."""
        slopes = self.loss.gradient(np.full(columns.shape[0], self.intercept or 0.0))
        level = slopes if self.intercept is None else slopes - slopes.mean()
        if features is None:
            return float(np.abs(columns.adjoint(level)).max())
        # Where it does not, the plain value stays to its last bit, by which checkpoints of format 1
        # know their problem.
        plain = float(np.abs(features.T @ slopes).max())
        careful = plain if level is slopes else float(np.abs(features.T @ level).max())
        return plain if math.isclose(plain, careful, rel_tol=1e-6) else careful

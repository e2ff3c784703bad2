"""Linear models of a quantity, of classes and of counts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rayrbc.core.errors import InputError, check_limit, check_positive
from rayrbc.forms.composite.form import Composite
from rayrbc.problems.classes import MOST_CLASSES, class_note, ordered
from rayrbc.problems.regression.assembly import Regression
from rayrbc.problems.regression.loss_recipe import LossRecipe
from rayrbc.problems.regression.penalty import Penalty
from rayrbc.problems.regression.weighted import Weighted, read
from rayrbc.readers.by_rows import LargeSamples
from rayrbc.readers.files import PathLike
from rayrbc.readers.headings import Columns
from rayrbc.readers.incomplete import RowRules
from rayrbc.readers.samples import label_order, label_text, sample_notes


def lasso(
    data: PathLike | Any,
    *,
    l1: float | None = None,
    l2: float = 0.0,
    intercept: bool = False,
    normalize: bool = False,
    target: str | int | None = None,
    drop: Columns = None,
    header: bool | None = None,
    missing: str = "refuse",
    test: PathLike | Any | None = None,
    blocks: int | Sequence[int] | None = None,
    weights: PathLike | ArrayLike | None = None,
    penalty_weights: PathLike | ArrayLike | None = None,
    positive: bool = False,
    groups: PathLike | ArrayLike | None = None,
) -> Composite:
    """`min mean((Xw - y)²)/2 + l1·‖w‖₁ + l2/2·‖w‖²`.

    Args:
        data: A file of samples; a folder, list, pattern or URI of parts; a table of pandas, Arrow,
            Polars or Ray; or a pair `(X, y)`.
        l1: By default 0 if there is an `l2`, else a tenth of the weight that makes `w` vanish.
        intercept: Adds one that is not penalised, as the last entry of the solution.
        normalize: Scales each row of `X` to unit norm.
        target: The column of a table that holds `y`; by default the last.
        drop: The columns of a table to leave out, by name or number.
        header: Whether a table's first row is one; by default the rows below it must tell.
        missing: `refuse` tables with missing values, or `drop` the rows that have any.
        test: Samples to predict, and to score if they have targets.
        blocks: Their number or their sizes; by default, one feature or group each.
        weights: Of the samples in the mean, or their column's name. Those of 0 are left out.
        penalty_weights: A factor on `l1` and `l2` for each feature, or for each group in the
            order of their sorted labels.
        positive: Keeps `w` non-negative, but not the intercept.
        groups: A label for each feature, the size of consecutive groups, or `"columns"` to join
            the indicators of each column of text. `‖w‖₁` is then the sum of the groups' norms.
    """
    penalty = Penalty(l1, l2, penalty_weights, positive, groups)
    samples = read(data, target, drop, RowRules(header, missing), test, weights)
    notes = sample_notes(samples.heading)
    return Regression(samples, LossRecipe(), penalty, intercept, normalize, blocks, notes).problem()


def logistic(
    data: PathLike | Any,
    *,
    l1: float | None = None,
    l2: float = 0.0,
    intercept: bool = False,
    normalize: bool = False,
    target: str | int | None = None,
    drop: Columns = None,
    header: bool | None = None,
    missing: str = "refuse",
    test: PathLike | Any | None = None,
    blocks: int | Sequence[int] | None = None,
    weights: PathLike | ArrayLike | None = None,
    penalty_weights: PathLike | ArrayLike | None = None,
    positive: bool = False,
    groups: PathLike | ArrayLike | None = None,
    classes: Sequence[Any] | None = None,
) -> Composite:
    """`lasso` with the mean logistic loss. The larger of two labels is the positive class.

    With more classes the loss is the multinomial one, and `x.reshape(-1, classes)` has a row for
    each feature. A group then holds its features' weights in all classes.

    Labels that are very many or fractional count as classes only if they are listed as `classes`.
    """
    penalty = Penalty(l1, l2, penalty_weights, positive, groups)
    samples = read(data, target, drop, RowRules(header, missing), test, weights)
    classes = _classes(samples, classes)
    if len(classes) == 2:
        notes = sample_notes(samples.heading, classes)
    else:
        notes = [*sample_notes(samples.heading), class_note(list(map(label_text, classes)))]
    recipe = LossRecipe(classes)
    return Regression(samples, recipe, penalty, intercept, normalize, blocks, notes).problem()


def svm(
    data: PathLike | Any,
    *,
    l2: float | None = None,
    intercept: bool = False,
    normalize: bool = False,
    target: str | int | None = None,
    drop: Columns = None,
    header: bool | None = None,
    missing: str = "refuse",
    test: PathLike | Any | None = None,
    weights: PathLike | ArrayLike | None = None,
    penalty_weights: PathLike | ArrayLike | None = None,
) -> Composite:
    """`min mean(max(0, 1 - y·Xw)) + l2/2·‖w‖²`, for two classes. The arguments are `logistic`'s.

    `l2` is by default 1 over the number of samples. A solution has the samples' duals as `y`.
    """
    samples = read(data, target, drop, RowRules(header, missing), test, weights)
    check_positive("l2", l2 := 1 / samples.height if l2 is None else l2)
    if len(classes := _classes(samples, None)) > 2:
        raise InputError(
            f"svm takes two classes, and these samples have {len(classes)}. Use logistic, or the "
            "estimator LinearSVC, which fits each class against the rest."
        )
    recipe, notes = LossRecipe(classes, is_hinge=True), sample_notes(samples.heading, classes)
    penalty = Penalty(0.0, l2, penalty_weights, False, None)
    return Regression(samples, recipe, penalty, intercept, normalize, None, notes).problem()


def poisson_regression(
    data: PathLike | Any,
    *,
    l1: float | None = None,
    l2: float = 0.0,
    intercept: bool = False,
    normalize: bool = False,
    target: str | int | None = None,
    drop: Columns = None,
    header: bool | None = None,
    missing: str = "refuse",
    test: PathLike | Any | None = None,
    blocks: int | Sequence[int] | None = None,
    weights: PathLike | ArrayLike | None = None,
    penalty_weights: PathLike | ArrayLike | None = None,
    positive: bool = False,
    groups: PathLike | ArrayLike | None = None,
    exposure: PathLike | ArrayLike | None = None,
    test_exposure: PathLike | ArrayLike | None = None,
) -> Composite:
    """`lasso` for counts with the means `exposure·exp(Xw)`. The loss is half the mean deviance.

    Args:
        exposure: Such as each sample's time at risk, or its column's name; by default 1.
            Samples with none, whose count must be 0, are left out.
        test_exposure: That of the test samples, unless they have the column `exposure` too.
    """
    penalty = Penalty(l1, l2, penalty_weights, positive, groups)
    samples = read(
        data, target, drop, RowRules(header, missing), test, weights, exposure, test_exposure
    )
    if isinstance(large := samples.features, LargeSamples) and (least := large.targets.least) < 0:
        raise InputError(f"The counts must be non-negative, but {large.where} has {least:g}.")
    recipe, notes = LossRecipe(are_counts=True), sample_notes(samples.heading)
    return Regression(samples, recipe, penalty, intercept, normalize, blocks, notes).problem()


def _classes(samples: Weighted, listed: Sequence[Any] | None) -> list[Any]:
    found = set(np.unique(samples.targets).tolist())
    if listed is None or len(found) < 2:
        return ordered(found, samples.height)
    check_limit("The number of classes", len(found), MOST_CLASSES)
    if odd := found.symmetric_difference(listed):
        label = label_text(min(odd, key=str))
        raise InputError(f"classes must be the labels of the samples, but only one has {label}.")
    return sorted(found, key=label_order)

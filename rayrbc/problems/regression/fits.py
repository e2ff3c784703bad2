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
    """Least squares with a penalty: the lasso, ridge regression or the elastic net.

    It minimises `mean((Xw - y)²)/2 + l1·‖w‖₁ + l2/2·‖w‖²`. Columns of text become indicators.
    There may be up to 100 million features.

    If most columns of sparse data in memory are empty, and at least 100,000 are, a run leaves them
    out and returns zeros for them. Passes then count only the other columns. With `groups`,
    `blocks`, or a sampling other than `shuffle`, `uniform` and `full`, all columns stay, and at
    most 5 million may be empty, counted once for each class.

    Args:
        data: The samples: a file; a folder, list, pattern or URI of several files; a table of
            pandas, Arrow, Polars or Ray; or a pair `(X, y)`, where `X` is dense or sparse.
        l1: The strength of the penalty that sets coefficients to zero. By default it is 0 if `l2`
            is positive. Otherwise it is a tenth of the least value at which all coefficients are
            zero, and a note reports it. That value comes from the gradient at `w = 0`, even if some
            features are not penalised.
        l2: The strength of the ridge penalty.
        intercept: Whether to fit an intercept. It is not penalised, and is the last entry of `x`. A
            constant column without penalty or bounds also counts as an intercept. With an
            intercept, columns far from zero are centred internally. Sparse data stay sparse, and
            results and warm starts refer to your own columns.
        normalize: Whether to scale each row of `X` to a norm of 1. Columns are never scaled.
        target: The column of a table that holds `y`, by its name or its number counted from 0.
            By default it is the last.
        drop: The columns of a table to leave out, by name or number.
        header: Whether the first row of a text table holds names. By default this is detected.
        missing: `"refuse"` a table with missing values, or `"drop"` the rows that have any,
            which a note counts.
        test: Samples to predict, and to score if they have targets, in any form that `data`
            takes. Their columns are matched by name, and checked before the run starts.
        blocks: The number of blocks, at most one for each feature, or a list of their sizes. By
            default each feature or group is a block.
        weights: How much each sample counts in the mean: a column's name, a file or an array.
            Samples of weight 0 are left out. A named column is not used as a feature. If the test
            samples have it too, it weights their scores.
        penalty_weights: A factor on `l1` and `l2` for each feature, where 0 leaves it
            unpenalised. With `groups`, give one for each group, in the order of their sorted
            labels. A pandas Series is matched by name if its index holds exactly the features'
            names or the groups' labels.
        positive: Whether `w` must be non-negative. The intercept stays free.
        groups: Gives the group lasso, in which the sum of the groups' Euclidean norms replaces
            `‖w‖₁`. Give a group label for each feature, a number `k` to group every `k` consecutive
            features, or `"columns"` to join the indicators of each column of text. A Series is
            matched by name. Members need not be neighbours. A norm is not weighted by its group's
            size: use `penalty_weights` for that.

    Returns:
        The problem. Its result has the coefficients in `x`, the tables `coefficients` and
        `predictions` in `tables`, and the test scores in `summary`. A feature without a name is
        listed as `column 3`, counted from 0, or as `feature 3` by its index in a LIBSVM file. Of
        more than 100,000 such features, only those with non-zero coefficients are listed.

    Examples:
        >>> import numpy as np
        >>> import rayrbc
        >>> X = np.random.default_rng(0).normal(size=(50, 200))
        >>> y = 3 * X[:, 4] - 2 * X[:, 70]
        >>> result = rayrbc.solve(rayrbc.problems.lasso((X, y), l1=0.2))
        >>> result.status, np.flatnonzero(result.x).tolist()
        ('converged', [4, 70])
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
    """Logistic regression, for two classes or more.

    It minimises the mean logistic loss plus `l1·‖w‖₁ + l2/2·‖w‖²`. Labels may be numbers or text,
    and of two labels the larger is the positive class. [`lasso`][rayrbc.problems.lasso] explains
    the shared arguments at more length.

    With more than two classes the loss is the multinomial one. `x.reshape(-1, classes)` then has a
    row for each feature, and a column for each label in sorted order. The intercepts are its last
    row, and add up to zero. There may be up to 1,000 classes, and up to 100 million coefficients.

    Args:
        data: The samples: files, a table, or a pair `(X, y)`.
        l1: The strength of the penalty that sets coefficients to zero. By default it is 0 if
            `l2` is positive, and else a tenth of the value at which all coefficients are zero.
        l2: The strength of the ridge penalty.
        intercept: Whether to fit an intercept, which is not penalised and comes last in `x`.
        normalize: Whether to scale each row of `X` to a norm of 1.
        target: The name or number of the column that holds `y`. By default it is the last.
        drop: The columns of a table to leave out.
        header: Whether the first row of a text table holds names. By default this is detected.
        missing: `"refuse"` a table with missing values, or `"drop"` the rows that have any.
        test: Samples to predict, and to score if they have targets.
        blocks: The number of blocks, or a list of their sizes in features.
        weights: How much each sample counts: a column's name, a file or an array. Samples of
            weight 0 are left out before the classes are found.
        penalty_weights: A factor on the penalty of each feature, or of each group.
        positive: Whether `w` must be non-negative.
        groups: The features' groups, for the group lasso. A group holds its features'
            coefficients in all classes, so `groups=1` selects each feature for all classes at
            once.
        classes: A list of all the labels, in Python only. Without it, a target that looks
            continuous is refused: one with fractional labels, or with over 20 classes that average
            under two samples.

    Returns:
        The problem. Its `predictions` have a probability for each class.

    Examples:
        >>> import rayrbc
        >>> X, y = [[1.0], [2.0], [3.0], [4.0]], ["no", "no", "yes", "yes"]
        >>> problem = rayrbc.problems.logistic((X, y), l2=0.1, intercept=True, test=(X, y))
        >>> rayrbc.solve(problem).tables["predictions"]["prediction"].tolist()
        ['no', 'no', 'yes', 'yes']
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
    """A linear support vector machine, for two classes.

    It minimises `mean(max(0, 1 - y·Xw)) + l2/2·‖w‖²`, where `y` is 1 for the larger label and -1
    for the other. Only the methods `sdca` and `newton` solve it, because this loss has a kink. The
    default is `sdca`, or `newton` on a GPU. `tol` bounds the relative duality gap, and is 1e-6 by
    default. [`lasso`][rayrbc.problems.lasso] explains the shared arguments at more length.

    Args:
        data: The samples: files, a table, or a pair `(X, y)`.
        l2: The strength of the penalty, which must be positive. By default it is 1 over the
            number of samples, which other programs call `C = 1`.
        intercept: Whether to fit an intercept, which is not penalised and comes last in `x`.
        normalize: Whether to scale each row of `X` to a norm of 1.
        target: The name or number of the column that holds `y`. By default it is the last.
        drop: The columns of a table to leave out.
        header: Whether the first row of a text table holds names. By default this is detected.
        missing: `"refuse"` a table with missing values, or `"drop"` the rows that have any.
        test: Samples to predict, and to score if they have targets.
        weights: How much each sample counts: a column's name, a file or an array.
        penalty_weights: A positive factor on the penalty of each feature.

    Returns:
        The problem. Its solution has the coefficients as `x` and the samples' dual variables as
        `y`, and both are needed to check it. The support vectors are the samples whose dual is
        not 0. Its `predictions` have the `decision`, which is `Xw`, in place of probabilities.

    Examples:
        >>> import rayrbc
        >>> X, y = [[-3.0], [-1.0], [1.0], [3.0]], [0, 0, 1, 1]
        >>> result = rayrbc.solve(rayrbc.problems.svm((X, y), l2=0.1))
        >>> result.status, result.x.round(3)
        ('converged', array([1.]))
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
    """Regression of counts, whose means are `exposure·exp(Xw)`.

    It minimises half of the mean Poisson deviance, plus `l1·‖w‖₁ + l2/2·‖w‖²`.
    [`lasso`][rayrbc.problems.lasso] explains the shared arguments at more length.

    Args:
        data: The samples: files, a table, or a pair `(X, y)`.
        l1: The strength of the penalty that sets coefficients to zero. By default it is 0 if
            `l2` is positive, and else a tenth of the value at which all coefficients are zero.
        l2: The strength of the ridge penalty.
        intercept: Whether to fit an intercept, which is not penalised and comes last in `x`.
        normalize: Whether to scale each row of `X` to a norm of 1.
        target: The name or number of the column that holds `y`. By default it is the last.
        drop: The columns of a table to leave out.
        header: Whether the first row of a text table holds names. By default this is detected.
        missing: `"refuse"` a table with missing values, or `"drop"` the rows that have any.
        test: Samples to predict, and to score if they have targets.
        blocks: The number of blocks, or a list of their sizes in features.
        weights: How much each sample counts: a column's name, a file or an array.
        penalty_weights: A factor on the penalty of each feature, or of each group.
        positive: Whether `w` must be non-negative.
        groups: The features' groups, for the group lasso.
        exposure: The time, area or population over which each count was gathered: a column's name,
            a file or an array. By default it is 1. Other programs take its logarithm as an offset.
            A named column is not a feature. A sample with an exposure of 0 is left out, and is an
            error if its count is positive. Unlike `weights`, the exposure changes the means.
        test_exposure: The exposure of the test samples, unless they have the column that
            `exposure` names. Test samples with neither targets nor an exposure are predicted
            for an exposure of 1.

    Returns:
        The problem. With an exposure, its `predictions` have the expected count as `prediction`,
        and the count for an exposure of 1 as `rate`. The baseline of `test_d2` is then a single
        rate for all samples.

    Examples:
        >>> import numpy as np
        >>> import rayrbc
        >>> X, claims, years = [[1.0, 0.0], [0.0, 1.0]], [6, 20], [3.0, 4.0]
        >>> problem = rayrbc.problems.poisson_regression((X, claims), l1=0, exposure=years)
        >>> np.exp(rayrbc.solve(problem).x).round(2)  # claims a year
        array([2., 5.])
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

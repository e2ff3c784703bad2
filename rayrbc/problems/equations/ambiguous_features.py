"""Logistic regression with ambiguous features (Tran-Dinh and Luo, section 6.4)."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, Device, Vector, dense, namespace
from rayrbc.core.errors import InputError, check_count, check_positive
from rayrbc.forms.equation.form import Equation
from rayrbc.linalg.fused import fused
from rayrbc.pieces.losses import chances_of_error, logistic_losses
from rayrbc.pieces.operators.base import Operator
from rayrbc.pieces.prox import L1, Product, Simplex
from rayrbc.readers.headings import Columns
from rayrbc.readers.incomplete import RowRules
from rayrbc.readers.inputs import samples_from
from rayrbc.readers.samples import binary_labels, prepare, sample_notes

MOST_ENTRIES = 10**9  # 8 GB, which every worker holds


class _WorstCaseLoss(Operator):
    """The operator of `min_w max_v Σ_j v_j·loss_j(w)`, where `loss_j` is that of version `j`."""

    cocoercivity, _is_defined_everywhere = 0.0, True

    def __init__(self, signed: Vector, versions: int) -> None:
        self.signed = signed  # label times features, one version of all samples after another
        self.versions, self.features = versions, signed.shape[1]
        self.dimension = self.features + versions

    def __call__(self, x: Array) -> Array:
        xp = namespace(x)
        margins, mixture = self._margins(x), x[self.features :][:, None]
        losses, slopes = _losses_and_slopes(margins, mixture, margins.shape[1])
        return xp.concat([xp.reshape(slopes, (-1,)) @ self.signed, -xp.mean(losses, axis=1)])

    def objective(self, x: Array) -> float:
        xp = namespace(x)
        return float(xp.max(xp.mean(logistic_losses(self._margins(x)), axis=1)))

    def load(self, device: Device) -> Operator:
        loaded = copy.copy(self)
        loaded.signed = device.put(self.signed)
        return loaded

    def _margins(self, x: Array) -> Array:
        return namespace(x).reshape(self.signed @ x[: self.features], (self.versions, -1))


@fused
def _losses_and_slopes(margins: Array, mixture: Array, samples: int) -> tuple[Array, Array]:
    return logistic_losses(margins), -chances_of_error(margins) * mixture / samples


def robust_logistic(
    data: Any,
    *,
    target: str | int | None = None,
    drop: Columns = None,
    header: bool | None = None,
    missing: str = "refuse",
    versions: int = 10,
    noise: float = 0.5,
    l1: float = 5e-4,
    blocks: int | Sequence[int] = 5,
    seed: int = 0,
) -> Equation:
    """Logistic regression with an l1 penalty, on the worst of several noisy versions of the data.

    The samples are scaled to unit norm, and get a constant feature. Each version adds its own
    Gaussian noise to the features. The problem is a game against an adversary who mixes the
    versions, so `x` holds the model's weights followed by the adversary's mixture.

    The default method is `OG`. It converges slowly if there are many more features than samples,
    and a run stops after 2,000 passes unless you give it a budget.

    Args:
        data: A file of samples with two classes, or the pair `(features, labels)`.
        target: The name or number of the table's column that holds the labels; by default the last.
        drop: The columns of a table to leave out, by name or number.
        header: Whether the first row of a table holds the names of its columns. By default this is
            inferred from the rows below it.
        missing: `refuse` a table with missing values, or `drop` the rows that have any.
        versions: The number of versions. They are dense, and every worker holds them all, so
            versions times samples times features is at most 1e9.
        noise: The standard deviation of the noise on each feature.
        l1: The weight of the penalty.
        blocks: The number of blocks, or the list of their sizes.
        seed: The seed of the noise.

    Returns:
        The problem, to pass to `solve`.

    Examples:
        >>> import rayrbc
        >>> data = [[1.0, 0.0], [2.0, 1.0], [0.0, 1.0], [1.0, 2.0]], [1, 1, 0, 0]
        >>> problem = rayrbc.problems.robust_logistic(data, versions=2, noise=0.1, l1=0.1)
        >>> weights = rayrbc.solve(problem, tol=1e-3).x[:2]
        >>> weights > 0
        array([ True, False])
    """
    check_count("problem.versions", versions)
    check_count("problem.seed", seed, least=0)
    check_positive("problem.noise", noise, or_zero=True)
    samples = samples_from(data, target, drop=drop, rules=RowRules(header, missing))
    labels = binary_labels(samples.targets)
    features = prepare(samples.features, normalize=True, intercept=True)
    count, width = features.shape
    if versions * count * width > MOST_ENTRIES:
        raise InputError(
            f"{versions} dense versions of {count} × {width} features have more than "
            f"{MOST_ENTRIES:.0e} entries. Use fewer versions, samples or features."
        )
    signed = np.random.default_rng(seed).normal(0, noise, (versions, count, width))
    signed += dense(features)
    signed *= labels[:, None]
    prox = Product([(L1(l1), width), (Simplex(), versions)])
    problem = Equation(_WorstCaseLoss(signed.reshape(-1, width), versions), prox, blocks=blocks)
    problem.sources = {"operator": (samples.features, labels, versions, noise, l1, seed)}
    problem.notes += sample_notes(samples.heading, samples.targets)
    problem.default_passes = 2000  # the residual falls slowly, and a pass is dear
    return problem

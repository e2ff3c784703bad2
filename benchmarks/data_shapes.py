"""Regression on tall, wide, unscaled, uncentred and one-hot data, beside the fastest peer.

    python -m benchmarks.data_shapes [CASE ...]

The data are generated, and the method is that of `sparse_regression`: one thread, and the peers at
the loosest tolerance that reaches the same objective. The peers are scikit-learn, skglm and celer.
"""

import statistics
import sys
import warnings
from functools import partial

import numpy as np
import scipy.sparse
from sklearn import linear_model
from threadpoolctl import threadpool_limits

from benchmarks.measure import report
from benchmarks.sparse_regression import lasso_peers, logistic_peers, ratio_to_peers
from rayrbc.problems import lasso, logistic


def correlated(rng, height, width):
    return np.asfortranarray(rng.normal(size=(height, width)) + rng.normal(size=(height, 1)))


def unscaled(rng):
    return correlated(rng, 5000, 300) * 10 ** rng.uniform(-2, 2, 300)


def uncentred(rng):
    return correlated(rng, 5000, 300) + rng.uniform(5, 100, 300)


def one_hot(rng, height=50_000, levels=(2, 5, 7, 12, 30, 50, 100, 300)):
    """Every level has a column, so the columns are dependent. Some levels are rare."""
    codes = [(count * rng.random(height) ** 2).astype(int) for count in levels]
    blocks = [
        scipy.sparse.eye_array(n, format="csr")[c] for n, c in zip(levels, codes, strict=True)
    ]
    return scipy.sparse.csc_matrix(scipy.sparse.hstack(blocks))


DATA = {
    "tall": lambda rng: correlated(rng, 300_000, 54),
    "wide": lambda rng: correlated(rng, 100, 20_000),
    "wide, shifted": lambda rng: correlated(rng, 100, 20_000) + 10,
    "unscaled": unscaled,
    "uncentred": uncentred,
    "one-hot": one_hot,
}


def ridge_peers(features, targets, l2, intercept):
    ridge = partial(linear_model.Ridge, l2 * len(targets), fit_intercept=intercept)
    return {"scikit-learn": lambda tol: ridge(tol=tol).fit(features, targets)}


def l2_logistic_peers(features, targets, l2, intercept):
    def fit(tol, **options):
        plain = {"C": 1 / (l2 * len(targets)), "fit_intercept": intercept, "max_iter": 10_000}
        return linear_model.LogisticRegression(tol=tol, **plain, **options).fit(features, targets)

    peers = {"scikit-learn (L-BFGS)": fit, "scikit-learn (CG)": partial(fit, solver="newton-cg")}
    if not intercept:  # which liblinear would penalise
        peers["scikit-learn (dual)"] = partial(fit, solver="liblinear", dual=True, random_state=0)
    return peers


def ratios(name):
    rng = np.random.default_rng(0)
    features = DATA[name](rng)
    (height, width), intercept = features.shape, name not in ("tall", "wide")
    weights = rng.normal(size=width) * (rng.permutation(width) < 30)
    signal = features @ (weights / features.std(axis=0) if name == "unscaled" else weights)
    targets = signal + signal.std() / 2 * rng.normal(size=height)
    labels = np.where(targets > np.median(targets), 1.0, -1.0)
    for make, y, l1_peers, l2_peers in (
        (lasso, targets, lasso_peers, ridge_peers),
        (logistic, labels, logistic_peers, l2_logistic_peers),
    ):
        largest = np.abs(features.T @ (y - intercept * y.mean())).max() / height
        cases = [("l1", largest / 100, l1_peers)] * (name != "wide, shifted")
        for key, weight, peers in cases + [("l2", 1.0, l2_peers)] * (width > height):
            problem = partial(make, (features, y), intercept=intercept, **{key: weight})
            ratio, detail = ratio_to_peers(problem, peers(features, y, weight, intercept), 3)
            title = f"{name} {height} × {width}, {make.__name__} with {key}: RBCD / fastest peer"
            report(title, ratio, at_most=1.5, detail=detail)
            yield ratio


def main(names):
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    found = [ratio for name in names or DATA for ratio in ratios(name)]
    # Where no peer gets there in time, the ratio is unknown, and is left out.
    report("geometric mean", statistics.geometric_mean(filter(None, found)), at_most=0.8)


if __name__ == "__main__":
    main(sys.argv[1:])

"""Regression on tall, wide, unscaled, uncentred and one-hot data, beside the fastest peer.

    python -m benchmarks.data_shapes [PATTERN ...]

A pattern picks the cases whose titles it matches, as `'tall lasso'` or `path` do.
The data are generated, and the method is that of `sparse_regression`: one thread, and the peers at
the loosest tolerance that reaches the same objective. The peers are scikit-learn, skglm and celer.
"""

import re
import statistics
import sys
import warnings
from functools import partial
from itertools import product

import celer
import numpy as np
import scipy.sparse
import skglm
from sklearn import linear_model
from threadpoolctl import threadpool_limits

from benchmarks.measure import report
from benchmarks.paths import path_ratio
from benchmarks.sparse_regression import lasso_peers, logistic_peers, ratio_to_peers
from rayrbc.problems import lasso, logistic

GROUP = 5  # features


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


def group_peers(features, targets, l1, intercept):
    plain = {"groups": GROUP, "alpha": l1, "fit_intercept": intercept, "max_iter": 1000}
    peers = {"celer": lambda tol: celer.GroupLasso(tol=tol, **plain).fit(features, targets)}
    if not intercept:  # on uncentred columns, one fit of skglm's would take minutes
        peers["skglm"] = lambda tol: skglm.GroupLasso(tol=tol, **plain).fit(features, targets)
    return peers


def samples(name):
    rng = np.random.default_rng(0)
    features = DATA[name](rng)
    height, width = features.shape
    weights = rng.normal(size=width) * (rng.permutation(width) < 30)
    signal = features @ (weights / features.std(axis=0) if name == "unscaled" else weights)
    return features, signal + signal.std() / 2 * rng.normal(size=height)


def ratio(name, make, task):
    """`l1` is a hundredth of the largest useful one, and `l2` is 1."""
    (features, y), intercept = samples(name), name not in ("tall", "wide")
    y = y if make is lasso else np.where(y > np.median(y), 1.0, -1.0)
    grouped = {"groups": GROUP} if task == "groups" else {}
    problem = partial(make, (features, y), intercept=intercept, **grouped)
    key, weight = ("l2", 1.0) if task == "l2" else ("l1", problem().strengths["l1"] / 10)
    if task == "a path":
        return path_ratio(partial(problem, l1=weight), features, y, intercept)
    peers = PEERS[make, task](features, y, weight, intercept)
    return ratio_to_peers(partial(problem, **{key: weight}), peers, 3)


PEERS = {
    (lasso, "l1"): lasso_peers,
    (lasso, "l2"): ridge_peers,
    (lasso, "groups"): group_peers,
    (logistic, "l1"): logistic_peers,
    (logistic, "l2"): l2_logistic_peers,
}
CASES = [
    *product(("tall", "wide", "unscaled", "uncentred", "one-hot"), (lasso, logistic), ["l1"]),
    *product(("wide", "wide, shifted"), (lasso, logistic), ["l2"]),
    *product(("wide", "uncentred"), [lasso], ["groups", "a path"]),
]


def main(wanted):
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    found = []
    for name, make, task in CASES:
        title = f"{name} {make.__name__} with {task}"
        if not wanted or any(re.search(pattern, title) for pattern in wanted):
            times, detail = ratio(name, make, task)
            report(f"{title}: rayrbc / fastest peer", times, at_most=1.5, detail=detail)
            found.append(times)
    # Where no peer gets there in time, the ratio is unknown, and is left out.
    report("geometric mean", statistics.geometric_mean(filter(None, found)), at_most=0.8)


if __name__ == "__main__":
    main(sys.argv[1:])

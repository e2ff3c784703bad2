"""Lasso and l1 logistic regression beside scikit-learn, skglm and celer, on one thread each.

We are timed from the arrays to the result, with default settings, which certify a duality gap
of 1e-8 times the objective at zero. Each peer runs at the loosest tolerance, in powers of ten, at
which its objective is in fact that close to the optimum. All get the data in the layout that suits
them, fit no intercept, and are timed after compilation, as the best of five runs.
"""

import math
import time
import warnings
from functools import partial
from types import SimpleNamespace

import celer
import numpy as np
import scipy.sparse
import skglm
from skglm.datafits import Logistic, Quadratic
from skglm.penalties import L1
from skglm.solvers import AndersonCD, GramCD, ProxNewton
from sklearn import linear_model
from threadpoolctl import threadpool_limits

import rayrbc
from benchmarks.measure import best_seconds, data_file, report
from rayrbc.problems import lasso, logistic
from rayrbc.readers import read_samples

ACCURACY = 1e-8
REPEATS = 5
HOPELESS = 2.0  # a peer that takes this many times the best peer's time is given up
PATIENCE = 5.0  # seconds, which count as the best time until a peer has a better one


def skglm_fit(solver, datafit, features, targets, l1, intercept, tol):
    method = solver(tol=tol, fit_intercept=intercept, max_iter=1000)
    return skglm.GeneralizedLinearEstimator(datafit(), L1(l1), method).fit(features, targets)


def gram_fit(features, targets, l1, tol):
    solver = GramCD(tol=tol, fit_intercept=False, max_iter=100_000)
    return SimpleNamespace(coef_=solver.solve(features, targets, None, L1(l1))[0])


def lasso_peers(features, targets, l1, intercept=False):
    plain = {"alpha": l1, "fit_intercept": intercept, "max_iter": 100_000}
    descent = partial(linear_model.Lasso, **plain)
    peers, narrow = {}, features.shape[1] < 1000
    if narrow and not intercept:
        peers["skglm (Gram)"] = partial(gram_fit, features, targets, l1)
    if not scipy.sparse.issparse(features):
        lars = linear_model.LassoLars(alpha=l1, fit_intercept=intercept, fit_path=False)
        peers["scikit-learn (LARS)"] = lambda tol: lars.fit(features, targets)
        if narrow:
            by_gram = partial(descent, precompute=True)
            peers["scikit-learn (Gram)"] = lambda tol: by_gram(tol=tol).fit(features, targets)
    return peers | {
        "celer": lambda tol: celer.Lasso(tol=tol, **plain).fit(features, targets),
        "skglm": partial(skglm_fit, AndersonCD, Quadratic, features, targets, l1, intercept),
        "scikit-learn": lambda tol: descent(tol=tol).fit(features, targets),
    }


def logistic_peers(features, targets, l1, intercept=False):
    peers = {"skglm": partial(skglm_fit, ProxNewton, Logistic, features, targets, l1, intercept)}
    if intercept:  # celer has none, and liblinear would penalise it
        return peers
    plain = {"C": 1 / (l1 * len(targets)), "fit_intercept": False, "max_iter": 1000}
    rows = features.tocsr() if scipy.sparse.issparse(features) else np.ascontiguousarray(features)
    liblinear = partial(
        linear_model.LogisticRegression, l1_ratio=1, solver="liblinear", random_state=0, **plain
    )
    return peers | {
        "celer": lambda tol: celer.LogisticRegression(tol=tol, **plain).fit(features, targets),
        "scikit-learn": lambda tol: liblinear(tol=tol).fit(rows, targets),
    }


def peer_seconds(fit, accurate, limit):
    fit(1e-1)  # compiles
    for tol in 10.0 ** -np.arange(1, 13):
        began = time.perf_counter()
        model = fit(tol)
        if (took := time.perf_counter() - began) > limit:
            break
        if accurate(model):
            return min(took, best_seconds(partial(fit, tol), repeats=1)), partial(fit, tol)
    return math.inf, None


def ratio_to_peers(make, peers, repeats=REPEATS):
    """Our time over the fastest peer's, and the two in words. `make` gives the problem."""
    problem = make()
    result = rayrbc.solve(problem)
    assert result.converged
    level = result.objective + ACCURACY * result.history["objective"][0]

    def accurate(model):
        x = np.append(model.coef_, getattr(model, "intercept_", 0.0))[: result.x.size]
        return problem.loss.value(problem.columns.apply(x)) + problem.penalty.value(x) <= level

    return race(lambda: rayrbc.solve(make()), peers, accurate, repeats)


def race(run, peers, accurate, repeats):
    times, fits = {}, {}
    for peer, fit in peers.items():
        limit = HOPELESS * min([*times.values(), PATIENCE])
        times[peer], fits[peer] = peer_seconds(fit, accurate, limit)
    close = [peer for peer in times if fits[peer] and times[peer] <= HOPELESS * min(times.values())]
    ours = math.inf
    for _ in range(repeats):  # in turns, so that a slow spell of the machine hits all alike
        ours = min(ours, best_seconds(run, 1))
        times |= {peer: min(times[peer], best_seconds(fits[peer], 1)) for peer in close}
    best = min(times, key=times.get)
    return ours / times[best], f"rayrbc {ours * 1e3:.1f} ms, {best} {times[best] * 1e3:.1f} ms"


def load(path):
    features, targets, _ = read_samples(path)
    if targets.max() > 1:  # news20: the first ten groups against the rest
        targets = np.where(targets <= 10, 1.0, -1.0)
    features = scipy.sparse.csc_matrix(features)
    if features.nnz > math.prod(features.shape) / 2:
        return features.toarray(order="F"), targets
    features.indices, features.indptr = map(np.int32, (features.indices, features.indptr))
    return features, targets


def main():
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    for name in ("leu", "a9a", "news20.bz2"):
        if not (path := data_file(f"libsvm/{name}")):
            continue
        features, targets = load(path)
        largest = np.abs(features.T @ targets).max() / len(targets)
        for make, peers, top in ((lasso, lasso_peers, 1), (logistic, logistic_peers, 0.5)):
            for divisor in (10, 100):
                l1 = largest * top / divisor
                problem = partial(make, (features, targets), l1=l1)
                ratio, detail = ratio_to_peers(problem, peers(features, targets, l1))
                title = f"{make.__name__} on {path.stem}, l1 = max/{divisor}: rayrbc / fastest peer"
                report(title, ratio, at_most=1, detail=detail)


if __name__ == "__main__":
    main()

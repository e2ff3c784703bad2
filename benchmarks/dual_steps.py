"""`sdca` beside liblinear's dual solvers, on one thread each.

For `svm`, liblinear runs with scikit-learn's defaults and C = 1, without an intercept. We are timed
from the arrays to the first review whose objective is as low, and then to our default tolerance.
"""

import warnings
from functools import partial

import numpy as np
import scipy.sparse
from sklearn.linear_model import LogisticRegression
from sklearn.svm import LinearSVC
from threadpoolctl import threadpool_limits

import rayrbc
from benchmarks.measure import best_seconds, data_file, report
from benchmarks.workloads import click_samples
from rayrbc.problems import logistic, svm
from rayrbc.readers import read_samples

ONE_THREAD = rayrbc.Engine("local", threads=1)


def for_liblinear(features):
    rows = scipy.sparse.csr_matrix(features)
    rows.indices, rows.indptr = map(np.int32, (rows.indices, rows.indptr))
    return rows


def compare(title, ours, theirs, at_most=None, repeats=3):
    ours, theirs = best_seconds(ours, repeats), best_seconds(theirs, repeats)
    detail = f"rayrbc {ours:.3f} s, liblinear {theirs:.3f} s"
    report(f"{title}: rayrbc / liblinear", ours / theirs, at_most=at_most, detail=detail)


def hinge(path):
    features, targets, _ = read_samples(path)
    if targets.max() > 1:  # news20: the first ten groups against the rest
        targets = np.where(targets <= 10, 1.0, -1.0)
    samples = for_liblinear(features), targets
    peer = partial(LinearSVC(loss="hinge", fit_intercept=False, random_state=0).fit, *samples)
    w = peer().coef_[0]
    level = (np.maximum(1 - targets * (features @ w), 0).sum() + w @ w / 2) / len(targets)

    def run(callback=None):
        found = rayrbc.solve(svm(samples), engine=ONE_THREAD, callback=callback)
        assert found.objective <= level

    as_low = partial(run, lambda progress: progress.record["objective"] <= level)
    compare(f"svm on {path.stem}, to liblinear's objective", as_low, peer, at_most=1.5)
    compare(f"svm on {path.stem}, to a gap of 1e-6", run, peer)


def clicks(rows=300_000, l2=3e-6):
    features, targets = click_samples(rows)
    samples = for_liblinear(features), targets
    peer = LogisticRegression(solver="liblinear", dual=True, C=1 / (l2 * rows), tol=0.1)

    def run():
        problem = logistic(samples, l2=l2, intercept=True)
        assert rayrbc.solve(problem, engine=ONE_THREAD, tol=1e-6).converged

    compare("clicks", run, partial(peer.fit, *samples), at_most=1, repeats=1)


def main():
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    for name in ("a9a", "news20.bz2"):
        if path := data_file(f"libsvm/{name}"):
            hinge(path)
    clicks()


if __name__ == "__main__":
    main()

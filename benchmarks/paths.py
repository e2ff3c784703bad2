"""A lasso path of 100 points for `data_shapes`. A peer must be accurate at every one of them."""

from functools import partial

import celer
import numpy as np
import skglm
from scipy.interpolate import make_interp_spline
from sklearn import linear_model

import rayrbc
from benchmarks.sparse_regression import ACCURACY, race


def by_lars(features, targets, l1s, tol):
    """It finds the path's corners, between which the weights are linear."""
    options = {"Gram": "auto", "method": "lasso", "max_iter": 10_000}
    corners, _, weights = linear_model.lars_path(features, targets, alpha_min=l1s[-1], **options)
    return make_interp_spline(corners[::-1], weights.T[::-1], 1)(np.minimum(l1s, corners[0])).T


def by_descent(features, targets, l1s, tol):
    return linear_model.lasso_path(features, targets, alphas=l1s, tol=tol, max_iter=100_000)[1]


def by_celer(features, targets, l1s, tol):
    return celer.celer_path(features, targets, "lasso", alphas=l1s, tol=tol, max_iter=1000)[1]


def by_skglm(features, targets, l1s, tol):
    model = skglm.Lasso(tol=tol, fit_intercept=False, max_iter=1000)
    return model.path(features, targets, l1s)[1]


PEERS = {
    "scikit-learn (LARS)": by_lars,
    "scikit-learn": by_descent,
    "celer": by_celer,
    "skglm": by_skglm,
}


def path_ratio(make, features, targets, intercept):
    results = rayrbc.solve_path(make())
    assert all(result.converged for result in results)
    l1s = np.array([result.summary["l1"] for result in results])
    levels = np.array([result.objective for result in results]) + ACCURACY * results[0].objective

    def centred():
        """The peers' paths have no intercept."""
        if not intercept:
            return features, targets
        return features - features.mean(axis=0), targets - targets.mean()

    def accurate(weights):
        matrix, y = centred()
        losses = np.mean((matrix @ weights - y[:, None]) ** 2, axis=0) / 2
        return np.all(losses + l1s * np.abs(weights).sum(axis=0) <= levels)

    def fit(peer, tol):
        return peer(*centred(), l1s, tol)

    peers = {name: partial(fit, peer) for name, peer in PEERS.items()}
    return race(lambda: rayrbc.solve_path(make()), peers, accurate, 3)

"""Small problems that the federated tests share."""

import numpy as np
import pytest

from rayrbc.methods import AcFedDR, AndersonFedDR, FedAvg, FedDR, FedOG, Scaffold, SecantFedDR
from rayrbc.problems import federated_logistic

RUNS = [
    pytest.param(AndersonFedDR(), "full", id="anderson"),
    pytest.param(SecantFedDR(), "nice", id="secant"),
    pytest.param(AcFedDR(), "nice", id="arcog"),
    pytest.param(AcFedDR(schedule="arbc", damping=4), "importance", id="arbc"),
    pytest.param(FedDR(), "independent", id="plain"),
    pytest.param(FedOG(optimism=0.3), "nice", id="fedog"),
    pytest.param(FedAvg(), "nice", id="fedavg"),
    pytest.param(Scaffold(), "nice", id="scaffold"),
]


def samples(count=120, width=6, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((count, width)) * (rng.random((count, width)) < 0.6)
    y = np.where(X @ rng.standard_normal(width) + rng.logistic(size=count) > 0.3, 1.0, -1.0)
    return X, y


def skewed_logistic(**options):
    settings = {"clients": 6, "partition": "dirichlet", "l1": 0.01, "l2": 0.01, "intercept": True}
    return federated_logistic(samples(), **settings | options)


def games(clients=4, dimension=3, seed=0):
    """Matrices and offsets of monotone affine operators that are not gradients."""
    rng = np.random.default_rng(seed)
    roots, skews = rng.standard_normal((2, clients, dimension, dimension)) / np.sqrt(dimension)
    return roots @ roots.mT + skews - skews.mT, rng.standard_normal((clients, dimension))


def logistic_objective(X, y, w, l1=0.0, l2=0.0):
    return np.logaddexp(0, -y * (X @ w)).mean() + l1 * np.abs(w).sum() + l2 / 2 * w @ w

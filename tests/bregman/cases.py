"""Small problems of every kind, and plain statements of their objectives."""

import numpy as np
import scipy.sparse
from scipy.special import kl_div

from rayrbc.core.arrays import namespace
from rayrbc.methods import RBCD
from rayrbc.problems import Loss, deblur, lasso, logistic, nmf, poisson, tomography

KINDS = ("lasso", "logistic", "forward", "reverse")


def plain(**settings):
    """RBCD without any of the additions to the paper's method."""
    return RBCD(extrapolate=False, newton=False, working_set=False, **settings)


def arrays(kind, seed=0, shape=(30, 12), density=0.6):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=shape) * (rng.random(shape) < density)
    truth = rng.normal(size=shape[1]) * (rng.random(shape[1]) < 0.6)
    if kind in ("forward", "reverse"):
        matrix = np.abs(matrix)
        matrix[~matrix.any(axis=1), 0] = 1
        return matrix, rng.poisson(3 * matrix @ np.abs(truth)) + float(kind == "reverse")
    targets = matrix @ truth + rng.normal(size=shape[0])
    labels = np.where(targets > np.median(targets), 1.0, -1.0)
    return matrix, targets if kind == "lasso" else labels


def make(kind, matrix, targets, **settings):
    if kind in ("forward", "reverse"):
        return poisson(matrix, targets, direction=kind, **settings)
    return (lasso if kind == "lasso" else logistic)((matrix, targets), **settings)


def small(kind, sparse=False, **settings):
    """A problem of one of `KINDS`, or a small deblurring, tomography or factorisation."""
    if kind == "deblur":
        image = np.random.default_rng(0).random((9, 7))
        return deblur(image, psf=[[1, 2, 0], [3, 9, 1]], photons=40, **settings)
    if kind == "tomography":
        return tomography(size=6, angles=8, photons=3000, **settings)
    if kind == "nmf":
        return nmf(np.random.default_rng(0).poisson(2.0, (9, 7)), rank=3)
    matrix, targets = arrays(kind)
    matrix = scipy.sparse.csr_array(matrix) if sparse else matrix
    return make(kind, matrix, targets, **{"l1": 0.03} | settings)


def objective(kind, matrix, targets, x, l1=0.0, l2=0.0, background=0.0):
    z = matrix @ x + background
    loss = {
        "lasso": lambda: np.mean((z - targets) ** 2) / 2,
        "logistic": lambda: np.mean(np.logaddexp(0, -targets * z)),
        "forward": lambda: kl_div(targets, z).sum(),
        "reverse": lambda: kl_div(z, targets).sum(),
    }[kind]()
    return loss + np.sum(l1 * np.abs(x) + l2 / 2 * x**2)


class PseudoHuber(Loss):
    """A user's own loss."""

    smoothness = 1.0

    def __init__(self, targets):
        self.targets = targets

    def value(self, z):
        return float(np.sqrt(1 + (z - self.targets) ** 2).sum())

    def gradient(self, z):
        return (z - self.targets) / namespace(z).sqrt(1 + (z - self.targets) ** 2)

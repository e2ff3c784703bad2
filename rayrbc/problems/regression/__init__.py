"""Sparse regression and classification, and the pieces from which such problems are made."""

from rayrbc.forms.composite.form import Composite
from rayrbc.pieces.counts import Poisson, ReverseKL
from rayrbc.pieces.divergences import Burg, Euclidean, Shannon
from rayrbc.pieces.losses import LeastSquares, Logistic, Loss
from rayrbc.problems.regression.fits import lasso, logistic, poisson_regression, svm

__all__ = [
    "Burg",
    "Composite",
    "Euclidean",
    "LeastSquares",
    "Logistic",
    "Loss",
    "Poisson",
    "ReverseKL",
    "Shannon",
    "lasso",
    "logistic",
    "poisson_regression",
    "svm",
]

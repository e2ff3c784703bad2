"""Losses: the part `f` of `f(Ax) + r(x)`."""

from rayrbc.pieces.losses.base import DualLoss, Loss, UsersLoss
from rayrbc.pieces.losses.hinge import Hinge, RoundedHinge
from rayrbc.pieces.losses.log_link import LogLink
from rayrbc.pieces.losses.means import (
    Classifier,
    LeastSquares,
    Logistic,
    MeanLoss,
    Saturating,
    chances_of_error,
    checked_weights,
    logistic_losses,
)

__all__ = [
    "Classifier",
    "DualLoss",
    "Hinge",
    "LeastSquares",
    "LogLink",
    "Logistic",
    "Loss",
    "MeanLoss",
    "RoundedHinge",
    "Saturating",
    "UsersLoss",
    "chances_of_error",
    "checked_weights",
    "logistic_losses",
]

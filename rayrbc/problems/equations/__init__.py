"""Equations and min-max games."""

from rayrbc.forms.equation.form import Equation
from rayrbc.problems.equations.ambiguous_features import robust_logistic
from rayrbc.problems.equations.games import minimax
from rayrbc.problems.equations.payoffs import matrix_game
from rayrbc.problems.equations.systems import affine

__all__ = ["Equation", "affine", "matrix_game", "minimax", "robust_logistic"]

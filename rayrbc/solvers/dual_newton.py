"""Minimising the quadratic model through its dual, for far more columns than rows under `l2`.

The model's minimiser is `x(u) = argmin (Aᵀu)·x + r(x)` at the slopes `u` that it leads to. With
`u = slopes + roots·v`, where `roots²` are the curvatures, `v` minimises a convex function with the
gradient `v - roots·A(x(u) - x)` and the Hessian `I + roots·A_F·diag(1/l2)·A_Fᵀ·roots`, where `F`
are the coordinates off their kinks and bounds. This is the semismooth Newton method of Li, Sun and
Toh, *A highly efficient semismooth Newton augmented Lagrangian method for solving Lasso problems*.
"""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from rayrbc.core.arrays import Array, Vector
from rayrbc.linalg.elementary import soft_threshold_of
from rayrbc.linalg.fetching import on_host
from rayrbc.linalg.sharded import each
from rayrbc.linalg.threads import blas_for
from rayrbc.pieces.regulariser import Regulariser
from rayrbc.solvers.linear_model import Fit

# Too faint an l2 is made up by a tether to the present point. These are the least that the two may
# come to, of the column's curvature: where l1 has a kink, and for the factorisation's sake.
AT_KINKS, LEAST_BEND = 1e-7, 1e-14
FREEDOM = 1e3  # a column without l2 moves this many times as freely as all others together
MOST_STEPS, HALVINGS = 20, 30
ENOUGH = 1e-7  # of the first gradient


def minimised_in_the_dual(fit: Fit) -> Array:
    matrix, penalty, x = fit.model.matrix, fit.model.penalty, fit.x
    l1, l2, metric = penalty.terms.l1, penalty.terms.l2, penalty.metric
    least = max(1 / (FREEDOM * (1 + np.sum(metric / np.where(l2 > 0, l2, np.inf)))), LEAST_BEND)
    bends = np.maximum(l2, np.where(l1 > 0, max(least, AT_KINKS), least) * metric)
    pulls = (bends - l2) * x - fit.gradient
    roots, v, first = np.sqrt(on_host(fit.curvatures)), np.zeros(matrix.shape[0]), None
    best = each(_best, penalty, pulls, bends)
    for _ in range(MOST_STEPS):
        gradient = v - roots * on_host(matrix @ (best - x))
        size = float(np.linalg.norm(gradient))
        first = first or size
        # `v` is the scaled change of `Ax`, so a gradient far below it has little to add.
        if not size > ENOUGH * min(first, float(np.linalg.norm(v))):
            break
        hessian = matrix.row_gram(each(_is_free, penalty, best) / bends) * roots * roots[:, None]
        with blas_for(len(v) ** 3 / 6):
            factor, failed = lapack.dpotrf(hessian + np.eye(len(v)), overwrite_a=True)
            direction = 0 * v if failed else -lapack.dpotrs(factor, gradient)[0]
        turn, fall, length = matrix.T @ (roots * direction), -float(gradient @ direction), 1.0
        for _ in range(HALVINGS if fall > 0 else 0):  # to about where the dual stops falling
            trial = each(_best, penalty, moved := pulls - turn * length, bends)
            if (slope := (v + length * direction) @ direction + turn @ (x - trial)) <= fall / 10:
                break
            length *= max(fall / (fall + float(slope)), 0.25)
        else:
            break
        v, pulls, best = v + length * direction, moved, trial
    return best


def _best(penalty: Regulariser, pulls: Vector, bends: Vector) -> Vector:
    return penalty.clipped(soft_threshold_of(pulls, penalty.terms.l1) / bends)


def _is_free(penalty: Regulariser, x: Vector) -> Any:
    l1, _, lower, upper = penalty.terms
    return ((x != 0) | (l1 == 0)) & (lower < x) & (x < upper)

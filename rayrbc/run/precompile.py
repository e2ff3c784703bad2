"""Compiling all code in advance, by solving small problems that between them reach all of it.

Numba compiles a function for the types that it is called with, and only a real run shows those.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from rayrbc import problems, prox
from rayrbc.core.arrays import Matrix
from rayrbc.engines.settings import Engine
from rayrbc.linalg import code_cache
from rayrbc.linalg.assembly import SparseAssembly
from rayrbc.linalg.columns import Stored
from rayrbc.linalg.elementary import exp_of
from rayrbc.linalg.moments import Moments
from rayrbc.linalg.own_rows import SingleRows
from rayrbc.linalg.row_products import threaded_dot
from rayrbc.protocol import Problem
from rayrbc.run.solver import solve

PASSES = 30  # enough for the steps that a method takes only at its reviews
# Simulated workers get the same shards and messages as real ones, and need no Ray.
ENGINES = (Engine("local", threads=1), Engine("local", threads=2), Engine("simulated", 2))

Steps = Iterator[Callable[[], None]]


def steps() -> Iterator[tuple[str, Callable[[], None]]]:
    """Each with what it compiles, in words."""
    for title, family in (
        ("regression", _regression),
        ("imaging and counts", _counts),
        ("equations and games", _equations),
        ("programs", _programs),
        ("federated learning", _federated),
    ):
        yield from ((title, step) for step in family())
    yield "code for large data", _for_large_data
    yield "code for threads", _compile_both_forms


def _runs(problem: Problem, *named: str, passes: int = PASSES) -> Steps:
    """By the default method, and then by each of those that are named."""
    return (partial(_run, problem, method, passes) for method in (None, *named))


def _run(problem: Problem, method: str | None, passes: int) -> None:
    for engine in ENGINES:
        if solve(problem, method, engine=engine, max_passes=passes).status == "interrupted":
            raise KeyboardInterrupt


def _compile_both_forms() -> None:
    """Small problems seldom take threads, and this machine may have only one core."""
    forms = defaultdict(list)
    for function in code_cache.functions:
        forms[id(function.py_func.__code__)].append(function)  # as `threaded` makes them
    for twins in forms.values():
        for signature in {signature for one in twins for signature in one.signatures}:
            for one in twins:
                one.compile(signature)


def _for_large_data() -> None:
    """Only problems of many megabytes would reach this code, so it is called directly."""
    ones, places = np.ones(4), np.arange(4)
    single = SingleRows(np.eye(4, dtype=np.float32, order="F"))
    single.adjoint(single.apply(ones))
    Stored(np.eye(4)).centred(ones)
    Moments(4).add_entries(places, places, ones)
    SparseAssembly((4, 4), places, 0 * ones, places * 0 + 1).add(places, places, ones)
    long = np.zeros(2**20)
    threaded_dot(1, exp_of(long), long)


def _dense(height: int, width: int) -> Matrix:
    return np.random.default_rng(0).standard_normal((height, width))


def _sparse(height: int, width: int) -> Matrix:
    entries = _dense(height, width)
    return scipy.sparse.csr_array(entries * (entries > 1))


def _image(side: int) -> Matrix:
    return np.random.default_rng(0).poisson(50, (side, side)).astype(float)


def _labelled(features: Matrix, classes: int = 2) -> tuple[Matrix, Any]:
    scores = features @ _dense(features.shape[1], 1)[:, 0]
    return features, scores.argsort().argsort() * classes // len(scores)


def _regression() -> Steps:
    for features in (_dense(60, 12), _sparse(120, 40)):
        two, three = _labelled(features), _labelled(features, 3)
        yield from _runs(problems.lasso(three, l1=0.01, intercept=True), "rbcd", "arbcd", "newton")
        yield from _runs(problems.lasso(three, l1=0.01, groups=4), "newton")
        yield from _runs(problems.lasso(three, l1=0.001, positive=True), "newton")
        yield from _runs(problems.logistic(two, l2=0.01), "rbcd", "sdca", "newton")
        yield from _runs(problems.logistic(three, l1=0.01), "rbcd", "arbcd", "newton")
        yield from _runs(problems.poisson_regression(three, l1=0.01, intercept=True))
        yield from _runs(problems.svm(two, l2=0.01, intercept=True))
    for features in (_dense(2000, 30), _dense(30, 2000)):
        yield from _runs(problems.lasso(_labelled(features), l2=0.01), "newton", passes=10)


def _counts() -> Steps:
    penalties: list[dict[str, Any]] = [{"l2": 0.01}, {"tv": 0.1}]
    for weights in penalties:
        yield from _runs(problems.deblur(_image(16), **weights), "rbcd", "arbcd", passes=5)
        yield from _runs(problems.deblur(_image(256), **weights), passes=1)  # on threads
        yield from _runs(problems.tomography(size=12, angles=8, **weights), "rbcd", passes=5)
    yield from _runs(problems.poisson(size=20), "bpg", "arbcd")
    yield from _runs(problems.nmf(abs(_dense(20, 12)), rank=2))


def _equations() -> Steps:
    yield from _runs(problems.minimax(40), "arcog", "rcog")
    yield from _runs(problems.matrix_game(_dense(12, 8)))
    yield from _runs(problems.robust_logistic(_labelled(_dense(40, 4))))
    system = _sparse(40, 40) + 20 * scipy.sparse.eye_array(40)
    yield from _runs(problems.affine(system.toarray(), np.ones(40)))
    for index in (np.int32, np.int64):
        parts = system.data, system.indices.astype(index), system.indptr.astype(index)
        yield from _runs(problems.affine(scipy.sparse.csr_array(parts), np.ones(40)))


def _programs() -> Steps:
    for matrix in (_dense(10, 30), _sparse(10, 30)):
        given: dict[str, Any] = {"matrix": matrix, "rhs": matrix @ np.ones(30), "cost": np.ones(30)}
        yield from _runs(problems.constrained(**given, lower=0), "pdhg", "primal_dual", passes=300)
        yield from _runs(problems.constrained(**given, hessian=np.eye(30) + 1), "pdhg", passes=300)
        cone = problems.LinearlyConstrained(**given, penalty=prox.SecondOrderCone())
        yield from _runs(cone, "pdhg", passes=300)


def _federated() -> Steps:
    for features in (_dense(2000, 40), _sparse(60, 20)):  # the first is shared among threads
        two, three = _labelled(features), _labelled(features, 3)
        model = problems.federated_logistic(two, clients=4, l2=0.01)
        yield from _runs(model, "acfeddr", "fedavg", "feddr_secant", passes=10)
        yield from _runs(problems.federated_logistic(three, clients=4, l1=0.01), passes=10)
        yield from _runs(problems.federated_least_squares(three, clients=4), passes=10)

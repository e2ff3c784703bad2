"""Compiling all code in advance, by solving small problems that between them reach all of it.

Numba compiles a function for the types that it is called with, and only a real run shows those.
"""

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from rayrbc import methods, problems, prox
from rayrbc.core.arrays import Matrix
from rayrbc.engines.settings import Engine
from rayrbc.linalg import code_cache
from rayrbc.protocol import Method, Problem
from rayrbc.run.solver import solve

PASSES = 30  # enough for the steps that a method takes only at its reviews
# Simulated workers get the same shards and messages as real ones, and need no Ray.
ENGINES = (Engine("local", threads=1), Engine("local", threads=2), Engine("simulated", 2))
ON_THREADS = "_on_threads"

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
    yield "code for threads", _compile_both_forms


def _runs(problem: Problem, *named: Method | str, passes: int = PASSES) -> Steps:
    """By the default method, and then by each of those that are named."""
    return (partial(_run, problem, method, passes) for method in (None, *named))


def _run(problem: Problem, method: Method | str | None, passes: int) -> None:
    for engine in ENGINES:
        if solve(problem, method, engine=engine, max_passes=passes).status == "interrupted":
            raise KeyboardInterrupt


def _compile_both_forms() -> None:
    """Small problems seldom take threads, and this machine may have only one core."""
    named = {(one.__module__, one.py_func.__qualname__): one for one in code_cache.functions}
    for (module, name), alone in named.items():
        if shared := named.get((module, name + ON_THREADS)):
            for signature in {*alone.signatures, *shared.signatures}:
                alone.compile(signature)
                shared.compile(signature)


def _dense(height: int, width: int) -> Matrix:
    return np.random.default_rng(0).standard_normal((height, width))


def _sparse(height: int, width: int) -> Matrix:
    entries = _dense(height, width)
    return scipy.sparse.csr_array(entries * (entries > 1))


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
    for features in (_dense(2000, 30), _dense(2000, 30).astype(np.float32), _dense(30, 2000)):
        yield from _runs(problems.lasso(_labelled(features), l2=0.01), "newton", passes=10)
    yield _read_in_parts


def _read_in_parts() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for name in ("first", "second"):
            rows = (f"{at % 2} 1:{at} {2 + at % 9}:1\n" for at in range(30))
            Path(folder, f"{name}.svm").write_text("".join(rows))
        _run(problems.logistic(folder, l1=0.01, intercept=True), None, PASSES)


def _counts() -> Steps:
    for penalty in ({"l2": 0.01}, {"tv": 0.1}):
        weights: dict[str, Any] = penalty
        yield from _runs(problems.deblur(size=16, **weights), "rbcd", "arbcd", passes=5)
        yield from _runs(problems.deblur(size=256, **weights), "rbcd", passes=1)  # on threads
        yield from _runs(problems.tomography(size=12, angles=8, **weights), "rbcd", passes=5)
    yield from _runs(problems.poisson(size=20), "bpg", "arbcd")
    yield from _runs(problems.nmf(abs(_dense(20, 12)), rank=2))


def _equations() -> Steps:
    yield from _runs(problems.minimax(40), "arcog", "rcog")
    yield from _runs(problems.matrix_game(_dense(12, 8)))
    yield from _runs(problems.robust_logistic(_labelled(_dense(40, 4))))
    for size, index in ((40, np.int32), (40, np.int64), (2**18, np.int32)):  # long sums differ
        bands = scipy.sparse.diags_array([-1.0, 4.0, -2.0], offsets=(-7, 0, 1), shape=(size, size))
        matrix = bands.tocsr()
        matrix.indices, matrix.indptr = matrix.indices.astype(index), matrix.indptr.astype(index)
        yield from _runs(problems.affine(matrix, np.ones(size)), passes=3)


def _programs() -> Steps:
    for matrix in (_dense(10, 30), _sparse(10, 30)):
        given: dict[str, Any] = {"matrix": matrix, "rhs": matrix @ np.ones(30), "cost": np.ones(30)}
        yield from _runs(problems.constrained(**given, lower=0), "pdhg", "primal_dual", passes=300)
        yield from _runs(problems.constrained(**given, hessian=np.eye(30) + 1), "pdhg", passes=300)
        cone = problems.LinearlyConstrained(**given, penalty=prox.SecondOrderCone())
        yield from _runs(cone, "pdhg", passes=300)
    twice = scipy.sparse.vstack([_sparse(10, 30)] * 2)  # with limits that cannot be met
    limits = np.arange(20.0), np.append(np.arange(19.0), np.inf)
    yield from _runs(problems.constrained(twice, row_lower=limits[0], row_upper=limits[1]), "pdhg")


def _federated() -> Steps:
    for features in (_dense(60, 8), _sparse(60, 20)):
        two, three = _labelled(features), _labelled(features, 3)
        model = problems.federated_logistic(two, clients=4, l2=0.01)
        yield from _runs(model, "acfeddr", "fedavg", methods.SecantFedDR(), passes=10)
        yield from _runs(problems.federated_logistic(three, clients=4, l1=0.01), passes=10)
        yield from _runs(problems.federated_least_squares(three, clients=4), passes=10)

"""Conjugate gradients on sparse rows: the block of frequent columns, and sharded weights."""

from itertools import pairwise

import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import LogisticRegression

import rayrbc
from benchmarks.workloads import click_samples
from rayrbc import Engine
from rayrbc.core.arrays import Device
from rayrbc.linalg import data_matrix
from rayrbc.linalg.columns import Stored
from rayrbc.linalg.data_matrix import DataMatrix, MatrixPart
from rayrbc.linalg.sharded import Communicator, each
from rayrbc.solvers import normal_equations

FEATURES, LABELS = click_samples(9000, columns=8000)
L2 = 1e-4


def solved(shards, most_steps):
    """A ridge's normal equations, with every tenth weight held at zero."""
    communicator, bounds = (
        Communicator(shards, Device()),
        np.linspace(0, 9000, shards + 1, dtype=int),
    )
    rows = [Stored(FEATURES[first:stop]) for first, stop in pairwise(bounds)]
    matrix = DataMatrix(each(MatrixPart, communicator.scatter(rows)))
    curvatures, bends = communicator.split(np.full(9000, 1 / 9000), bounds), np.full(8000, L2)
    free, downhill = np.arange(8000) % 10 > 0, FEATURES.T @ LABELS / 9000
    units = free / np.sqrt(matrix.gram_diagonal(curvatures) + bends)
    given = matrix, curvatures, bends, downhill, units, 1e-16, most_steps
    found = normal_equations.conjugate_step(*given)
    left = downhill - FEATURES.T @ (FEATURES @ found.step) / 9000 - L2 * found.step
    assert not found.step[~free].any()
    assert found.gain == pytest.approx(found.step @ (downhill + left) / 2, rel=1e-5)
    return found.finished, np.linalg.norm(units * left)


@pytest.mark.parametrize("shards", [1, 3])
def test_the_block_saves_steps_and_solves_the_same_system(shards, monkeypatch):
    monkeypatch.setattr(data_matrix, "WORTH_SHARDING", 1000)
    finished, left = solved(shards, 130)
    assert finished
    assert left <= 2e-8
    _, early = solved(shards, 60)
    monkeypatch.setattr(normal_equations, "LEAST_ENTRIES", np.inf)
    assert early < solved(shards, 60)[1] / 30


@pytest.mark.parametrize("engine", [Engine("local", 1), Engine("simulated", 3)])
def test_newton_finds_scikit_learns_fit_with_sharded_weights(engine, monkeypatch):
    monkeypatch.setattr(data_matrix, "WORTH_SHARDING", 1000)
    monkeypatch.setattr("rayrbc.solvers.newton.MOST_COLUMNS", 10)
    problem = rayrbc.problems.logistic((FEATURES, LABELS), l2=L2, intercept=True)
    found = rayrbc.solve(problem, "newton", engine=engine, tol=1e-12)
    peer = LogisticRegression(C=1 / (L2 * 9000), solver="newton-cg", tol=1e-10)
    peer.fit(scipy.sparse.csr_matrix(FEATURES), LABELS)
    np.testing.assert_allclose(found.x, np.append(peer.coef_, peer.intercept_), atol=1e-4)

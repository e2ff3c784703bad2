"""A run judges a linear system as `check_solution` does, wherever its vectors are."""

import numpy as np
import pytest
import scipy.sparse

import rayrbc
from rayrbc import Engine
from rayrbc.checks import check_solution
from rayrbc.problems import affine

ENGINES = {
    "pieces": Engine("local", 1, threads=2),
    "shards": Engine("local", 3),
    "copies": Engine("simulated", 2),
    "a GPU": Engine("local", device="cuda"),
    "GPUs": Engine("simulated", 2, device="cuda"),
}


def springs(size, count, stiffness):
    """A chain, some of whose links are stiff and taut, with its answer and a point beside that."""
    answer, shift = np.linspace(1, 2, size), np.zeros(size)
    links = scipy.sparse.eye_array(size - 1, size) - scipy.sparse.eye_array(size - 1, size, k=1)
    weights = np.ones(size - 1)
    weights[:count], shift[: count + 1] = stiffness, 0.5
    matrix = scipy.sparse.eye_array(size) + links.T @ scipy.sparse.diags_array(weights) @ links
    return affine(matrix.tocsr(), -matrix @ answer), answer, answer + shift


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("size", "count", "stiffness"),
    [(30, 1, 1e12), (30, 29, 1e12), (300, 2, 1e12), (300, 299, 1e12), (300, 9, 1.0)],
)
def test_the_verdict_is_the_same(size, count, stiffness, engine, meter, monkeypatch):
    monkeypatch.setattr("rayrbc.linalg.layout.PIECE", 7)
    monkeypatch.setattr("rayrbc.forms.distance.ROWS_AT_ONCE", 64)
    problem, answer, wrong = springs(size, count, stiffness)
    for x, is_right in [(answer, True), (wrong, False)]:
        result = rayrbc.solve(problem, engine=ENGINES[engine], start=x, max_iterations=0)
        verdict = check_solution(problem, x)
        assert result.converged == bool(verdict) == is_right
        assert set(verdict.notes) <= set(result.notes)
    assert result.summary == pytest.approx(verdict.figures, rel=1e-2)

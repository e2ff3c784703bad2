"""RBCD never goes uphill or leaves the domain, and its measure never flatters."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import rayrbc
from rayrbc import Engine
from rayrbc.methods import ARBCD, RBCD
from rayrbc.samplings import Full, Importance, Independent, Nice, Sets, Shuffle, Uniform
from tests.bregman.cases import KINDS, arrays, make, objective, plain, small
from tests.support import iterates

SAMPLINGS = [
    Uniform(),
    Shuffle(),
    Importance(),
    Nice(2),
    Independent(0.5),
    Full(),
    Sets([[0, 1], [1, 2, 3]]),
]


@settings(max_examples=120)
@given(
    kind=st.sampled_from(KINDS),
    method=st.sampled_from([RBCD(), plain(), RBCD(newton=False), RBCD(constants="paper")]),
    sampling=st.sampled_from(SAMPLINGS),
    engine=st.sampled_from([Engine("local"), Engine("local", workers=3, mode="sweeps")]),
    seed=st.integers(0, 10**6),
    height=st.integers(4, 20),
    density=st.sampled_from([0.3, 1.0]),
    spread=st.sampled_from([0, 4]),
    l1=st.sampled_from([0.0, 0.05]),
    l2=st.sampled_from([0.0, 0.3]),
    blocks=st.sampled_from([None, 4, [1, 4, 2, 1]]),
)
def test_rbcd_never_raises_the_objective(
    kind, method, sampling, engine, seed, height, density, spread, l1, l2, blocks
):
    matrix, targets = arrays(kind, seed, (height, 8), density)
    matrix *= 10.0 ** np.random.default_rng(seed).uniform(-spread, spread, 8)
    paper = method.constants == "paper"
    l2 = 0.0 if paper and kind == "reverse" else l2
    stored = matrix if seed % 2 else scipy.sparse.csc_array(matrix)
    blocks = 4 if isinstance(sampling, Sets) else blocks
    problem = make(kind, stored, targets, l1=l1, l2=l2, blocks=blocks)
    points = iterates(problem, method, 24, sampling=sampling, engine=engine, seed=seed)
    values = np.array([objective(kind, matrix, targets, x, l1, l2) for x in points])
    assert len(values) == 25
    assert np.all(np.diff(values) <= 1e-11 * (1 + values[:-1]))
    if kind in ("forward", "reverse"):
        assert points.min() >= 0
    if kind == "forward" and paper and targets.any():
        assert points[:, matrix.any(axis=0)].min() > 0


@pytest.mark.parametrize("sampling", [Shuffle(), Nice(2), Full()])
def test_factorisation_never_goes_uphill(sampling):
    result = rayrbc.solve(small("nmf"), sampling=sampling, max_iterations=90, record_every=1)
    assert np.all(np.diff(result.history["objective"]) <= 1e-11)
    assert result.x.min() >= 0


@pytest.mark.parametrize("kind", ["forward", "reverse"])
@pytest.mark.parametrize("constants", ["local", "paper"])
def test_arbcd_stays_in_the_orthant(kind, constants):
    assert iterates(small(kind), ARBCD(constants=constants), 200).min() >= 0


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("l1", "l2"), [(0.03, 0.0), (0.0, 0.1), (0.03, 0.1)])
def test_the_duality_gap_bounds_the_true_one(kind, l1, l2):
    problem = small(kind, l1=l1, l2=l2)
    least = rayrbc.solve(problem, tol=1e-12).objective
    history = rayrbc.solve(problem, plain(), max_passes=15, record_every=5).history
    assert np.all(history["duality_gap"] >= history["objective"] - least - 1e-12)
    assert history["duality_gap"][-1] < history["duality_gap"][0] / 10


@pytest.mark.parametrize("kind", KINDS)
def test_small_steps_are_not_convergence(kind):
    result = rayrbc.solve(small(kind, l1=0.0), RBCD(constants=1e14), max_passes=3)
    assert result.status == "max_passes"
    assert result.residual > 1e-2


def test_a_point_stuck_near_the_boundary_is_not_converged():
    problem = small("forward")
    start = rayrbc.solve(problem).x
    start[start.argmax()] = 0
    result = rayrbc.solve(problem, RBCD(constants="paper"), start=start + 1e-14, max_passes=3)
    assert result.residual > 1e-3


def test_a_step_that_is_too_long_diverges_and_keeps_the_best_point():
    result = rayrbc.solve(small("lasso"), RBCD(constants=0.01))
    assert result.status == "diverged"
    assert np.isfinite(result.x).all()
    assert "constants=local" in result.notes[0]

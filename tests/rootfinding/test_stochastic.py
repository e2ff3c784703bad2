"""Stochastic operators: steps that suit noise, runs that repeat, and no verdict."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rayrbc
from rayrbc import Engine, InputError
from rayrbc.checks import check_solution
from rayrbc.methods import ARCOG, RCFA
from rayrbc.operators import Stochastic
from rayrbc.problems import Equation
from rayrbc.prox import Box, Product, Simplex
from tests.own.methods import Sega

ANSWER = np.array([1.0, -2.0, 3.0, 0.5])
TURN = np.kron([[0.0, 1.0], [-1.0, 0.0]], np.eye(2))


def noisy(matrix, scale=1.0, **options):
    def rows_of(x, rows, rng):
        exact = matrix[rows] @ (x - ANSWER)
        return scale * (exact + 0.3 * rng.normal(size=exact.size))

    return Equation(Stochastic(None, 4, block=rows_of), **options)


@pytest.mark.parametrize(
    ("matrix", "method"), [(np.eye(4), None), (np.eye(4), "rcfa"), (TURN, None), (TURN, "og")]
)
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_automatic_steps_average_the_noise_out(matrix, method, scale):
    result = rayrbc.solve(noisy(matrix, scale, blocks=2), method, max_passes=600)
    assert (result.status, result.notes) == ("max_passes", [])
    assert len(result.history["residual"]) == 2
    assert_allclose(result.x, ANSWER, atol=0.25)


def test_noise_does_not_push_the_point_off_its_bounds():
    problem = Equation(Stochastic(lambda x, rng: x + 0.5 + rng.normal(size=100), 100), Box(0, 1))
    assert rayrbc.solve(problem, max_passes=1000).x.mean() < 0.01


def test_a_game_with_random_payoffs():
    payoffs = np.array([[2.0, -1.0], [-1.0, 1.0]])

    def field(z, rng):
        drawn = payoffs + 0.3 * rng.normal(size=(2, 2))
        return np.r_[drawn @ z[2:], -drawn.T @ z[:2]]

    problem = Equation(Stochastic(field, 4), Product([(Simplex(), 2), (Simplex(), 2)]))
    assert_allclose(rayrbc.solve(problem, max_passes=1000).x, [0.4, 0.6] * 2, atol=0.05)


@pytest.mark.parametrize("method", [None, "og", ARCOG(step=0.05), Sega()])
def test_monitoring_workers_and_resuming_change_nothing(method, tmp_path):
    def run(rounds=30, **options):
        return rayrbc.solve(noisy(np.eye(4) + TURN), method, max_iterations=rounds, **options).x

    x = run()
    assert_array_equal(run(record_every=1), x)
    assert_array_equal(run(engine=Engine("local", 3)), x)
    run(7, checkpoint=tmp_path)
    assert_array_equal(run(checkpoint=tmp_path, resume=True, engine=Engine("simulated", 2)), x)
    assert not np.array_equal(run(seed=1), x)


def test_each_block_and_round_has_draws_of_its_own():
    problem = Equation(Stochastic(None, 3, block=lambda x, rows, rng: x[rows] + rng.normal()))
    seen, method = [], RCFA(step=1.0)  # with which the point is the last noise

    def note(progress):
        seen.extend(progress.solution()["x"].round(9))

    rayrbc.solve(problem, method, sampling="full", max_passes=5, record_every=1, callback=note)
    assert len(set(seen[3:])) == 15


def test_no_point_passes_for_a_solution():
    problem = Equation(Stochastic(lambda x, rng: x - 1, 1))
    assert not check_solution(problem, [1.0])
    with pytest.raises(InputError, match="give a budget"):
        rayrbc.solve(problem, tol=1e-2)


@pytest.mark.parametrize(
    ("method", "cause"), [("arcog", "piles up"), ("forward", "exact values"), ("anderson", "exact")]
)
def test_methods_that_need_exact_values_say_so(method, cause):
    with pytest.raises(InputError, match=cause):
        rayrbc.solve(noisy(np.eye(4)), method)

"""Flat starts, odd scales and careless functions end at the solution, or do not claim to."""

import numpy as np
import pytest

import rayrbc
from rayrbc import InputError
from rayrbc.operators import Affine, ForwardBackward, Function
from rayrbc.problems import Equation, affine, matrix_game
from rayrbc.prox import Box, NonNegative, Simplex
from tests.rootfinding.cases import game, true_residual

CURVES = {
    "saturating": (lambda x: np.tanh(x - 11.5), 11.5),
    "flat, then cubic": (lambda x: x**3 - 8, 2.0),
    "exponential": (lambda x: np.exp(x) - 1e4, np.log(1e4)),
    "cubic game": (lambda x: np.array([x[0] ** 3 + x[1] - 9, x[1] ** 3 - x[0] + 1]), [2, 1]),
}


@pytest.mark.parametrize("constraint", [None, NonNegative(), Box(0, 20)])
@pytest.mark.parametrize("name", CURVES)
def test_the_slope_at_the_start_does_not_mislead(name, constraint):
    function, zero = CURVES[name]
    result = rayrbc.solve(Equation(Function(function, 2), constraint))
    assert result.converged
    np.testing.assert_allclose(result.x, zero, rtol=1e-6)


def test_a_wrong_constant_cannot_pass_for_convergence():
    operator = Function(CURVES["saturating"][0], 2, lipschitz=1e-9, cocoercivity=1e9)
    result = rayrbc.solve(Equation(ForwardBackward(operator, NonNegative())), max_passes=300)
    assert not result.converged or np.allclose(result.x, 11.5)


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_the_cheapest_vertex_is_found_at_any_scale(size):
    costs = Affine(np.zeros((3, 3)), size * np.array([3.0, 1.0, 2.0]))
    np.testing.assert_allclose(rayrbc.solve(Equation(costs, Simplex())).x, [0, 1, 0], atol=1e-6)


def test_an_origin_that_solves_the_problem_is_no_yardstick():
    matrix, offset = game()
    homogeneous = rayrbc.solve(affine(1e-9 * matrix, 0 * offset), start=np.ones(24))
    assert np.abs(homogeneous.x).max() < 1e-7
    solved = rayrbc.solve(Equation(Affine(matrix, offset), origin=np.linalg.solve(matrix, -offset)))
    assert (solved.status, solved.iterations) == ("converged", 0)


@pytest.mark.parametrize("method", ["krylov", "arcog"])
def test_a_symmetrised_system_takes_a_warm_start(method):
    matrix, offset = np.random.default_rng(0).normal(size=(8, 8)), np.ones(8)
    rough = rayrbc.solve(affine(matrix, offset, symmetrise=True), method, tol=1e-3)
    fine = rayrbc.solve(affine(matrix, offset, symmetrise=True), method, start=rough)
    assert fine.history["residual"][0] == pytest.approx(rough.residual)
    assert true_residual(matrix, offset, fine.x) <= 1e-8


def test_single_precision_a_reused_array_and_a_map_that_works_in_place():
    matrix, offset = game(6, coupling=3)
    skew, reused = matrix - np.eye(6), np.empty(6)
    single = Function(lambda x: (skew @ x + offset).astype(np.float32), 6)
    assert rayrbc.solve(Equation(single), tol=1e-5).converged
    careless = (lambda x: np.add(matrix @ x, offset, out=reused), lambda x, step: x.clip(0, out=x))
    careful = (lambda x: matrix @ x + offset, lambda x, step: x.clip(0))
    first, second = (
        rayrbc.solve(Equation(Function(f, 6), prox, splitting="forward_backward_forward"))
        for f, prox in (careless, careful)
    )
    np.testing.assert_array_equal(first.x, second.x)


def test_a_checkpoint_tells_functions_apart(tmp_path):
    rayrbc.solve(Equation(Function(lambda x: x - 1, 3)), checkpoint=tmp_path)
    with pytest.raises(InputError, match="another problem"):
        rayrbc.solve(Equation(Function(lambda x: x - 2, 3)), checkpoint=tmp_path, resume=True)


def test_a_table_of_numbers_may_be_said_to_have_a_header(tmp_path):
    (path := tmp_path / "years.csv").write_text("2020,2021\n2,0\n0,4\n")
    np.testing.assert_allclose(rayrbc.solve(affine(path, [-2, -2], header=True)).x, [1, 0.5])
    assert rayrbc.solve(matrix_game(path, header=True)).summary["value"] == pytest.approx(4 / 3)
    assert rayrbc.solve(matrix_game(path, header=False)).x.size == 3

"""Each residual leads back to the solution of the inclusion, and has the constant it claims."""

import numpy as np
import pytest
import scipy.sparse

import rayrbc
from rayrbc import Engine, InputError, operators, prox
from rayrbc.checks import check_operator
from rayrbc.operators import Affine
from rayrbc.problems import Equation
from tests.rootfinding.cases import game, weak_minty
from tests.support import StrictDevice

MATRIX, OFFSET = game(12)
DENSE, SPARSE = Affine(MATRIX, OFFSET), Affine(scipy.sparse.csr_array(MATRIX), OFFSET)
SIMPLEX = prox.Simplex(3.0)


def onto_the_plane(x, step):
    return x + (3 - x.sum()) / x.size


RESIDUALS = {
    "forward-backward": operators.ForwardBackward(DENSE, SIMPLEX),
    "backward-forward": operators.BackwardForward(SPARSE, SIMPLEX),
    "forward-backward-forward": operators.ForwardBackwardForward(DENSE, SIMPLEX),
    "Douglas-Rachford": operators.DouglasRachford(DENSE, SIMPLEX),
    "sparse Douglas-Rachford": operators.DouglasRachford(SPARSE, SIMPLEX),
    "three operators": operators.ThreeOperator(DENSE, prox.NonNegative(), onto_the_plane),
}


def by_projected_steps(mapping):
    x = np.zeros(12)
    for _ in range(1000):
        x = mapping(x - 0.1 * (MATRIX @ x + OFFSET), 0.1)
    return x


@pytest.mark.parametrize("name", RESIDUALS)
def test_leads_back_to_the_users_variables(name):
    problem = Equation(RESIDUALS[name], blocks=4)
    result = rayrbc.solve(problem, tol=1e-11, engine=Engine("local", 2))
    np.testing.assert_allclose(result.x, by_projected_steps(SIMPLEX), atol=1e-9)


@pytest.mark.parametrize("name", RESIDUALS)
def test_has_the_claimed_constants(name):
    assert check_operator(RESIDUALS[name]) is None


@pytest.mark.parametrize("name", list(RESIDUALS)[:4])
def test_a_warm_start_at_the_solution_needs_no_iteration_even_on_a_device(name):
    engine = Engine("local", 2, device=StrictDevice())
    result = rayrbc.solve(
        Equation(RESIDUALS[name]), start=by_projected_steps(SIMPLEX), engine=engine
    )
    assert (result.status, result.iterations) == ("converged", 0)


@pytest.mark.parametrize(
    ("matrix", "mapping", "expected"),
    [
        (MATRIX, prox.L1(0.3), operators.ForwardBackward),
        (MATRIX, SIMPLEX, operators.BackwardForward),
        (MATRIX - np.eye(12), SIMPLEX, operators.DouglasRachford),
        (weak_minty(6)[0], prox.Box(-9, 9), operators.ForwardBackwardForward),
    ],
)
def test_the_default_residual_suits_the_operator(matrix, mapping, expected):
    problem = Equation(Affine(matrix, OFFSET), mapping)
    assert type(problem.operator) is expected
    x = rayrbc.solve(problem, tol=1e-11).x
    np.testing.assert_allclose(mapping(x - (matrix @ x + OFFSET), 1.0), x, atol=1e-8)


@pytest.mark.parametrize("splitting", ["forward_backward", "douglas_rachford"])
def test_a_residual_whose_needs_are_not_met_is_refused(splitting):
    with pytest.raises(InputError, match="Use ForwardBackwardForward"):
        Equation(Affine(*weak_minty()), SIMPLEX, splitting=splitting)

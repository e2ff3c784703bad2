"""PyProximal's operators serve as proximal maps."""

from functools import partial

import pyproximal
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rayrbc
from rayrbc import InputError, prox
from rayrbc.checks import check_prox
from rayrbc.problems import Composite, LeastSquares
from tests.bregman.cases import arrays

MATRIX, TARGETS = arrays("lasso")
fitting = partial(Composite, MATRIX, LeastSquares(TARGETS))


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        (pyproximal.L1(0.1), prox.L1(0.1)),
        (pyproximal.Box(0.0, 0.5), prox.Box(0.0, 0.5)),
        (prox.Product([(pyproximal.Euclidean(0.3), 4)] * 3), prox.GroupL2([4] * 3, 0.3)),
    ],
)
def test_an_operator_gives_the_answer_and_the_objective_of_our_own_map(theirs, ours):
    check_prox(theirs, dimension=12)
    found, expected = rayrbc.solve(fitting(theirs)), rayrbc.solve(fitting(ours), tol=1e-13)
    assert found.converged
    assert_allclose(found.x, expected.x, atol=1e-6)
    assert found.objective == pytest.approx(expected.objective)


@pytest.mark.parametrize(
    "make",
    [
        pyproximal.L1,
        lambda weight: pyproximal.L1(weight).precomposition(2.0, 0.1),
        lambda weight: pyproximal.VStack([pyproximal.L1(weight), pyproximal.Box(0, 1)], [6, 6]),
    ],
)
def test_a_checkpoint_knows_an_operator_by_its_settings(tmp_path, make):
    run, used = partial(rayrbc.solve, tol=0, max_iterations=9), make(0.1)
    run(fitting(used), max_iterations=4, checkpoint=tmp_path)
    with pytest.raises(InputError, match="see its penalty"):
        run(fitting(make(0.2)), checkpoint=tmp_path, resume=True)
    resumed = run(fitting(used), checkpoint=tmp_path, resume=True)
    assert_array_equal(resumed.x, run(fitting(make(0.1))).x)


def test_a_subclass_needs_no_value():
    class Shrinking(pyproximal.ProxOperator):
        def prox(self, x, tau):
            return x / (1 + tau)

    found, expected = (rayrbc.solve(fitting(one)) for one in (Shrinking(), prox.SquaredL2(1.0)))
    assert found.converged
    assert_allclose(found.x, expected.x, atol=1e-4)


@pytest.mark.parametrize("kind", [pyproximal.L1, prox.L1])
def test_a_class_is_no_map(kind):
    with pytest.raises(InputError, match="L1 is a class"):
        fitting(kind)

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


def test_a_checkpoint_knows_an_operator_by_its_settings(tmp_path):
    run, used = partial(rayrbc.solve, tol=0, max_iterations=9), pyproximal.L1(0.1)
    run(fitting(used), max_iterations=4, checkpoint=tmp_path)
    with pytest.raises(InputError, match="see its penalty"):
        run(fitting(pyproximal.L1(0.2)), checkpoint=tmp_path, resume=True)
    resumed = run(fitting(used), checkpoint=tmp_path, resume=True)
    assert_array_equal(resumed.x, run(fitting(pyproximal.L1(0.1))).x)

"""With default settings, the iteration stays on the device."""

import pytest

from tests.gpu.agreement import tolerance
from tests.gpu.metering import traffic
from tests.gpu.problems import PROBLEMS

ON_THE_DEVICE = []
ON_THE_DEVICE += [name for name in PROBLEMS if "federated" in name]
ON_THE_DEVICE += ["affine", "sparse affine", "minimax", "matrix_game"]
ON_THE_DEVICE += ["deblur", "tomography"]
ON_THE_DEVICE += ["constrained", "sparse constrained", "program"]
LAUNCHES = 12  # in a round of these methods:
LEAN = "krylov", "pdhg"


@pytest.mark.parametrize("name", ON_THE_DEVICE)
def test_rounds_copy_no_vector_and_seldom_wait(name, meter):
    found = traffic(meter, PROBLEMS[name]()[0], tol=tolerance(name))
    result, in_rounds, in_reviews, _, newton_steps = found
    assert result.converged
    assert in_rounds["vectors"] == in_rounds["products_in_csc"] == 0
    waits = in_rounds["syncs"] + in_reviews["syncs"]
    newton_steps = result.iterations if result.algorithm == "newton" else newton_steps
    assert waits <= (3 * newton_steps or result.iterations / 5)
    is_lean = result.algorithm in LEAN and name != "matrix_game"  # whose projections sort
    assert not is_lean or in_rounds["launches"] <= LAUNCHES * result.iterations


def test_a_hessian_stays_on_the_device(meter):
    result, in_rounds, in_reviews, reviews, _ = traffic(
        meter, PROBLEMS["quadratic constrained"]()[0]
    )
    assert result.converged
    assert in_rounds["vectors"] == in_rounds["products_in_csc"] == 0
    assert in_rounds["syncs"] + in_reviews["syncs"] <= 7 * reviews
    assert in_rounds["launches"] <= (LAUNCHES + 5) * result.iterations

"""Programs whose rows form a long chain."""

import numpy as np
import pytest
import scipy.sparse

import rayrbc


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_scales_of_a_finely_stepped_oscillator_stay_finite():
    steps = 5000
    now, later = (scipy.sparse.eye_array(steps, steps + 1, k=k) for k in (0, 1))
    rows = scipy.sparse.block_array(
        [[later - now, -now / steps, None], [now / steps, later - now, -now / steps]]
    )
    start = scipy.sparse.eye_array(rows.shape[1], format="csr")[[0, steps + 1]]
    rhs = np.append(np.zeros(2 * steps), [15, 5])
    problem = rayrbc.problems.constrained(scipy.sparse.vstack([rows, start]), rhs, curvature=1.0)
    found = rayrbc.solve(problem, max_passes=100)
    assert found.converged
    assert np.isfinite(found.x).all()

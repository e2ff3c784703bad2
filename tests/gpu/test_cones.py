"""Cones on a GPU give the host's steps and verdicts."""

import numpy as np
import pytest

import rayrbc
from tests.primal_dual.cone_programs import random_program, small_case


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("in_rows", [False, True])
def test_the_steps_are_the_hosts(in_rows, workers, meter):
    problem = random_program([2, 3, 7, 3, 5], in_rows, density=0.5).problem()
    there, here = (
        rayrbc.solve(problem, "pdhg", engine=engine, tol=0, max_iterations=100)
        for engine in (rayrbc.Engine("simulated", workers, device="cuda"), "local")
    )
    np.testing.assert_allclose(there.x, here.x, atol=1e-6)
    np.testing.assert_allclose(there.residual, here.residual, rtol=1e-3)


def test_no_vector_crosses_between_reviews(meter):
    problem, copies = random_program([4] * 30, True, density=0.2).problem(), []
    for rounds in (1, 1, 15):
        before = meter.counts["vectors"]
        engine = rayrbc.Engine("local", device="cuda")
        rayrbc.solve(problem, "pdhg", engine=engine, tol=0, max_iterations=rounds)
        copies.append(meter.counts["vectors"] - before)
    assert copies[1] == copies[2] > 0


@pytest.mark.parametrize("outcome", ["converged", "infeasible", "unbounded"])
def test_the_verdicts_are_clarabels(outcome, meter):
    rng = np.random.default_rng(0)
    case = next(case for case in iter(lambda: small_case(rng), None) if case.outcome == outcome)
    result = case.solve(engine=rayrbc.Engine("local", device="cuda"), tol=1e-6)
    assert result.status == outcome
    assert not case.fault(result, 1e-6)

"""What only a real GPU can show."""

import pytest

import rayrbc
from tests.gpu.agreement import assert_same_answer, check, tolerance
from tests.gpu.problems import PROBLEMS
from tests.support import needs_gpu

pytestmark = needs_gpu


@pytest.mark.parametrize("name", PROBLEMS)
def test_it_finds_the_hosts_answer(name):
    check(name)


@pytest.mark.parametrize("name", PROBLEMS)
def test_two_workers_share_it(name):
    problem, tol = PROBLEMS[name]()[0], tolerance(name)
    engine = rayrbc.Engine("ray", 2, device="cuda", gpus_per_worker=0.5)
    found = rayrbc.solve(problem, engine=engine, tol=tol)
    assert_same_answer(found, rayrbc.solve(problem, engine="local", tol=tol))

"""The shared solvers give the host's numbers on a GPU, and seldom wait for it."""

import math
from functools import partial

import numpy as np
import pytest

import rayrbc
from rayrbc.core.arrays import Device
from rayrbc.core.cuda import CudaDevice
from rayrbc.linalg.norms import top_eigenvalue
from rayrbc.solvers.anderson import AndersonHistory
from rayrbc.solvers.conjugate_gradients import conjugate_gradients
from rayrbc.solvers.krylov import BiCGStab
from tests.gpu import agreement
from tests.gpu.metering import traffic
from tests.gpu.problems import PROBLEMS

RNG, GPU = np.random.default_rng(0), CudaDevice()
RHS, MOVES = RNG.standard_normal(50), RNG.standard_normal((4, 50))


@pytest.mark.parametrize(
    ("least", "most_steps", "most_gain"),
    [(1, 99, math.inf), (1, 7, math.inf), (1, 99, 2.5), (-1, 99, math.inf)],
)
def test_conjugate_gradients_end_at_the_hosts_step(least, most_steps, most_gain, meter):
    def minimum(device):
        diagonal, rhs = device.put(np.linspace(least, 20, 50)), device.put(RHS)
        return conjugate_gradients(
            diagonal.__mul__, rhs, lambda r: r @ r < 1e-8, most_steps, most_gain=most_gain
        )

    before, found, expected = meter.counts["syncs"], minimum(GPU), minimum(Device())
    assert meter.counts["syncs"] - before <= 6
    assert found[1:] == pytest.approx(expected[1:])
    np.testing.assert_allclose(found.step.get(), expected.step, atol=1e-12)


def test_anderson_extrapolates_without_a_wait(meter):
    def guess(device):
        anderson = AndersonHistory(x := device.put(RHS), device, memory=3)
        for move in MOVES:
            anderson.remember(device.put(move), device.put(move * np.arange(50.0)))
        return anderson.extrapolated(x, anderson.mixture(x, damping=0.1).shares)

    before, found = meter.counts["syncs"], guess(GPU)
    assert meter.counts["syncs"] == before
    np.testing.assert_allclose(found.get(), guess(Device()))


def test_the_top_eigenvalue_is_found_on_the_device(meter):
    diagonal = GPU.put(np.linspace(1, 20, 50))
    assert top_eigenvalue(diagonal.__mul__, 50, GPU) == pytest.approx(20, rel=1e-3)


def test_bicgstab_restarts_after_a_breakdown_without_a_wait(meter):
    """From this residual, a triangular matrix makes the next ones orthogonal to the shadow."""
    matrix, rhs = np.eye(8) - 0.5 * np.eye(8, k=-1), np.eye(8)[0]

    def solution(device):
        there = device.put(matrix)
        solver = BiCGStab(there.__matmul__, device.put(0 * rhs), device.put(rhs))
        for _ in range(30):
            solver.step()
        return solver.x

    before, found = meter.counts["syncs"], solution(GPU)
    assert meter.counts["syncs"] == before
    for x in (found.get(), solution(Device())):
        np.testing.assert_allclose(x, np.linalg.solve(matrix, rhs), atol=1e-9)


@pytest.mark.parametrize("name", ["affine", "minimax", "matrix_game"])
def test_a_checkpoint_of_an_equation_moves_between_device_and_host(name, meter):
    agreement.check(name)


def test_a_games_rounds_stay_on_the_device(meter):
    """It has more launches than a program, since each simplex takes a sort."""
    found = traffic(meter, PROBLEMS["matrix_game"]()[0], tol=1e-4)
    rounds = found.result.iterations
    assert found.result.converged
    assert found.in_rounds["vectors"] == 0
    assert found.in_rounds["syncs"] + found.in_reviews["syncs"] <= rounds / 4
    assert found.in_rounds["launches"] <= 22 * rounds


def test_optimistic_rounds_stay_on_the_device(meter):
    """Its reviews wait for it, and making them rare enough would double the work."""
    found = traffic(meter, PROBLEMS["robust_logistic"]()[0])
    assert (found.result.algorithm, found.result.status) == ("og", "converged")
    assert found.in_rounds["vectors"] == found.in_rounds["syncs"] == 0
    assert found.in_rounds["launches"] <= 44 * found.result.iterations
    assert found.in_reviews["syncs"] <= 1.2 * found.result.iterations


@pytest.mark.parametrize("method", ["og", "halpern", "arcog"])
def test_rounds_of_all_blocks_give_the_hosts_iterates_also_when_resumed(method, meter, tmp_path):
    uneven = 2.0 ** np.arange(6)  # so that the steps are scaled
    problem = rayrbc.problems.affine(np.diag(uneven) + MOVES[0, :36].reshape(6, 6) / 9, RHS[:6])
    solve = partial(rayrbc.solve, problem, method, sampling="full", tol=0)
    for rounds, engine in ((3, agreement.CUDA), (5, "local"), (9, agreement.CUDA)):
        moved = solve(engine=engine, max_iterations=rounds, checkpoint=tmp_path, resume=rounds > 3)
    np.testing.assert_allclose(moved.x, solve(engine="local", max_iterations=9).x, rtol=1e-9)
    assert traffic(meter, problem, method, sampling="full").in_rounds["vectors"] == 0

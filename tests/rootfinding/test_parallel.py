"""Threads and shards change no synchronous iterate, and sweeps send only their halos."""

import numpy as np
import pytest
import scipy.sparse

import rayrbc
from rayrbc import Engine
from rayrbc.linalg import threads
from rayrbc.methods import ARCOG, OG, RCFA, RCOG, Forward
from rayrbc.operators import Affine, Function
from rayrbc.problems import Equation, affine, minimax
from rayrbc.prox import Box
from rayrbc.samplings import Full, Nice, Shuffle
from tests.rootfinding.cases import game, laplacian, true_residual
from tests.support import StrictDevice, drawn_rounds, iterates, through_the_driver


def grid(side, wind=0.0):
    return laplacian(side, wind) + scipy.sparse.eye_array(side**2) / 10


PROBLEMS = {
    "dense": lambda: affine(*game(90), blocks=[13, 1, 40, 7, 29]),
    "symmetric": lambda: affine(grid(50), np.sin(np.arange(2500)), blocks=[1100, 9, 1391]),
    "in a box": lambda: Equation(Affine(grid(9, 0.2), np.sin(np.arange(81))), Box(0, 1), blocks=7),
}


@pytest.mark.parametrize("method", ["arcog", "rcog"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_threads_and_shards_change_no_iterate(name, method, monkeypatch):
    monkeypatch.setattr(threads, "WORK_FOR_A_THREAD", 10)

    def run(shards, count):
        engine = Engine("local", shards, threads=count)
        return rayrbc.solve(
            PROBLEMS[name](), method, sampling=Nice(2), engine=engine, tol=0, max_passes=40
        ).x

    np.testing.assert_array_equal(run(1, 3), run(1, 1))
    for shards, count in ((3, 2), (2, 1)):
        np.testing.assert_allclose(run(shards, count), run(1, 1), rtol=0, atol=1e-9)


@pytest.mark.parametrize("device", ["cpu", StrictDevice()])
def test_a_sweep_is_a_pass_over_the_own_blocks_while_the_others_stand_still(device):
    matrix, offset = grid(4, 0.5), np.arange(16.0)
    drawn, path = np.concatenate(drawn_rounds(Shuffle(), 8, 40)), [np.zeros(16)]
    for order in drawn.reshape(5, 8):
        views = [path[-1].copy(), path[-1].copy()]
        for block in order:
            x, rows = views[block // 4], slice(2 * block, 2 * block + 2)
            x[rows] -= 0.02 * 8 * (matrix @ x + offset)[rows]
        path.append(np.r_[views[0][:8], views[1][8:]])
    engine = Engine("local", 2, mode="sweeps", device=device)
    problem = affine(matrix, offset, blocks=8)
    ours = iterates(problem, RCFA(step=0.02), 5, sampling="shuffle", engine=engine)
    np.testing.assert_allclose(ours, path, rtol=0, atol=1e-12)


def test_sweeps_of_all_blocks_are_forward_steps_on_any_shards():
    (matrix, offset), path = game(), [np.zeros(24)]
    for _ in range(12):
        path.append(path[-1] - 0.6 * 10 / 12 * (matrix @ path[-1] + offset))
    options = {"sampling": "full", "engine": Engine("local", 3, mode="sweeps")}
    ours = iterates(affine(matrix, offset), ARCOG(step=0.6), 12, **options)
    np.testing.assert_allclose(ours, path, rtol=0, atol=1e-12)
    few, many = (
        rayrbc.solve(
            PROBLEMS["in a box"](), sampling="full", engine=Engine("local", n, mode="sweeps")
        )
        for n in (2, 5)
    )
    assert few.converged
    np.testing.assert_allclose(few.x, many.x, rtol=0, atol=1e-9)


@pytest.mark.parametrize("sampling", ["full", "uniform"])
def test_sweeps_resume_exactly_and_on_other_shards(sampling, tmp_path):
    def run(shards, **options):
        engine = Engine("local", shards, mode="sweeps")
        return rayrbc.solve(
            affine(grid(20), np.ones(400)), sampling=sampling, engine=engine, **options
        )

    for folder in "ab":
        run(3, max_iterations=42, checkpoint=tmp_path / folder)
    np.testing.assert_array_equal(run(3, checkpoint=tmp_path / "a", resume=True).x, run(3).x)
    moved = run(2, checkpoint=tmp_path / "b", resume=True)
    assert true_residual(grid(20), np.ones(400), moved.x) <= 1e-8


@pytest.mark.parametrize(
    "engine", [Engine("local"), Engine("simulated", 3), Engine("local", 2, device=StrictDevice())]
)
def test_the_forward_method_takes_forward_steps(engine):
    matrix, offset, path = grid(5, 0.3), np.sin(np.arange(25)), [np.zeros(25)]
    for _ in range(12):
        path.append(path[-1] - 0.1 * (matrix @ path[-1] + offset))
    ours = iterates(affine(matrix, offset), Forward(step=0.1), 12, engine=engine)
    np.testing.assert_allclose(ours, path, rtol=0, atol=1e-12)


@pytest.mark.parametrize("method", ["forward", "arcog"])
def test_uneven_rows_resume_exactly_with_and_without_a_server(method, tmp_path):
    matrix, offset = scipy.sparse.diags_array(1.0 + np.arange(64) % 9) @ grid(8), np.ones(64)

    def run(**options):
        return rayrbc.solve(
            affine(matrix, offset), method, engine=Engine("simulated", 3), **options
        )

    run(max_iterations=11, checkpoint=tmp_path)
    with through_the_driver():
        resumed = run(checkpoint=tmp_path, resume=True)
    np.testing.assert_array_equal(resumed.x, run().x)
    assert true_residual(matrix, offset, resumed.x) <= 1e-8


@pytest.mark.parametrize("method", ["forward", "arcog"])
def test_a_run_on_devices_resumes_to_the_hosts_answer(method, tmp_path):
    problem, options = PROBLEMS["in a box"](), {"checkpoint": tmp_path}
    options |= {"engine": Engine("local", 2, device=StrictDevice())}
    rayrbc.solve(problem, method, max_passes=5, **options)
    resumed = rayrbc.solve(problem, resume=True, **options)
    np.testing.assert_allclose(resumed.x, rayrbc.solve(problem, method).x, atol=1e-6)


@pytest.mark.parametrize(
    ("method", "mode"), [("arcog", "sweeps"), ("arcog", None), ("og", None), ("forward", None)]
)
def test_the_bytes_follow_the_halo(method, mode):
    def bytes_of_a_strip(length):
        lines = (
            scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))
            for n in (10, length)
        )
        problem = affine(scipy.sparse.kronsum(*lines), np.ones(10 * length))
        options = {"tol": 0, "max_passes": 40, "engine": Engine("simulated", 4, mode=mode)}
        return rayrbc.solve(problem, method, **options).usage["bytes_per_round"]

    assert bytes_of_a_strip(2000) < 1.1 * bytes_of_a_strip(20)


def test_shares_follow_the_entries():
    matrix = scipy.sparse.block_diag([np.eye(100) + 1 / 200, scipy.sparse.eye_array(4900)])
    first, second = affine(matrix, np.ones(5000)).shares(2)
    assert len(first) + len(second) == 50
    assert len(first) < 15


def test_what_is_arranged_for_several_cores():
    sparse, dense = affine(grid(30), np.ones(900)), minimax(100)
    by_block = Equation(Function(None, 60, block=lambda x, rows: x[rows] - 1))
    for method, problem, sampling in (
        (ARCOG(), sparse, Full),
        (ARCOG(), dense, Full),
        (RCOG(), sparse, Full),
        (ARCOG(), by_block, Full),
        (OG(), dense, type(None)),
        (RCFA(step=0.01), dense, type(None)),
    ):
        chosen = method.arrange(problem, 8, 1)
        assert (chosen.mode, type(chosen.sampling)) == ("sync", sampling)
        assert (chosen.blocks or 8) % 8 == 0
        assert method.arrange(problem, 1, 2).sampling is None
    engines = Engine("local"), Engine("local", threads=2), Engine("simulated", 2)
    defaults = [rayrbc.solve(dense, engine=engine).algorithm for engine in engines]
    assert defaults == ["arcog", "arcog", "forward"]
    assert by_block.method_for(2, 1, False) == "arcog"
    large = Equation(Affine(grid(450), np.ones(450**2)), Box(0, 1))
    assert [large.method_for(1, count, False) for count in (1, 2)] == ["arcog", "forward"]
    assert isinstance(ARCOG().arrange(minimax(2000, blocks=2000), 1, 2).sampling, Nice)
    assert sparse.with_blocks(56).blocks == 56
    assert minimax(100, blocks=5).with_blocks(56).blocks == 5

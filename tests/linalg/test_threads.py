"""How many threads a run takes, and that taking them is safe."""

import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from scipy.linalg import lapack
from threadpoolctl import threadpool_info, threadpool_limits

import rayrbc
from rayrbc.core import cores
from rayrbc.linalg import threads
from rayrbc.linalg.compiling import part_of, threaded
from rayrbc.linalg.threads import blas_for, default_threads, map_on_threads, threads_of_a_run
from rayrbc.solvers.newton import ProximalNewton


@threaded
def fill_squares(parts, out):
    for part in numba.prange(parts):
        first, stop = part_of(0, len(out), part, parts)
        for at in range(first, stop):
            out[at] = at * at


def squares(parts=2):
    out = np.zeros(1001)
    fill_squares(parts, out)
    return bool((out == np.arange(1001) ** 2).all())


def blas_limits():
    """Of NumPy's and SciPy's. CVXPY's solvers bring others, which are built without threads."""
    pools = (pool for pool in threadpool_info() if pool.get("threading_layer") != "disabled")
    return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}


@pytest.mark.parametrize("parts", [1, 2, 7, 2000])
def test_any_number_of_parts_covers_the_range(parts):
    assert squares(parts)


def test_several_python_threads_may_ask_at_once():
    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(squares, [2] * 400))


def test_a_child_forked_after_threads_have_run_goes_on():
    assert squares()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(squares).get(timeout=100)


def test_blas_gets_its_threads_back_however_runs_overlap():
    default_threads()
    with threadpool_limits(3):
        first, second = threads_of_a_run(2), threads_of_a_run(1)
        first.__enter__()
        assert blas_limits() == {2}
        second.__enter__()
        first.__exit__(None, None, None)
        assert blas_limits() == {1}
        second.__exit__(None, None, None)
        assert blas_limits() == {3}


@pytest.fixture
def machine(monkeypatch, tmp_path):
    """Sixteen cores, and control groups in the test's folder."""
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.setattr(cores, "CONTROL_GROUPS", tmp_path)
    monkeypatch.setattr(cores, "OWN_GROUPS", tmp_path / "own")
    for name in cores.THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return write


@pytest.mark.parametrize(
    ("files", "cpus"),
    [
        ({}, 16),
        ({"own": "0::/", "cpu.max": "max 100000"}, 16),
        ({"own": "0::/", "cpu.max": "350000 100000"}, 3),
        ({"own": "0::/", "cpu.max": "20000 100000"}, 1),
        ({"own": "0::/pod/c", "pod/cpu.max": "400000 100000", "pod/c/cpu.max": "max 1"}, 4),
        ({"own": "1:cpu:/", "cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 10}, 16),
        (
            {
                "own": "5:memory:/c\n4:cpu,cpuacct:/docker/c",
                "cpu,cpuacct/cpu.cfs_quota_us": 200000,
                "cpu,cpuacct/cpu.cfs_period_us": 100000,
            },
            2,
        ),
    ],
)
def test_a_containers_quota_counts(machine, files, cpus):
    machine(files)
    assert cores.usable_cpus() == cpus


@pytest.mark.usefixtures("machine")
def test_a_blas_that_is_built_for_one_thread_sets_no_limit():
    pytest.importorskip("scs")  # as CVXPY does
    threads._pools.cache_clear()
    with threadpool_limits(6):
        assert default_threads() == 6


@pytest.mark.usefixtures("machine")
def test_variables_and_threadpoolctl_limit_the_default(monkeypatch):
    default_threads()
    with threadpool_limits(6):
        assert default_threads() == 6
        monkeypatch.setenv("OMP_NUM_THREADS", "4,2")
        monkeypatch.setenv("MKL_NUM_THREADS", "")
        assert default_threads() == 4


@pytest.mark.usefixtures("machine")
@pytest.mark.parametrize(
    ("shape", "penalty", "between"),
    [((60, 30), "l1", 1), ((100, 1100), "l1", 2), ((100, 1100), "l2", 2)],
)
def test_small_factorisations_stay_on_one_thread(monkeypatch, shape, penalty, between):
    """On a busy machine they would take many times as long."""
    factorise, in_factors, in_rows = lapack.dpotrf, set(), set()

    def watched(*arguments, **options):
        in_factors.update(blas_limits())
        return factorise(*arguments, **options)

    X = np.random.default_rng(0).normal(size=shape)
    problem = rayrbc.problems.lasso((X, X[:, 0]), intercept=True, **{penalty: 0.1})
    ProximalNewton.warm_up()
    monkeypatch.setattr(lapack, "dpotrf", watched)
    with threadpool_limits(2):
        rayrbc.solve(problem, "newton", callback=lambda _: in_rows.update(blas_limits()))
        assert (in_factors, in_rows, blas_limits()) == ({1}, {between}, {2})


def test_blas_gets_no_threads_back_inside_others():
    def limits_after_a_small_product(_):
        with blas_for(1):
            pass
        return blas_limits()

    with threads_of_a_run(2):
        assert map_on_threads(2, limits_after_a_small_product, range(2)) == [{1}, {1}]
        assert blas_limits() == {2}

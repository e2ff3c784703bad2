"""Small problems get the same answers without the compiler, which takes over when it pays."""

import gc
import os
import pickle
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from numba import njit

import rayrbc
from rayrbc import problems
from rayrbc.core.arrays import Device
from rayrbc.forms.federated import linear_clients
from rayrbc.linalg import compile_choice, products, uncompiled
from rayrbc.linalg.compiling import compiled


def summing(x):
    total = 0.0
    for j in range(len(x)):
        total += x[j]
    return total


def counting(x, passes, divisor):
    for _ in range(passes):
        for j in range(len(x)):
            x[j] += 1
    return 1.0 / divisor


@pytest.fixture
def uncached(monkeypatch):
    monkeypatch.delenv(compile_choice.VARIABLE)

    def make(function):
        kernel = njit(error_model="numpy")(function)
        kernel.is_spared = compile_choice.Choice(kernel).is_spared
        return kernel

    return make


def test_numba_takes_over_once_many_small_calls_have_added_up(uncached):
    kernel, x, calls = uncached(summing), np.ones(10**4), 0
    while not kernel.signatures:
        assert type(found := kernel(x)) is float
        assert found == len(x)
        calls += 1
    assert 20 < calls < 200


def test_the_array_path_ends_for_good_once_it_has_added_up(uncached):
    kernel = uncached(summing)
    answers = [kernel.is_spared(10**6) for _ in range(1000)]
    assert 20 < answers.index(False) == sum(answers)
    assert kernel(np.ones(3)) == 3
    assert kernel.signatures


def test_numba_takes_large_arrays_at_once(uncached):
    kernel = uncached(counting)
    kernel(np.zeros(10**7), 0, 1.0)
    assert kernel.signatures


@pytest.mark.parametrize(("passes", "divisor", "result"), [(10**5, 2.0, 0.5), (3, 0.0, np.inf)])
def test_a_call_that_python_does_not_finish_is_undone(uncached, passes, divisor, result):
    kernel, x = uncached(counting), np.zeros(100)
    assert kernel(x, passes, divisor) == result
    assert kernel.signatures
    np.testing.assert_array_equal(x, passes)


def test_cached_code_is_used(uncached, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv(compile_choice.VARIABLE, "numba")
        compiled(summing)(np.ones(3))
    again = compiled(summing)
    assert not again.is_spared(3)
    assert again(np.ones(3)) == 3
    assert again.stats.cache_hits


def test_an_unknown_compiler_is_refused(uncached, monkeypatch):
    monkeypatch.setenv(compile_choice.VARIABLE, "nunba")
    with pytest.raises(rayrbc.InputError, match=r"RAYRBC_COMPILER.*numba"):
        uncached(summing)(np.ones(3))


def test_a_thread_does_not_run_a_function_that_another_is_still_making(monkeypatch):
    def total(x):
        return np.sum(x)

    def interrupted(code):
        others.append(pool.submit(lambda: uncompiled.in_python(total)([1, 2])))
        wait(others, timeout=0.1)
        return set(code.co_names)

    monkeypatch.setattr(uncompiled, "names_in", interrupted)
    with ThreadPoolExecutor(1) as pool:
        others = []
        uncompiled.in_python(total)
    assert others[0].result() == 3


def test_the_array_path_of_sparse_products_shares_the_entries(monkeypatch):
    for kernel in (products._times, products._transposed_times):
        monkeypatch.setattr(kernel, "is_spared", lambda *_: True)
    matrix = scipy.sparse.random_array((200, 900), density=0.5, format="csc", rng=0)
    part = products.Products(matrix, Device(), 1).columns(slice(300, 600))
    x, y, block = np.arange(300.0), np.arange(200.0), matrix[:, 300:600]
    np.testing.assert_allclose(part @ x, block @ x)
    np.testing.assert_allclose(part.T @ y, y @ block)
    for held in (part._in_scipy, part.T._in_scipy):
        assert np.shares_memory(held.data, matrix.data)
        assert np.shares_memory(held.indices, part.packed.rows)


@pytest.mark.parametrize("method", ["feddr", "fedavg"])
def test_clients_free_the_array_form_when_compiled_code_takes_over(monkeypatch, method):
    X = np.random.default_rng(0).normal(size=(4001, 50))
    problem = problems.federated_logistic((X, X[:, 0] > 0), clients=8, l2=0.01)

    def run(array_rounds):
        held = []

        def note(_):
            if len(held) == 4:
                gc.collect()
            held.append(tracemalloc.get_traced_memory()[0])

        for kernel in (linear_clients.kernels.resolvents, linear_clients.kernels.derivatives):
            monkeypatch.setattr(kernel, "is_spared", lambda *_: len(held) < array_rounds)
        rounds = {"max_iterations": 5, "record_every": 1, "callback": note}
        result = rayrbc.solve(problem, method, engine=rayrbc.Engine(threads=1), **rounds)
        return result.x, held[4]

    run(2)  # loads the code
    tracemalloc.start()
    try:
        (x, usual), (changed_x, changed) = run(0), run(2)
    finally:
        tracemalloc.stop()
    np.testing.assert_allclose(changed_x, x, atol=1e-9)
    assert changed < usual + X.nbytes / 2


def small_runs():
    """Whole runs, and early iterates, since a converged answer would hide a wrong step."""
    rng = np.random.default_rng(0)
    X, picture = rng.normal(size=(120, 12)), np.kron(np.eye(4), np.ones((5, 5))) + 0.1
    y, sparse = X[:, 0] - X[:, 1] + rng.logistic(size=120), scipy.sparse.csr_array(X * (X > 0.5))
    line = scipy.sparse.diags_array([-1.2, 2.1, -0.8], offsets=[-1, 0, 1], shape=(8, 8))
    system = problems.affine(scipy.sparse.kronsum(line, line, "csr"), np.ones(64))
    counts, psf = rng.poisson(5, 120), rng.random((3, 5))
    for problem, *methods in (
        (problems.minimax(40), None),
        (system, None, "arcog"),
        (problems.federated_logistic((X, y > 0), clients=4, l2=0.01), None, "fedavg"),
        (problems.federated_logistic((sparse, counts % 3), clients=4, l2=0.01), None),
        (problems.lasso((X + 50, y), l1=0.1, intercept=True), None, "newton"),
        (problems.logistic((sparse, y > 0), l1=0.01), None, "arbcd", "newton"),
        (problems.poisson_regression((X, counts), l1=0.01), "rbcd"),
        (problems.Composite(sparse, problems.ReverseKL(counts + 1)), "rbcd"),
        (problems.logistic((X, y > 0), l2=1e-4), "sdca"),
        (problems.deblur(picture, psf=psf, photons=100, tv=0.1), None),
        (problems.tomography(size=12, angles=8), "arbcd"),
        (problems.constrained(X.T, X.sum(axis=0), cost=abs(y), lower=0), None, "pdhg"),
    ):
        for method in methods:
            result = rayrbc.solve(problem, method, **{"max_passes": 2} if method else {})
            yield result.x, result.history["work"][-1]


def store_small_runs():
    rayrbc.solve(game := problems.minimax(40), max_passes=9, checkpoint="run")
    resumed = rayrbc.solve(game, checkpoint="run", resume=True)
    Path("results").write_bytes(pickle.dumps([resumed.x, *small_runs()]))


def compiled_in_a_cold_process(program, folder):
    variables = {"NUMBA_CACHE_DIR": str(folder), "PYTHONPATH": str(Path(__file__).parents[2])}
    environment = os.environ | variables | {compile_choice.VARIABLE: "auto"}
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", program]
    subprocess.run(command, cwd=folder, env=environment, check=True)
    return {file.name.partition("-")[0] for file in folder.rglob("*.nbi")}


def test_with_an_empty_cache_each_family_gives_the_same_without_compiling(tmp_path):
    program = f"import {__name__} as module; module.store_small_runs()"
    assert not compiled_in_a_cold_process(program, tmp_path)
    resumed, *cold = pickle.loads((tmp_path / "results").read_bytes())
    np.testing.assert_array_equal(resumed, cold[0][0])
    for at, (x, work) in enumerate(small_runs()):
        np.testing.assert_allclose(cold[at][0], x, atol=1e-9 * abs(x).max(), err_msg=f"run {at}")
        assert cold[at][1] == pytest.approx(work, rel=0.02)


@pytest.mark.slow
def test_every_kernel_runs_uncompiled(tmp_path):
    program = """
from rayrbc.linalg import compile_choice
from rayrbc.run.precompile import steps

compile_choice.A_KERNEL = compile_choice.LONGEST_CALL = 1e6
for _, step in list(steps())[:-1]:
    step()
"""
    assert not compiled_in_a_cold_process(program, tmp_path)

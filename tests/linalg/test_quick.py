"""Quick code means what Numba's does, and serves exactly while it should."""

import itertools
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from numba import njit, uint64

import rayrbc
from rayrbc import problems
from rayrbc.linalg.compiling import compiled
from rayrbc.linalg.quick import choice
from rayrbc.linalg.quick.machine_code import MachineCode, described
from rayrbc.linalg.quick.values import Unsupported


def quickly(function, *arguments):
    words = []
    return MachineCode(function, described(arguments, words))(words)[0]


def on_integers(pairs):
    out = np.empty((len(pairs), 9), np.int64)
    for at, pair in enumerate(pairs):
        a, b, row = pair[0], pair[-1], out[at]
        row[0], row[1] = divmod(a, b)
        row[2], row[3], row[4] = a * b, a >> 3, uint64(a) * uint64(b) >> uint64(3)
        row[5], row[6], row[7] = np.int32(a), abs(a), len(pairs[a:b])
        row[8] = (a or b) + (0 < a <= b)
    return out


def on_floats(pairs):
    out = np.empty((len(pairs), 9))
    for at in range(len(pairs) - 1, -1, -1):
        a, b, row = pairs[at, 0], pairs[at, 1], out[at]
        row[0], row[1], row[2], row[3] = min(a, b), max(a, b), np.minimum(a, b), np.maximum(a, b)
        row[4], row[5], row[6], row[7] = a / b, np.sign(a), np.sqrt(a), a != b
        row[8] = 1 if a and not b else a**2
    return out


@pytest.mark.parametrize(
    ("kernel", "numbers"),
    [
        (on_integers, [0, 1, -1, 7, -7, 3, 2**62 + 5, -(2**40) - 1]),
        (on_floats, [0.0, 2.5, -3.0, 1e300, np.inf, -np.inf, np.nan]),
    ],
)
def test_overflow_nan_and_division_by_zero_are_as_in_numba(kernel, numbers):
    pairs = np.array(list(itertools.product(numbers, repeat=2)))
    with np.errstate(all="raise"):
        found = quickly(kernel, np.asfortranarray(pairs))
    np.testing.assert_array_equal(found, compiled(kernel)(pairs))


def widening(x):
    total = 0
    for entry in x:
        total += entry
    return total


def keeping_an_array(x):
    last = x
    for _ in range(len(x)):
        new = np.empty(1)
        new[0] = last[0] + 1
        last = new
    return last[0]


def with_a_list(x):
    return len([entry for entry in x if entry])


def clearing(x):
    x[:] = 0


def summing(x):
    total = 0.0
    for entry in x:
        total += entry
    return total


def allocating(count):
    return np.zeros(count)


@pytest.mark.parametrize("kernel", [widening, keeping_an_array, with_a_list, clearing])
def test_what_could_go_wrong_is_not_translated(kernel):
    with pytest.raises(Unsupported):
        quickly(kernel, np.broadcast_to(0.5, 3))


def test_a_lack_of_memory_is_an_error():
    with pytest.raises(MemoryError):
        quickly(allocating, 2**59)


@pytest.fixture
def uncached(monkeypatch):
    monkeypatch.delenv(choice.VARIABLE)
    return lambda function: choice.with_quick_code(njit(function))


def test_numba_takes_over_once_many_small_calls_have_added_up(uncached):
    kernel, x, calls = uncached(summing), np.ones(10**6), 0
    while not kernel.signatures:
        assert kernel(x) == len(x)
        calls += 1
    assert 50 < calls < 200


def test_numba_takes_large_arrays_and_what_cannot_be_translated_at_once(uncached):
    for function, x in ((summing, np.broadcast_to(1.0, 2 * 10**7)), (widening, np.ones(3))):
        kernel = uncached(function)
        assert kernel(x) == len(x)
        assert kernel.signatures


def test_cached_code_is_used(uncached, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv(choice.VARIABLE, "numba")
        compiled(summing)(np.ones(3))
    again = compiled(summing)
    assert again(np.ones(3)) == 3
    assert again.stats.cache_hits


def test_an_unknown_compiler_is_refused(uncached, monkeypatch):
    monkeypatch.setenv(choice.VARIABLE, "nunba")
    with pytest.raises(rayrbc.InputError, match=r"RAYRBC_COMPILER.*numba"):
        uncached(summing)(np.ones(3))


def small_problems():
    rng = np.random.default_rng(0)
    X, picture = rng.normal(size=(120, 12)), np.kron(np.eye(4), np.ones((5, 5))) + 0.1
    y = X[:, 0] - X[:, 1] + rng.logistic(size=120)
    line = scipy.sparse.diags_array([-1.2, 2.1, -0.8], offsets=[-1, 0, 1], shape=(8, 8))
    return {
        "game": problems.minimax(40),
        "system": problems.affine(scipy.sparse.kronsum(line, line, "csr"), np.ones(64)),
        "federated": problems.federated_logistic((X, y > 0), clients=4, l2=0.01),
        "lasso": problems.lasso((X, y), l1=0.1),
        "svm": problems.svm((X, y > 0), l2=0.01),
        "picture": problems.deblur(picture, psf=1.0, photons=100, tv=0.1),
        "program": problems.constrained(X.T, X.sum(axis=0), cost=abs(y), lower=0),
    }


def solve_small_problems():
    results = {name: rayrbc.solve(problem) for name, problem in small_problems().items()}
    game = problems.minimax(40)
    rayrbc.solve(game, max_passes=9, checkpoint="run")
    results["resumed"] = rayrbc.solve(game, checkpoint="run", resume=True)
    Path("results").write_bytes(pickle.dumps({name: one.x for name, one in results.items()}))


def compiled_by_numba_in_a_cold_process(program, folder):
    variables = {"NUMBA_CACHE_DIR": str(folder), "PYTHONPATH": str(Path(__file__).parents[2])}
    environment = os.environ | variables | {choice.VARIABLE: "auto"}
    subprocess.run([sys.executable, "-c", program], cwd=folder, env=environment, check=True)
    return {file.name.partition("-")[0] for file in folder.rglob("*.nbi")}


def test_with_an_empty_cache_each_family_gives_the_same_without_numba(tmp_path):
    program = f"import {__name__} as module; module.solve_small_problems()"
    assert not compiled_by_numba_in_a_cold_process(program, tmp_path)
    cold = pickle.loads((tmp_path / "results").read_bytes())
    for name, problem in small_problems().items():
        warm = rayrbc.solve(problem)
        assert warm.converged
        # Rounding decides which duals `sdca` visits again, so it agrees only to its tolerance.
        close = (1e-2 if name == "svm" else 1e-9) * abs(warm.x).max()
        np.testing.assert_allclose(cold[name], warm.x, atol=close, err_msg=name)
    np.testing.assert_array_equal(cold["resumed"], cold["game"])


@pytest.mark.slow
def test_every_kernel_can_be_translated_but_those_for_large_data_in_float32(tmp_path):
    program = "from rayrbc.run.precompile import steps\nfor _, step in list(steps())[:-1]: step()"
    found = compiled_by_numba_in_a_cold_process(program, tmp_path)
    assert found == {"own_rows._product", "own_rows._sums"}

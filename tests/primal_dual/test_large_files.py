"""A matrix that the shards read and set up gives the iterates of the one in memory."""

import tracemalloc

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse
from sklearn.datasets import dump_svmlight_file

from rayrbc import Engine, InputError, solve
from rayrbc.problems import basis_pursuit, constrained
from tests.own.methods import StochasticPdhg
from tests.primal_dual.programs import in_other_units, standard_form

PROGRAM = in_other_units(standard_form(24, 60, density=0.2), decades=2)
WRITERS = {
    "npy": lambda path, matrix: np.save(path, matrix.toarray()),
    "npz": scipy.sparse.save_npz,
    "mtx": scipy.io.mmwrite,
    "svm": lambda path, matrix: dump_svmlight_file(matrix.toarray(), np.ones(24), str(path)),
}


@pytest.fixture(autouse=True)
def every_file_is_large(monkeypatch):
    monkeypatch.setattr("rayrbc.readers.by_columns.MOST_READ_WHOLE", 1)
    monkeypatch.setattr("rayrbc.linalg.slabs.ENTRIES_AT_ONCE", 200)


def both(folder, kind="npz", **changes):
    program = PROGRAM | changes
    WRITERS[kind](path := folder / f"matrix.{kind}", program["matrix"].tocsr())
    return constrained(**program | {"matrix": path}), constrained(**program)


def assert_same_iterates(streamed, held, engine, **options):
    options = {"tol": 0, "max_passes": 70} | (options or {"method": "pdhg"})
    found, expected = solve(streamed, engine=engine, **options), solve(held, **options)
    assert "matrix" not in vars(streamed)
    for key in ("x", "y"):
        np.testing.assert_allclose(
            found.solution[key], expected.solution[key], rtol=1e-5, atol=1e-9
        )
    assert found.summary.get("mismatch") == pytest.approx(expected.summary.get("mismatch"))


@pytest.mark.parametrize("kind", WRITERS)
def test_each_format(kind, tmp_path):
    assert_same_iterates(*both(tmp_path, kind), Engine("local", workers=3))


@pytest.mark.parametrize("sampling", ["uniform", "nice", "importance"])
def test_the_steps_of_sampled_blocks(sampling, tmp_path):
    assert_same_iterates(*both(tmp_path), Engine("local", workers=2), sampling=sampling)


def test_a_file_is_never_gathered_for_the_interior_point_method(tmp_path):
    streamed, held = (solve(problem, max_passes=40) for problem in both(tmp_path))
    assert streamed.summary["interior_point_steps"] == 0 < held.summary["interior_point_steps"]


def test_a_users_method(tmp_path):
    options = {"method": StochasticPdhg(), "sampling": "nice", "max_passes": 9}
    assert_same_iterates(*both(tmp_path), Engine("simulated", workers=2), **options)


def test_inequalities_from_a_warm_start(tmp_path):
    problems = both(tmp_path, rhs=None, row_upper=PROGRAM["rhs"])
    assert_same_iterates(*problems, Engine("local", workers=5), method="pdhg", start=np.ones(60))


def test_equations_that_conflict(tmp_path):
    given = standard_form(24, 60, density=0.2)
    twice = {
        "matrix": scipy.sparse.vstack([given["matrix"]] * 2),
        "rhs": np.r_[given["rhs"], given["rhs"] + 1],
    }
    assert_same_iterates(
        *both(tmp_path, **given | twice), Engine("local", workers=2), method="pdhg"
    )


def test_on_ray_and_resumed_from_fewer_workers(tmp_path):
    streamed, held = both(tmp_path)
    solve(streamed, tol=0, max_passes=33, checkpoint=tmp_path / "run")
    options = {"tol": 0, "max_passes": 70}
    engine = Engine("ray", workers=2)
    resumed = solve(streamed, engine=engine, checkpoint=tmp_path / "run", resume=True, **options)
    np.testing.assert_allclose(resumed.x, solve(held, "pdhg", **options).x, rtol=1e-5, atol=1e-9)


def test_the_set_up_makes_no_copy_of_the_matrix(tmp_path, monkeypatch):
    monkeypatch.setattr("rayrbc.linalg.slabs.ENTRIES_AT_ONCE", 50_000)
    program = standard_form(400, 5000)
    np.save(tmp_path / "matrix.npy", program["matrix"])
    problem = constrained(**program | {"matrix": tmp_path / "matrix.npy"})
    solve(constrained(**standard_form(100, 300)), max_passes=1)  # loads the compiled code
    tracemalloc.start()
    solve(problem, engine=Engine("local", workers=4), max_passes=5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.7 * program["matrix"].nbytes  # all four shards, and the reader's buffer


@pytest.mark.parametrize(
    ("matrix", "rhs", "message"),
    [
        ("2 1000000000 1", "2 1 1", "rows and columns in matrix is 1,000,000,002, above the limit"),
        ("2 1000000000 900000000", "2 1 1", "line 2: .* a file of this size"),
        ("2 2 1", "1000000000 1 1", "rhs has 1000000000 entries, but 2 are needed"),
    ],
)
@pytest.mark.parametrize("make", [constrained, basis_pursuit])
def test_a_huge_size_over_a_few_entries_is_refused_unread(make, matrix, rhs, message, tmp_path):
    for name, size in ("A", matrix), ("b", rhs):
        banner = "%%MatrixMarket matrix coordinate real general"
        (tmp_path / f"{name}.mtx").write_text(f"{banner}\n{size}\n1 1 1\n")
    tracemalloc.start()
    with pytest.raises(InputError, match=f"{message}|this machine's memory"):
        make(tmp_path / "A.mtx", tmp_path / "b.mtx")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e7

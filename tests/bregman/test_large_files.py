"""A large file is set up by streaming and read shard by shard, and behaves as its arrays do."""

import pickle
import shutil
import tracemalloc

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import dump_svmlight_file

import rayrbc
from rayrbc import Engine, InputError
from rayrbc.checks import check_solution
from rayrbc.core.arrays import dense
from rayrbc.core.fingerprint import fingerprint
from rayrbc.forms.composite.streamed import Streamed
from rayrbc.problems import lasso, logistic, poisson, svm
from tests.bregman.cases import arrays
from tests.promises import cases as released
from tests.support import iterates

SHARDS = Engine("local", workers=3, mode="sync")


def in_halves(file, table):
    """Each entry twice, in no order."""
    listed = sp.coo_array(table)
    order = np.random.default_rng(0).permutation(2 * listed.nnz) % listed.nnz
    places = listed.row[order], listed.col[order]
    sp.save_npz(file, sp.coo_array((listed.data[order] / 2, places), table.shape))


WRITERS = {
    "npy": np.save,
    "npy by columns": lambda file, a: np.save(file, np.asfortranarray(a)),
    "npz": np.savez_compressed,
    "mtx": scipy.io.mmwrite,
    "sparse mtx": lambda file, a: scipy.io.mmwrite(file, sp.coo_array(a)),
    "sparse csc": lambda file, a: sp.save_npz(file, sp.csc_array(a), compressed=False),
    "sparse repeats": in_halves,
    "sparse libsvm": lambda file, a: dump_svmlight_file(
        a[:, :-1], a[:, -1], file, zero_based=False
    ),
}


@pytest.fixture(autouse=True)
def all_files_are_large(monkeypatch):
    monkeypatch.setattr("rayrbc.readers.by_columns.MOST_READ_WHOLE", 1)
    monkeypatch.setattr("rayrbc.readers.npy.PIECE_ENTRIES", 100)
    monkeypatch.setattr("rayrbc.readers.text.CHUNK_CHARACTERS", 2000)


@pytest.fixture
def save(tmp_path):
    def write(table, kind="npy"):
        with (path := tmp_path / "data").open("wb") as file:
            WRITERS[kind](file, table)
        return path

    return write


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize(("make", "normalize"), [(lasso, False), (logistic, True)])
def test_regression_takes_the_same_steps_as_in_memory(save, kind, make, normalize):
    features, targets = arrays(make.__name__)
    features = features.round(6)
    if (kind, normalize) != ("sparse csc", True):  # in which no column needs centring
        features[:, 2] += 1000
        features[3:, 7] += 1000  # far from zero, though not stored in every row
        features[:3, 7] = 0
    path = save(np.column_stack([features, targets := targets.round(6)]), kind)
    given = sp.csr_array(features) if "sparse" in kind else features
    streamed, held = (
        make(d, intercept=True, normalize=normalize) for d in (path, (given, targets))
    )
    assert isinstance(streamed.columns, Streamed)
    assert streamed.notes[0] == held.notes[0]
    assert_array_equal(streamed.centring.moved, held.centring.moved)
    travelled = pickle.loads(pickle.dumps(streamed))
    expected = iterates(held, None, 30, engine=SHARDS)
    assert_allclose(iterates(travelled, None, 30, engine=SHARDS), expected, 1e-6, 1e-9)
    assert "matrix" not in vars(travelled.columns)
    assert_allclose(dense(streamed.columns.matrix), dense(held.columns.matrix))


@pytest.mark.parametrize("kind", ["npy", "sparse repeats"])
@pytest.mark.parametrize("direction", ["forward", "reverse"])
def test_poisson_takes_the_same_steps_as_in_memory(save, kind, direction):
    matrix, counts = arrays(direction)
    counts[0] = 0
    given = sp.csr_array(matrix) if "sparse" in kind else matrix
    streamed, held = (poisson(a, counts, direction=direction) for a in (save(matrix, kind), given))
    assert streamed.notes == held.notes
    expected = iterates(held, None, 30, engine=SHARDS)
    assert_allclose(iterates(streamed, None, 30, engine=SHARDS), expected, 1e-8, 1e-11)


@pytest.mark.parametrize("shape", [(400, 1500), (6000, 100)])
def test_set_up_identity_and_judge_never_hold_the_matrix(save, monkeypatch, shape):
    monkeypatch.setattr("rayrbc.readers.npy.PIECE_ENTRIES", 5000)
    table = np.random.default_rng(0).normal(size=shape)
    table[:, -1] += table[:, :3].sum(axis=1)
    path, settings = save(table), {"intercept": True, "normalize": True}
    answer = rayrbc.solve(lasso((table[:, :-1], table[:, -1]), **settings), tol=1e-12)
    tracemalloc.start()
    problem = lasso(path, **settings)
    assert fingerprint(problem.inputs())
    verdicts = [check_solution(problem, x, tol=1e-3).solved for x in (answer.x, answer.x / 2)]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert verdicts == [True, False]
    assert peak < table.nbytes / 2


def test_a_checkpoint_knows_the_files_content(save, tmp_path):
    table, run = np.column_stack(arrays("lasso")), {"checkpoint": tmp_path / "run", "tol": 0}
    rayrbc.solve(lasso(save(table)), max_iterations=5, **run)
    resumed = rayrbc.solve(lasso(save(table)), max_iterations=9, resume=True, **run)
    assert_array_equal(resumed.x, rayrbc.solve(lasso(save(table)), max_iterations=9, tol=0).x)
    table[20, 4] += 1
    with pytest.raises(InputError, match="see its matrix"):
        rayrbc.solve(lasso(save(table)), resume=True, **run)


@pytest.mark.parametrize("name", ["rbcd_lasso", "rbcd_poisson"])
def test_format_1_resumes_and_so_does_the_checkpoint_after_it(save, tmp_path, name):
    if name == "rbcd_lasso":
        problem = lasso((save(released.FEATURES), released.TARGETS), l1=0.125, intercept=True)
    else:
        problem = poisson(
            save(np.abs(released.FEATURES)), released.COUNTS, background=0.5, blocks=6
        )
    assert isinstance(problem.columns, Streamed)
    stored = released.STORED / "format-1" / "checkpoints" / f"{name}.npz"
    shutil.copy(stored, tmp_path / "checkpoint-000001.npz")
    rayrbc.solve(problem, checkpoint=tmp_path, resume=True, max_iterations=11, tol=0)
    result = rayrbc.solve(problem, checkpoint=tmp_path, resume=True)
    assert result.converged
    assert 11 in result.history["iterations"]


@pytest.mark.parametrize("kind", ["npy by columns", "sparse csc"])
def test_faults_are_named_by_their_place(save, kind):
    table = np.abs(np.column_stack(arrays("lasso")))
    table[25, 9] = -2
    with pytest.raises(InputError, match="holds -2 in row 26, column 10"):
        poisson(save(table, kind), np.ones(30))
    table[25, 9] = np.nan
    with pytest.raises(InputError, match="holds nan in row 26, column 10"):
        lasso(save(table, kind))


def test_an_entry_that_matrix_market_gives_twice_is_refused(tmp_path):
    banner = "%%MatrixMarket matrix coordinate real general\n"
    (path := tmp_path / "a.mtx").write_text(f"{banner}2 2 3\n1 1 1\n2 2 1\n1 1 2\n")
    with pytest.raises(InputError, match="line 5: row 1, column 1 was given on line 3"):
        rayrbc.solve(poisson(path, [1, 1]))


@pytest.mark.parametrize("kind", ["npy", "sparse csc"])
def test_a_file_that_changed_after_the_set_up_is_refused(save, kind):
    table = np.column_stack(arrays("lasso"))
    problem = lasso(save(table, kind))
    for other in (table[1:], table + 1, table[::-1], -table):
        save(other, kind)
        with pytest.raises(InputError, match="has changed"):
            rayrbc.solve(problem)


def test_a_checkpoint_knows_what_was_parsed_not_what_the_file_holds_later(save, tmp_path):
    features, targets = arrays("lasso")
    problem = lasso(path := save(np.column_stack([features, targets]), "sparse libsvm"))
    path.unlink()
    rayrbc.solve(problem, checkpoint=tmp_path, max_iterations=3)
    other = lasso(save(np.column_stack([-features, targets]), "sparse libsvm"))
    with pytest.raises(InputError, match="see its matrix"):
        rayrbc.solve(other, checkpoint=tmp_path, resume=True)


def test_workers_that_lack_the_file_get_their_columns_sent(save):
    path = save(np.column_stack(arrays("lasso")), "sparse libsvm")
    problem = lasso(path, intercept=True)
    expected = rayrbc.solve(problem, engine=Engine("local", 2, mode="sweeps"))
    path.unlink()  # this process still has what it parsed
    assert_allclose(rayrbc.solve(problem, engine=Engine("ray", 2)).x, expected.x, atol=1e-12)


@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.parametrize("kind", ["npy", "sparse libsvm"])
def test_workers_of_an_svm_read_their_own_rows(save, kind, workers):
    features, targets = arrays("logistic")
    options = {"intercept": True, "normalize": True, "weights": np.arange(30) % 4}
    streamed = svm(save(np.column_stack([features, targets]), kind), **options)
    found = rayrbc.solve(streamed, engine=Engine("simulated", workers))
    assert workers == 1 or "matrix" not in vars(streamed.columns)
    assert svm((features, targets), **options).judge(found.solution).error <= 1e-6


@pytest.mark.parametrize("kind", ["npy", "npy by columns", "sparse repeats", "sparse libsvm"])
def test_workers_of_newton_read_their_own_rows(save, kind):
    features, targets = arrays("logistic")
    options = {"l1": 0.01, "intercept": True, "normalize": True, "weights": np.arange(30) % 4}
    streamed = logistic(save(np.column_stack([features, targets]), kind), **options)
    found = rayrbc.solve(streamed, "newton", engine=Engine("simulated", 3))
    assert "matrix" not in vars(streamed.columns)
    assert_allclose(found.x, rayrbc.solve(logistic((features, targets), **options)).x, atol=1e-5)

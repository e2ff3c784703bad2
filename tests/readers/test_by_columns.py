"""Surveys of files, and their columns read a few at a time."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from sklearn.datasets import dump_svmlight_file

from rayrbc import InputError
from rayrbc.readers.by_columns import survey_matrix, survey_samples
from tests.readers.test_matrices import WRITERS, A, dense, written

LABELS = np.arange(5.0)
FORMATS = WRITERS | {"table": lambda file, a: np.savetxt(file, a, delimiter=",")}


def libsvm(zero_based):
    return lambda file, a: dump_svmlight_file(a, np.arange(len(a)), file, zero_based=zero_based)


def assert_gives(survey, matrix):
    file, width = pickle.loads(pickle.dumps(survey.file)), matrix.shape[1]
    assert file.shape == matrix.shape
    assert_array_equal(survey.counts, np.count_nonzero(matrix, axis=0))
    for first in range(width):
        for stop in range(first + 1, width + 1):
            assert_array_equal(dense(file.columns(slice(first, stop))), matrix[:, first:stop])


@pytest.mark.usefixtures("small_pieces")
@pytest.mark.parametrize("kind", FORMATS)
def test_every_format_gives_its_columns_their_counts_and_the_targets(save, kind):
    path = save(written(FORMATS[kind], A))
    assert_gives(survey := survey_matrix(path), A)
    assert type(survey.file.columns(slice(2))) is (sp.csc_array if "sparse" in kind else np.ndarray)
    for target, column in ((None, 3), (0, 0), (1, 1)):
        assert_gives(survey := survey_samples(path, target), np.delete(A, column, axis=1))
        assert_array_equal(survey.targets, A[:, column])


@pytest.mark.usefixtures("small_pieces")
@pytest.mark.parametrize(
    "writer", [libsvm(False), libsvm(True), lambda file, a: np.savez(file, X=a, y=LABELS)]
)
def test_targets_beside_the_matrix(save, writer):
    path = save(written(writer, A))
    assert_gives(survey := survey_samples(path), A)
    assert_array_equal(survey.targets, LABELS)
    assert_gives(survey_matrix(path), A)


def test_a_symmetric_file_gives_both_triangles(save):
    square = A[:4] + A[:4].T
    path = save(written(scipy.io.mmwrite, sp.coo_array(square), symmetry="symmetric"))
    assert_gives(survey_matrix(path), square)


def test_faults_are_found_by_the_shard_that_has_them(save):
    file = survey_matrix(save(written(np.save, np.where(A == 5, np.nan, A)))).file
    assert_array_equal(file.columns(slice(3)), A[:, :3])
    with pytest.raises(InputError, match="from column 3 on, holds nan in row 3, column 2"):
        file.columns(slice(2, 4))
    with pytest.raises(InputError, match="not a run of the 4 columns"):
        file.columns(slice(4, 5))


@pytest.mark.parametrize(
    "kind", ["npy", "npy by columns", "npz", "sparse csr", "sparse csc", "sparse mtx", "libsvm"]
)
def test_neither_the_survey_nor_a_shard_holds_the_matrix(save, monkeypatch, kind):
    monkeypatch.setattr("rayrbc.readers.npy.PIECE_ENTRIES", 2000)
    monkeypatch.setattr("rayrbc.readers.text.CHUNK_CHARACTERS", 4000)
    writer, whole = WRITERS.get(kind, libsvm(False)), np.arange(1.0, 160_001).reshape(400, 400)
    survey_samples(save(written(writer, A)))  # imports are not counted
    path = save(written(writer, whole))
    tracemalloc.start()
    shard = survey_samples(path).file.columns(slice(10, 20))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_array_equal(dense(shard), whole[:, 10:20])
    assert peak < whole.nbytes / 2

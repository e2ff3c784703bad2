"""NumPy, SciPy, Matrix Market and MATLAB files, written by those libraries."""

import gzip
import io
import tracemalloc
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from rayrbc import InputError
from rayrbc.readers import read_matrix, read_samples, read_vector
from rayrbc.readers.inputs import matrix_rows, matrix_shape

A = np.array([[1, 0, 2, 0], [0, 0, 0, 0], [3, -4, 0, 5], [0, 6, 0, 0], [7, 0, 8, 9]], float)
BANNER = "%%MatrixMarket matrix coordinate real general\n"

WRITERS = {
    "npy": np.save,
    "npy by columns": lambda file, a: np.save(file, np.asfortranarray(a)),
    "npy float32": lambda file, a: np.save(file, a.astype(np.float32)),
    "npy big-endian integers": lambda file, a: np.save(file, a.astype(">i2")),
    "npz": np.savez,
    "npz compressed": np.savez_compressed,
    "mtx array": scipy.io.mmwrite,
    "sparse mtx": lambda file, a: scipy.io.mmwrite(file, sp.coo_array(a)),
    **{
        f"sparse {layout}": lambda file, a, to=layout: sp.save_npz(
            file, sp.coo_array(a).asformat(to)
        )
        for layout in ("csr", "csc", "coo", "bsr", "dia")
    },
}


def written(writer, *arguments, **options):
    file = io.BytesIO()
    writer(file, *arguments, **options)
    return file.getvalue()


def dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else matrix


@pytest.mark.usefixtures("small_pieces")
@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_gives_the_matrix_its_rows_and_vectors(save, kind):
    path = save(written(WRITERS[kind], A), "no suffix")
    matrix = read_matrix(path)
    assert type(matrix) is (sp.csr_array if "sparse" in kind else np.ndarray)
    assert matrix.dtype == np.float64
    assert np.array_equal(dense(matrix), A)
    assert matrix_shape(path) == A.shape
    for rows in (slice(0, 2), slice(1, 2), slice(2, None)):
        assert np.array_equal(dense(matrix_rows(path, rows)), A[rows])
    features, targets, _ = read_samples(path, target=1)
    assert np.array_equal(dense(features), A[:, [0, 2, 3]])
    assert np.array_equal(targets, A[:, 1])
    for vector in (A[:, :1], A[:, :1].T):
        assert np.array_equal(read_vector(save(written(WRITERS[kind], vector))), A[:, 0])


@pytest.mark.parametrize("writer", [np.save, lambda file, b: sp.save_npz(file, sp.coo_array(b))])
def test_a_one_dimensional_array(save, writer):
    assert np.array_equal(read_vector(save(written(writer, A[2]))), A[2])


@pytest.mark.parametrize(
    "kind", ["npy", "npy by columns", "sparse csr", "sparse csc", "sparse mtx"]
)
def test_a_shard_is_read_without_holding_the_matrix(save, monkeypatch, kind):
    monkeypatch.setattr("rayrbc.readers.npy.PIECE_ENTRIES", 2000)
    monkeypatch.setattr("rayrbc.readers.text.CHUNK_CHARACTERS", 4000)
    whole = np.arange(1.0, 160_001).reshape(400, 400)
    path = save(written(WRITERS[kind], whole))
    matrix_rows(path, slice(0, 1))  # imports are not counted
    tracemalloc.start()
    shard = matrix_rows(path, slice(10, 20))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(dense(shard), whole[10:20])
    assert peak < whole.nbytes / 2


@pytest.mark.usefixtures("small_pieces")
@pytest.mark.parametrize("layout", [np.asarray, sp.coo_array])
@pytest.mark.parametrize(("sign", "symmetry"), [(1, "symmetric"), (-1, "skew-symmetric")])
def test_matrix_market_symmetries(save, layout, sign, symmetry):
    square = A[:4] + sign * A[:4].T
    path = save(gzip.compress(written(scipy.io.mmwrite, layout(square), symmetry=symmetry)))
    assert np.array_equal(dense(read_matrix(path)), square)
    assert np.array_equal(dense(matrix_rows(path, slice(1, 3))), square[1:3])


def test_matrix_market_as_typed(save):
    text = (
        "%%matrixmarket MATRIX Coordinate Pattern General\r\n% é\r\n\r\n 2 2 2\r\n1\t2\r\n\r\n2 1"
    )
    assert dense(read_matrix(save(text.encode("utf-16")))).tolist() == [[0, 1], [1, 0]]


@pytest.mark.usefixtures("small_pieces")
@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BANNER + "2 2 3\n1 1 1\n2 2 1\n1 1 5\n", "line 5: row 1, column 1 was given on line 3"),
        (
            BANNER.replace("general", "symmetric") + "2 2 2\n2 1 1\n1 2 1\n",
            "line 4: .*one triangle",
        ),
        (BANNER + "2 2 1\n0 1 1\n", "line 3: the row 0 is not one of 1 to 2"),
        (BANNER + "2 2 1\n1 3 1\n", "line 3: the column 3 is not"),
        (BANNER + "2 2 1\n1 1 1,5\n", "line 3: '1,5' is not a number"),
        (BANNER + "2 2 1\n1 1\n", "line 3: expected 3 number"),
        (BANNER + "2 2 1\n1 1 1\n2 2 1\n", "line 4: more than the 1 entries"),
        (BANNER + "2 2 2\n1 1 1\n", "line 2: 2 entries are announced, but the file ends after 1"),
        (BANNER + "2 2\n", "line 2: expected the numbers of rows, columns, entries"),
        (BANNER + f"{2**60} 2 1\n1 1 1\n", "line 2: .* outside the limit of 2147483647"),
        (BANNER + f"{10**8} {10**8} {10**15}\n", "line 2: .* above the limit"),
        (BANNER.replace("coordinate", "array") + f"{10**8} {10**8}\n", "above the limit"),
        (BANNER.replace("real", "complex"), "line 1: .* does not announce a real matrix"),
        (BANNER, "ends before the line that gives its size"),
        ("2 2 1\n1 1 1\n", "line 1: .* does not announce"),
    ],
)
def test_a_matrix_market_fault_is_named(save, text, message):
    with pytest.raises(InputError, match=message):
        read_matrix(save(text, "a.mtx"))


@pytest.mark.parametrize(
    ("suffix", "writer"), [("mat", scipy.io.savemat), ("npz", lambda file, d: np.savez(file, **d))]
)
def test_choosing_among_several_arrays(save, suffix, writer):
    path = save(written(writer, {"A": A, "b": A[:, 0], "n": 5}), f"system.{suffix}")
    assert np.array_equal(read_matrix(path), A)
    assert np.array_equal(read_vector(path), A[:, 0])
    assert np.array_equal(read_samples(path).targets, A[:, 0])

    path = save(written(writer, {"A": A, "low": A[:, 0], "high": A[:, 1]}), f"two.{suffix}")
    assert np.array_equal(read_vector(f"{path}:high"), A[:, 1])
    assert np.array_equal(read_samples(path, "high").targets, A[:, 1])
    with pytest.raises(InputError, match=f"Name one, as in .*two.{suffix}:low"):
        read_vector(path)
    with pytest.raises(InputError, match=r"low, high\. Name one as the `target`"):
        read_samples(path)
    with pytest.raises(InputError, match="Did you mean 'high'"):
        read_vector(f"{path}:hihg")


@pytest.mark.parametrize(
    ("variables", "version"),
    [
        ({"A": A.astype(np.int8), "note": "text", "z": 1j, "empty": []}, "5"),
        ({"Problem": {"A": sp.csc_array(A), "name": "text"}}, "5"),
        ({"A": sp.csc_array(A)}, "4"),
    ],
)
def test_matlab_files(save, variables, version):
    path = save(written(scipy.io.savemat, variables, format=version), "a.mat")
    assert np.array_equal(dense(read_matrix(path)), A)


def test_a_matlab_file_that_crashes_the_decoder_gets_a_message(save):
    content = bytearray(written(scipy.io.savemat, {"A": A}))
    content[-A.nbytes - 8] = 0  # the type of the entries
    with pytest.raises(InputError, match=r"a\.mat (cannot be read|is damaged)"):
        read_matrix(save(content, "a.mat"))


class Tripwire:
    def __reduce__(self):
        return pytest.fail, ("a file was unpickled",)


@pytest.mark.parametrize("writer", [np.save, np.savez])
def test_nothing_is_unpickled(save, writer):
    with pytest.raises(InputError, match="pickled Python objects, which are never loaded"):
        read_vector(save(written(writer, np.array([Tripwire(), Tripwire()]))))


def header_only(shape):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    return written(np.lib.format.write_array_header_1_0, header)


def csr(**changes):
    parts = {"format": "csr", "shape": (2, 2), "data": [1.0], "indices": [0], "indptr": [0, 1, 1]}
    return written(np.savez, **parts | changes)


def spreadsheet(file):
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("xl/workbook.xml", "")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (written(np.save, A)[:-8], "damaged or cut short"),
        (written(np.save, A * 1j), "must hold real numbers"),
        (written(scipy.io.savemat, {"A": A * 1j}), "must hold real numbers"),
        (written(np.save, np.ones((2, 2, 2))), r"has shape \(2, 2, 2\)"),
        (written(np.save, np.ones((0, 2))), r"has shape \(0, 2\)"),
        (written(np.save, np.where(A == 6, np.nan, A)), "nan in row 4, column 2"),
        (header_only((10**8, 10**8)), "above the limit"),
        (header_only((2**60, 1)), "outside the limit"),
        (csr(indices=[7]), "damaged"),
        (csr(format="csc", indices=[7]), "damaged"),
        (csr(indptr=[0, 9, 0]), "damaged"),
        (csr(shape=(2, 2**60)), "outside the limit"),
        (written(spreadsheet), "save it as CSV"),
    ],
    ids=range(13),
)
def test_a_bad_binary_file_is_refused(save, content, message):
    with pytest.raises(InputError, match=message):
        read_matrix(save(content))


def test_a_matrix_beyond_memory_still_has_a_shape_and_rows(save):
    path = save(header_only((10**7, 10**5)) + np.ones(10**5).tobytes())
    assert matrix_shape(path) == (10**7, 10**5)
    assert matrix_rows(path, slice(0, 1)).sum() == 10**5

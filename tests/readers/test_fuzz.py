"""Any matrix survives each text format, and no damage gets anything but an InputError."""

from random import Random

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from rayrbc import InputError
from rayrbc.readers import read_matrix, read_samples, read_vector
from tests.readers.test_matrices import WRITERS, A, dense, written

pytestmark = pytest.mark.usefixtures("small_pieces")
overwriting_one_file = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])

MATRICES = arrays(
    float,
    array_shapes(min_dims=2, max_dims=2, min_side=2),
    elements=st.floats(allow_nan=False, allow_infinity=False),
)
SEEDS = {
    "a.svm": b"# c\n1 qid:1 1:0.5 3:2\n-1 2:1e-3\n",
    "a.csv": b'Title\n,a,"b",y\n0,1.5,2,yes\n1,3,-4e1,no\n',
    "a.txt": b"a;b\n1,5;2\n3;4\n",
    "a.mtx": written(scipy.io.mmwrite, sp.coo_array(A[:4] + A[:4].T), symmetry="symmetric"),
    "array.mtx": written(scipy.io.mmwrite, A[:2]),
    "a.npy": written(np.save, A),
    "a.npz": written(WRITERS["sparse csr"], A),
}
PIECES = [b"", b"9" * 30, b"nan", b"1e999", *(bytes([byte]) for byte in b'\n\r\t ,;:#%"-.0e\0\xff')]


def damaged(content, random):
    content = bytearray(content)
    for _ in range(random.randint(1, 3)):
        at = random.randrange(len(content) + 1)
        piece = random.choice([random.choice(PIECES), random.randbytes(1)])
        content[at : at + random.choice([0, 1, 1, len(piece), 8])] = piece
    return bytes(content)


@overwriting_one_file
@given(MATRICES, st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " .", " ,"]), st.booleans())
def test_a_table_comes_back_exactly(save, matrix, marks, header):
    delimiter, decimal_mark = marks
    rows = [[f"{x:.17e}".replace(".", decimal_mark) for x in row] for row in matrix]
    names = [[f"x{column}" for column in range(matrix.shape[1])]] * header
    text = "\n".join(map(delimiter.join, names + rows))
    assert np.array_equal(read_matrix(save(text)), matrix)


@overwriting_one_file
@given(MATRICES, st.randoms())
def test_sparse_text_comes_back_exactly_in_any_order(save, matrix, random):
    lines = []
    for label, *row in matrix.tolist():
        pairs = [f"{index}:{value!r}" for index, value in enumerate(row, 1)]
        lines.append(" ".join([repr(label), *random.sample(pairs, len(pairs))]))
    features, targets, _ = read_samples(save("\n".join(lines)))
    assert np.array_equal(np.column_stack([targets, features.toarray()]), matrix)
    path = save(written(scipy.io.mmwrite, sp.coo_array(matrix)))
    assert np.array_equal(dense(read_matrix(path)), matrix)


@pytest.mark.filterwarnings("ignore:invalid escape sequence")  # from a damaged .npy header
@pytest.mark.parametrize("name", SEEDS)
def test_a_damaged_file_is_read_or_refused_by_name(save, name):
    generator, refusals = Random(0), []
    for _ in range(100):
        path = save(damaged(SEEDS[name], generator), name)
        for read in (read_matrix, read_vector, lambda path: read_samples(path).features):
            try:
                assert np.isfinite(sp.coo_array(read(path)).data).all()
            except InputError as error:
                refusals.append(str(error))
    assert all(name in message for message in refusals)
    assert 0 < len(refusals) < 300

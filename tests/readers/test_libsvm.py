import numpy as np
import pytest
from sklearn.datasets import load_svmlight_file

from rayrbc import InputError
from rayrbc.readers import read_matrix, read_samples, read_vector
from tests.support import data_file

pytestmark = pytest.mark.usefixtures("small_pieces")


@pytest.mark.parametrize(
    "text",
    [
        "+1 1:0.5 3:2\n-1\n-1 2:-1e-3\n",
        "+1 1:0.5 3:2\n-1\n-1 2:-1e-3",
        "# made by: me\n\n1 1:.5 3:2 # 4:4\n-1#\n\n-1 2:-1e-3\n",
        "1 qid:7 1:0.5 3:2\n-1 qid:7\n-1 qid:8 2:-0.001\n",
        "1 3:2 1:0.5\n-1 2:0\n-1 2:-1D-3\n",
        " 1.0\t1:+0.5   3:2. \r\n-1 \r\n−1 2:-1E-03\r\n",
        "1 0:0.5 2:2\n-1\n-1 1:-1e-3\n",
    ],
)
def test_spellings_of_one_file(save, text):
    path = save(text)
    features, targets, zero_based = read_samples(path)
    assert features.toarray().tolist() == [[0.5, 0, 2], [0, 0, 0], [0, -1e-3, 0]]
    assert features.has_canonical_format
    assert targets.tolist() == read_vector(path).tolist() == [1, -1, -1]
    assert zero_based == (" 0:" in text)
    assert (read_matrix(path) != features).nnz == 0


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1 2:1 5:1 2:3", "the index 2 appears twice"),
        ("1 2:", "the index 2 has no value"),
        ("1 2: 3", "'3' is not part of one"),
        ("1 2::3", "the index 2 has no value"),
        ("1 2:3:4", "'3' is not part of one"),
        ("1 2:3 :", "a colon has no index"),
        ("1 2:3 7", "'7' is not part of one"),
        ("2:3 4:5", "the line starts with the index 2"),
        ("1 2:1,5", "'1,5' is not a number"),
        ("1,2 2:1", "'1,2' is not a number"),
        ("1 2:nan", "nan is not a finite"),
        ("1 2:1e999", "1e999 is not a finite"),
        ("1 -2:1", "the index -2 is not a whole"),
        ("1 2.5:1", "the index 2.5 is not a whole"),
        (f"1 {2**60}:1", f"the index {2**60} is above the limit of 100000000"),
    ],
)
def test_a_fault_is_named_with_its_line(save, line, cause):
    with pytest.raises(InputError, match=f"data.txt, line 6: {cause}"):
        read_samples(save("# comment\n\n" + "1 1:1 2:2 3:3\n" * 3 + line + "\n1 1:1\n"))


def test_a_test_file_is_numbered_like_its_training_file(save, caplog):
    train = read_samples(save("1 0:1 3:1\n", "train"))
    assert "count from 0" in caplog.text
    test = read_samples(save("1 1:5\n", "test"), features=4, zero_based=train.zero_based)
    assert test.features.toarray().tolist() == [[0, 5, 0, 0]]
    with pytest.raises(InputError, match="line 2: the index 0, where indices count from 1"):
        read_samples(save("1 1:1\n1 0:1\n"), zero_based=False)
    with pytest.raises(InputError, match="line 2: the index 5 is beyond the 4 features"):
        read_samples(save("1 1:1\n1 5:1\n"), features=4)


def test_a_width_whose_solution_cannot_fit_is_refused(save, monkeypatch):
    monkeypatch.setattr("rayrbc.readers.limits.memory_bytes", lambda: 10**8)
    with pytest.raises(InputError, match=r"line 1: .* 0.8 GB, above the limit of 0.1 GB"):
        read_samples(save("1 100000000:1\n"))


@pytest.mark.parametrize("name", ["housing_scale", "leu", "w7a"])
def test_real_files_equal_scikit_learn_bit_for_bit(name, monkeypatch):
    monkeypatch.undo()
    path = data_file(f"libsvm/{name}")
    features, targets, _ = read_samples(path)
    expected, labels = load_svmlight_file(str(path))
    assert (features != expected).nnz == 0
    assert np.array_equal(targets, labels)

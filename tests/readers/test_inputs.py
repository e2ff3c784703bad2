"""Arrays or paths as inputs, labels, row scaling and images."""

import numpy as np
import pytest
import scipy.sparse as sp
from PIL import ExifTags, Image

from rayrbc import InputError
from rayrbc.readers import read_image, read_samples
from rayrbc.readers.inputs import matrix_from, samples_from, vector_from
from rayrbc.readers.samples import binary_labels, prepare

PIXELS = np.array([[0, 10, 20], [100, 200, 255]], np.uint8)


def test_arrays_and_paths_give_the_same(save):
    features, targets = save("1,2\n3,4\n", "x.csv"), save("5\n6\n", "y.csv")
    assert np.array_equal(matrix_from("matrix", features), matrix_from("matrix", [[1, 2], [3, 4]]))
    assert np.array_equal(vector_from("rhs", str(targets), 2), vector_from("rhs", [[5, 6]], 2))
    table = save("1,2,5\n3,4,6\n")
    for data in ((features, targets), ([[1, 2], [3, 4]], [5, 6]), table, read_samples(table)):
        samples = samples_from(data)
        assert (samples.features.tolist(), samples.targets.tolist()) == ([[1, 2], [3, 4]], [5, 6])
    assert samples_from((features, ["no", "yes"])).targets.tolist() == ["no", "yes"]


def test_mismatched_inputs_are_named(save):
    with pytest.raises(InputError, match=r"rhs \(.*data.txt\) has 2 entries, but 3 are needed"):
        vector_from("rhs", save("1\n2\n"), 3)
    with pytest.raises(InputError, match="targets has 3 entries, but 2"):
        samples_from((np.eye(2), ["a", "b", "a"]))
    with pytest.raises(InputError, match="a path or a pair"):
        samples_from(np.eye(2))
    with pytest.raises(InputError, match="has 1 features, but 2 are expected"):
        read_samples(save("1,2\n"), features=2)
    with pytest.raises(InputError, match="lower holds nan at entry 2"):
        vector_from("lower", [-np.inf, np.nan], allow_infinite=True)


@pytest.mark.parametrize("pair", [(0, 1), (-1, 1), (1, 2), (False, True), ("no", "Yes")])
def test_the_larger_label_is_positive(pair):
    low, high = pair
    assert binary_labels([high, low, high]).tolist() == [1, -1, 1]
    assert binary_labels([low], classes=pair).tolist() == [-1]


def test_other_than_two_classes_are_listed():
    with pytest.raises(InputError, match="the labels have 3: 1, 2, 3"):
        binary_labels([1.0, 2.0, 3.0])
    with pytest.raises(InputError, match="the labels have 1: 'a'"):
        binary_labels(["a"])
    with pytest.raises(InputError, match="label 0 is neither of the classes -1 and 1"):
        binary_labels([0, 1], classes=[-1, 1])


@pytest.mark.parametrize("layout", [np.array, sp.csr_array, sp.csc_array])
def test_rows_are_scaled_before_the_intercept_is_added(layout):
    features = layout(np.array([[3.0, 4.0], [0.0, 0.0]]))
    prepared = sp.coo_array(prepare(features, normalize=True, intercept=True))
    np.testing.assert_allclose(prepared.toarray(), [[0.6, 0.8, 1], [0, 0, 1]])
    assert features.sum() == 7


@pytest.mark.parametrize("suffix", ["png", "tiff", "bmp", "pgm", "gif"])
def test_a_grey_picture_keeps_its_values(tmp_path, suffix):
    Image.fromarray(PIXELS).save(path := tmp_path / f"a.{suffix}")
    np.testing.assert_allclose(read_image(path), PIXELS, rtol=1e-6)


def test_deep_colour_and_turned_pictures(tmp_path, save):
    Image.fromarray(PIXELS.astype(np.uint16) * 257).save(path := tmp_path / "a.png")
    assert np.array_equal(read_image(path), PIXELS * 257.0)
    Image.new("RGBA", (2, 1), (100, 0, 0, 128)).save(path)
    np.testing.assert_allclose(read_image(path), [[29.9, 29.9]], rtol=1e-6)
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = 6
    Image.fromarray(PIXELS).save(path, exif=exif)
    assert np.array_equal(read_image(path), np.rot90(PIXELS, -1))
    assert read_image(save("1,2\n3,4\n")).tolist() == [[1, 2], [3, 4]]


def test_stacks_and_damaged_pictures_are_refused(tmp_path, save):
    picture = Image.fromarray(PIXELS)
    picture.save(path := tmp_path / "a.tiff", save_all=True, append_images=[picture])
    with pytest.raises(InputError, match="holds 2 frames"):
        read_image(path)
    with pytest.raises(InputError, match="damaged"):
        read_image(save(b"\x89PNG\r\n"))

"""TIFF files and deep PNG files keep their values."""

import gzip

import imagecodecs
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps

from rayrbc import InputError
from rayrbc.readers import read_image

VALUES = np.arange(35).reshape(5, 7) ** 2 * 7 % 4001
COLOURS = np.stack([VALUES, VALUES // 2, VALUES[::-1]], axis=2).astype(np.uint16)
LUMINANCE = COLOURS @ [0.299, 0.587, 0.114]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tif"


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("compression", [None, "zlib", "lzw"])
@pytest.mark.parametrize("kind", ["i1", "u1", "i2", "u2", "i4", "u4", "f2", "f4", "f8"])
def test_every_kind_of_number_keeps_its_values(path, kind, compression, order):
    values = (VALUES / 3 - 100 if kind[0] == "f" else VALUES - 100).astype(kind)
    options = {"compression": compression, "predictor": compression == "lzw"}
    tifffile.imwrite(path, values, byteorder=order, **options)
    assert_array_equal(read_image(path), values)


def test_deep_colour_keeps_all_its_bits(path, save):
    tifffile.imwrite(path, COLOURS, tile=(16, 16), bigtiff=True)
    assert_allclose(read_image(path), LUMINANCE)
    assert_allclose(read_image(save(gzip.compress(path.read_bytes()))), LUMINANCE)
    tifffile.imwrite(path, np.moveaxis(COLOURS, 2, 0), photometric="rgb", planarconfig="separate")
    assert_allclose(read_image(path), LUMINANCE)
    assert_allclose(read_image(save(bytes(imagecodecs.png_encode(COLOURS)))), LUMINANCE, rtol=1e-6)


@pytest.mark.parametrize("mode", ["1", "L", "LA", "P", "RGB", "RGBA", "CMYK"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_pictures_for_display_look_as_pillow_shows_them(path, mode, orientation):
    picture = Image.fromarray(COLOURS.astype(np.uint8)).convert(mode)
    picture.save(path, compression="tiff_lzw", tiffinfo={274: orientation})
    with Image.open(path) as saved:
        shown = ImageOps.exif_transpose(saved).convert("RGBA").convert("RGB").convert("F")
    assert shown.size == ((7, 5) if orientation < 5 else (5, 7))
    assert_allclose(read_image(path), shown, rtol=1e-6)


def test_a_thumbnail_is_no_frame(path):
    with tifffile.TiffWriter(path) as file:
        file.write(VALUES.astype("f4"))
        file.write(VALUES[::2, ::2].astype("f4"), subfiletype=1)
    assert_array_equal(read_image(path), VALUES)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (np.zeros((2, 5, 7), "f4"), {"imagej": True, "truncate": True}, "holds 2 frames"),
        (COLOURS, {"photometric": "minisblack", "planarconfig": "contig"}, "holds 3 channels"),
        (np.full((5, 7), np.nan), {}, "nan in row 1"),
        (np.ones((5, 7), complex), {}, "real numbers"),
    ],
)
def test_what_is_no_grey_picture_is_refused(path, values, options, message):
    tifffile.imwrite(path, values, **options)
    with pytest.raises(InputError, match=message):
        read_image(path)


@pytest.mark.parametrize("compression", [None, "lzw"])
def test_a_file_that_is_cut_short_is_refused(path, save, compression):
    tifffile.imwrite(path, VALUES.astype("f4"), compression=compression, rowsperstrip=1)
    with pytest.raises(InputError, match="cut short"):
        read_image(save(path.read_bytes()[:-20]))


@pytest.mark.parametrize("kind", ["u1", "u2"])
def test_white_as_zero_is_not_inverted(path, kind):
    tifffile.imwrite(path, VALUES.astype(kind), photometric="miniswhite")
    assert_array_equal(read_image(path), tifffile.imread(path))

"""Stacks, colour and gaps in pictures, and FITS files."""

import gzip
import sys

import imagecodecs
import numpy as np
import pytest
import scipy.io
import tifffile
from astropy.io import fits
from numpy.testing import assert_array_equal
from PIL import Image

from rayrbc import InputError
from rayrbc.readers import read_image
from rayrbc.readers.images import read_picture

STACK = np.random.default_rng(0).integers(60_000, size=(4, 5, 7)).astype("u2")
COLOURS = np.moveaxis(STACK[:3], 0, 2).copy()


def read_pixels(path, **options):
    return read_picture(path, **options).pixels


def page_by_page(path):
    for plane in STACK:
        tifffile.imwrite(path, plane, append=True)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.tif", lambda path: tifffile.imwrite(path, STACK, photometric="minisblack")),
        ("a.tif", lambda path: tifffile.imwrite(path, STACK, imagej=True, truncate=True)),
        ("a.ome.tif", lambda path: tifffile.imwrite(path, STACK, metadata={"axes": "ZYX"})),
        ("a.tif", page_by_page),
        ("a.npy", lambda path: np.save(path, np.asfortranarray(STACK))),
        ("a.npz", lambda path: np.savez(path, stack=STACK, spacing=[1, 2, 3])),
        ("a.mat", lambda path: scipy.io.savemat(path, {"stack": STACK})),
        ("a.fits", lambda path: fits.writeto(path, STACK[None])),
    ],
)
def test_a_stack_keeps_its_planes(name, write, tmp_path):
    write(tmp_path / name)
    assert_array_equal(read_pixels(tmp_path / name), STACK)
    with pytest.raises(InputError, match="4 frames"):
        read_image(tmp_path / name)


@pytest.mark.parametrize(
    "options", [{"imagej": True}, {"photometric": "minisblack", "metadata": None}]
)
def test_a_stack_that_is_cut_short_is_refused(options, tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", np.tile(STACK, (1, 9, 9)), **options)
    path.write_bytes(path.read_bytes()[:15_000])
    with pytest.raises(InputError, match="cut short"):
        read_pixels(path)


@pytest.mark.parametrize("flavour", [{"imagej": True}, {"ome": True}, {}])
@pytest.mark.parametrize("axes", ["CYX", "TYX", "ZYX", "ZCYX", "TZCYX", "TYXS"])
@pytest.mark.filterwarnings("ignore:.*stored as RGB")
def test_the_axes_are_the_files_own(flavour, axes, tmp_path):
    shape = [{"Y": 5, "X": 7, "T": 2, "Z": 4}.get(axis, 3) for axis in axes]
    pixels = np.random.default_rng(0).integers(256, size=shape, dtype="u1")
    tifffile.imwrite(tmp_path / "a.tif", pixels, metadata={"axes": axes}, **flavour)
    found = read_picture(tmp_path / "a.tif", color=True)
    assert (found.axes, found.notes) == (axes, ())
    assert_array_equal(found.pixels, pixels)


@pytest.mark.parametrize("planes", [3, 4])
@pytest.mark.parametrize("kind", ["u1", "u2", "f4"])
@pytest.mark.filterwarnings("ignore:.*stored as RGB")
def test_a_stack_that_tifffile_saves_as_colours_stays_a_stack(planes, kind, tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", stack := STACK[:planes].astype(kind))
    assert read_picture(path).axes == "ZYX"
    assert_array_equal(read_pixels(path), stack)
    assert_array_equal(read_pixels(path, color=True), np.moveaxis(stack[:3], 0, 2))


def test_colours_in_planes_from_another_writer_stay_colours(tmp_path):
    options = {"photometric": "rgb", "planarconfig": "separate", "metadata": None}
    tifffile.imwrite(tmp_path / "a.tif", STACK[:3], **options)
    assert read_picture(tmp_path / "a.tif").axes == "YX"


def test_a_look_up_table_of_imagej_is_no_code_for_colours(tmp_path):
    green = np.outer([0, 257, 0], range(256)).astype("u2")
    for counts in STACK.astype("u1"), STACK[0].astype("u1"):
        tifffile.imwrite(tmp_path / "a.tif", counts, imagej=True, colormap=green)
        assert_array_equal(read_pixels(tmp_path / "a.tif"), counts)


def test_several_images_in_one_ome_file_are_refused(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        file.write(STACK[0])
        file.write(STACK[1])
    with pytest.raises(InputError, match="holds 2 images"):
        read_picture(tmp_path / "a.ome.tif")


def test_a_fits_cube_of_wavelengths_has_channels(tmp_path):
    fits.writeto(tmp_path / "a.fits", STACK[None], fits.Header({"CTYPE3": "WAVE-LOG"}))
    assert read_picture(tmp_path / "a.fits").axes == "CYX"


def test_colour_is_kept_when_it_is_asked_for(tmp_path):
    tifffile.imwrite(tmp_path / "deep.tif", COLOURS, photometric="rgb")
    (tmp_path / "deep.png").write_bytes(imagecodecs.png_encode(COLOURS))
    Image.fromarray(COLOURS.astype("u1")).convert("RGBA").save(tmp_path / "plain.png")
    for name, expected in [
        ("deep.tif", COLOURS),
        ("deep.png", COLOURS),
        ("plain.png", COLOURS % 256),
    ]:
        assert_array_equal(read_pixels(tmp_path / name, color=True), expected)
        assert read_pixels(tmp_path / name).shape == (5, 7)


def test_fits_gives_the_science_image_scaled_and_with_its_blanks(tmp_path):
    science = fits.ImageHDU(np.array([[1, 2], [-99, 4]], "i2"), name="SCI")
    science.header.update(BSCALE=0.5, BZERO=10, BLANK=-99)
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(STACK[0]), science]).writeto(tmp_path / "a.fits")
    (tmp_path / "a.fits.gz").write_bytes(gzip.compress((tmp_path / "a.fits").read_bytes()))
    assert_array_equal(read_pixels(tmp_path / "a.fits.gz"), [[10.5, 11], [np.nan, 12]])
    fits.CompImageHDU(STACK[0]).writeto(tmp_path / "a.fz")
    assert_array_equal(read_image(tmp_path / "a.fz"), STACK[0])


def test_fits_that_cannot_be_read_names_the_cause(tmp_path, monkeypatch):
    fits.PrimaryHDU().writeto(tmp_path / "empty.fits")
    fits.writeto(cut := tmp_path / "cut.fits", np.ones((50, 50)))
    cut.write_bytes(cut.read_bytes()[:5000])
    for name, message in [("empty.fits", "no image"), ("cut.fits", "cut short")]:
        with pytest.raises(InputError, match=message):
            read_image(tmp_path / name)
    monkeypatch.setitem(sys.modules, "astropy.io", None)
    with pytest.raises(InputError, match="`fits` extra"):
        read_image(cut)

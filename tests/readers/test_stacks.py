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
from rayrbc.readers.images import read_pixels

STACK = np.random.default_rng(0).integers(60_000, size=(4, 5, 7)).astype("u2")
COLOURS = np.moveaxis(STACK[:3], 0, 2).copy()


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


def test_a_stack_with_channels_is_refused(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STACK.reshape(2, 2, 5, 7), imagej=True)
    with pytest.raises(InputError, match="not one stack"):
        read_pixels(tmp_path / "a.tif")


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

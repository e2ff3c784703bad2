"""Pictures with channels and times, and point-spread functions as people have them."""

import numpy as np
import pytest
import scipy.ndimage
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

import rayrbc
from rayrbc import Engine, InputError
from rayrbc.problems import deblur
from rayrbc.problems.pictures import bell, gaussian, phantom
from rayrbc.problems.point_spread import point_spread
from tests.support import StrictDevice

SHARP = 300 * phantom(40) + 20


def counts_of(shape):
    """Each picture has a brightness of its own."""
    rng = np.random.default_rng(0)
    scenes = phantom(shape[-1]) * 10 ** rng.uniform(1, 4, (*shape[:-2], 1, 1)) + 2
    return rng.poisson(scipy.ndimage.gaussian_filter(scenes, 1.0, axes=(-2, -1))).astype("u2")


@pytest.mark.parametrize(
    ("axes", "shape", "settings"),
    [
        ("CYX", (3, 16, 16), {}),
        ("TYX", (2, 16, 16), {"l2": 1e-4}),
        ("ZCYX", (4, 2, 12, 12), {"tv": 0.1, "guide": 0.5}),
        ("TZCYX", (2, 3, 2, 8, 8), {"tv": 0.1}),
    ],
)
def test_each_channel_and_time_is_restored_as_if_alone(axes, shape, settings, tmp_path):
    counts, mask = counts_of(shape), np.eye(shape[-1], k=5)
    tifffile.imwrite(tmp_path / "a.tif", counts, imagej=True, metadata={"axes": axes})
    settings = settings | {"psf": 1.0, "mask": mask}
    result = rayrbc.solve(deblur(tmp_path / "a.tif", **settings), tol=1e-8)
    assert result.converged
    for end in (0, -1):
        index = tuple(end if axis in "CT" else slice(None) for axis in axes)
        alone = rayrbc.solve(deblur(counts[index], **settings, blocks=1), tol=1e-8).x
        assert_allclose(result.x[index], alone, atol=2e-3 * alone.max())


def test_axes_may_be_named_in_any_order_and_run_on_a_device(tmp_path):
    counts = counts_of((2, 5, 12, 12))
    np.save(tmp_path / "a.npy", counts.transpose(2, 3, 1, 0))
    first = deblur(counts, axes="TZYX", psf=[0.5, 1, 1.2], tv=0.1)
    second = deblur(tmp_path / "a.npy", axes="yxzt", psf=[1, 1.2, 0.5], tv=0.1)
    x = rayrbc.solve(first).x
    found = rayrbc.solve(second, engine=Engine("local", device=StrictDevice()))
    assert np.linalg.norm(found.x.transpose(3, 2, 0, 1) - x) < 0.1 * np.linalg.norm(x - counts)
    second.write_outputs(found, tmp_path)
    assert_array_equal(deblur(tmp_path / "restored.tif", l2=0).pictures["observed"], found.x)
    for axes, message in [(None, "problem.axes=TZYX"), ("TYX", "for each axis"), ("SZYX", "red")]:
        with pytest.raises(InputError, match=message):
            deblur(counts, axes=axes)


def restored(folder, counts, settings=(), **options):
    tifffile.imwrite(folder / "a.tif", counts, **options)
    problem = deblur(folder / "a.tif", l2=0.01, **dict(settings))
    problem.write_outputs(result := rayrbc.solve(problem, tol=0, max_passes=1), folder)
    assert_allclose(tifffile.imread(folder / "restored.tif"), result.x, 1e-7)
    return tifffile.TiffFile(folder / "restored.tif")


def test_the_restored_file_keeps_the_axes_and_the_voxel_size(tmp_path):
    counts, sizes = counts_of((2, 4, 3, 8, 8)), {"spacing": 0.3, "unit": "um", "finterval": 2.5}
    options = {"imagej": True, "resolution": (10, 8), "metadata": {"axes": "TZCYX", **sizes}}
    with restored(tmp_path, counts, **options) as file:
        assert (file.series[0].axes, file.pages[0].resolution) == ("TZCYX", (10, 8))
        assert file.imagej_metadata.items() >= sizes.items()
    sizes = {"PhysicalSizeX": 0.1, "PhysicalSizeZ": 300.0, "PhysicalSizeZUnit": "nm"}
    with restored(tmp_path, counts, ome=True, metadata={"axes": "CTZYX", **sizes}) as file:
        assert file.series[0].axes == "CTZYX"
        found = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
        assert found.items() >= sizes.items()
    options = {"resolution": (40, 40), "resolutionunit": "centimeter"}
    with restored(tmp_path, counts[0, 0, 0], {"size": 4}, **options) as file:
        assert (file.pages[0].resolution, file.pages[0].resolutionunit) == ((20, 20), 3)


def used(psf):
    return point_spread(psf, (99,) * psf.ndim, "ZYX"[-psf.ndim :])


def within(psf, shape):
    """In the middle of a larger array."""
    before = np.subtract(np.array(shape) // 2, np.array(psf.shape) // 2)
    return np.pad(psf, np.column_stack([before, np.subtract(shape, psf.shape) - before]))


RADII = np.hypot(*np.indices((15, 15)) - 7)
STREAK = within(np.outer([0, 1, 0], [0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1.0]), (11, 11))
LOPSIDED = gaussian(1.2, 3) * np.linspace(1, 2, 7)
STACK = np.multiply.outer(bell(2.0, 5), LOPSIDED)


@pytest.mark.parametrize(
    ("psf", "shape", "axes"),
    [
        (gaussian(1.0, 1), (3, 3), None),
        (gaussian(1.5, 2), (5, 5), None),
        (gaussian(1.5, 5), (11, 11), None),
        (LOPSIDED, (40, 33), None),
        (gaussian(2.0, 3) * np.linspace(1, 2, 7), (7, 7), None),
        (np.ones((1, 5)), (1, 12), None),
        (1.0 * (RADII < 5), (16, 16), None),
        (1.0 * (abs(RADII - 3) < 1), (40, 40), None),
        (STACK, (12, 9, 10), None),
        (STACK, (12, 9, 10), (1, 2)),
    ],
)
def test_a_function_that_is_laid_out_for_ffts_is_recentred(psf, shape, axes):
    found, notes = used(np.fft.ifftshift(centred := within(psf, shape), axes))
    assert_allclose(within(found, shape), centred / psf.sum())
    assert "in the corner" in notes[0]


@pytest.mark.parametrize(
    "psf",
    [
        *(np.rot90(STREAK, turns) for turns in range(4)),
        np.diag([1.0, 1, 1, 1, 0, 0, 0, 0, 0]),
        np.eye(5),
        np.ones((2, 2)),
        np.ones((1, 4)),
        np.ones((1, 1)),
        1.0 * (abs(RADII - 7) < 0.6),
        np.roll(gaussian(1.5, 7), 2, 0),
        STACK,
    ],
)
def test_other_functions_stay_where_they_are(psf):
    assert_allclose(used(psf)[0], psf / psf.sum())


@pytest.mark.parametrize(
    "psf",
    [
        np.diag([3.0, 1, 1, 1, 1, 1, 3]),  # a shaken camera rests at both ends of its path
        np.diag(0.8 ** np.arange(9)),
        np.array([[1.0, 0, 0, 0, 0]] * 4 + [[1] * 5]),
        np.array([[1.0, 0, 0, 0, 0, 0, 0.5]]),
        np.pad(gaussian(0.6, 2), ((5, 5), (9, 1))),
    ],
)
def test_tightly_cropped_and_slightly_shifted_functions_stay_too(psf):
    assert_allclose(used(psf)[0], psf / psf.sum())


def test_a_function_that_is_padded_on_one_side_is_recentred():
    found, notes = used(np.pad(gaussian(1.5, 4), (0, 31)))
    assert_allclose(found, gaussian(1.5, 4))
    assert "recentred" in notes[0]


def test_a_measured_function_is_clipped():
    psf = within(gaussian(1.5, 4), (41, 41))
    problem = deblur(SHARP, psf=np.where(psf > 0, psf, -5e-7), l2=0)
    assert_allclose(problem.exposure.columns.psf, psf)
    assert "-5e-07" in problem.notes[0]
    noisy = psf + np.random.default_rng(0).normal(0, 0.005 * psf.max(), psf.shape)
    assert np.abs(used(noisy)[0] - psf).sum() < 0.1
    with pytest.raises(InputError, match="holds -1 in row 1, column 1"):
        deblur(SHARP, psf=[[-1, 3, -1]])


@pytest.mark.parametrize("settings", [{}, {"blocks": 1}, {"l2": 1e-3}])
def test_a_streak_that_starts_beside_the_centre_is_undone(settings):
    counts = np.random.default_rng(0).poisson(scipy.ndimage.convolve(SHARP, STREAK / 5))
    result = rayrbc.solve(deblur(counts, psf=STREAK, **settings))
    assert result.converged
    errors = [np.linalg.norm((x - SHARP)[:, :-1]) for x in (result.x, counts)]
    assert errors[0] < 0.6 * errors[1]

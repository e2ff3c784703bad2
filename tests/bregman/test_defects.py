"""Hot and dead pixels, bins and lines are left out, and true counts are not."""

import numpy as np
import pytest
import scipy.ndimage
import skimage.transform
from numpy.testing import assert_array_equal

import rayrbc
from rayrbc.problems import deblur, defects, tomography
from rayrbc.problems.pictures import gaussian, phantom

TRUTH, DEGREES = np.pad(phantom(44), 2), np.arange(60) * 3.0
SINOGRAM = np.random.default_rng(0).poisson(30 * skimage.transform.radon(TRUTH, DEGREES).T)
PICTURE = np.random.default_rng(0).poisson(scipy.ndimage.gaussian_filter(300 * TRUTH + 200, 1.5))
FAULTS = {
    "very hot": (np.s_[[9, 30], [20, 27]], lambda counts: 50 * counts.max()),
    "very hot neighbours": (np.s_[9:11, 20:22], lambda counts: 50 * counts.max()),
    "hot": (np.s_[[9, 30], [20, 27]], lambda counts: 3 * counts.max()),
    "hot column": (np.s_[:, 15], lambda counts: 10 * counts.max()),
    "warm column": (np.s_[:, 17], lambda counts: 2 * counts[:, 17]),
    "dead column": (np.s_[:, 24], lambda counts: 0),
    "dead columns": (np.s_[:, 14:18], lambda counts: 0),
    "dead row": (np.s_[20], lambda counts: 0),
}


def spoilt(counts, fault):
    (where, value), mask = FAULTS[fault], np.zeros(counts.shape, bool)
    faulty, mask[where] = counts.astype(float), True
    faulty[where] = value(counts)
    return faulty, mask


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("unit", [1, 1e-3])
def test_just_the_faulty_counts_are_found(fault, unit):
    counts, mask = spoilt(PICTURE, fault)
    assert_array_equal(defects.in_picture(unit * counts, gaussian(1.5, 5)), mask)
    counts, mask = spoilt(SINOGRAM, fault)
    order = np.random.default_rng(0).permutation(len(DEGREES))
    assert_array_equal(defects.in_sinogram(unit * counts[order], DEGREES[order], 24), mask[order])


def test_hot_bins_are_left_out_as_if_masked():
    counts, mask = spoilt(SINOGRAM, "very hot")
    result = rayrbc.solve(tomography(counts.T, angles=DEGREES))
    assert_array_equal(result.x, rayrbc.solve(tomography(SINOGRAM, mask=mask)).x)
    assert np.linalg.norm(result.x / 1800 - TRUTH) < 0.15 * np.linalg.norm(TRUTH)
    assert "left out: 2, the first in row 21, column 10" in result.notes[0]
    assert "left out: 48," in deblur(spoilt(PICTURE, "dead column")[0], tv=0.1).notes[0]


@pytest.mark.parametrize("degrees", [DEGREES, DEGREES[::10], 2 * DEGREES, DEGREES / 6])
@pytest.mark.parametrize("peak", [3, 100, 1e6])
def test_points_rings_and_rods_are_no_faults(degrees, peak):
    points, rod = np.zeros((2, 48, 48))
    points[[24, 26, 8, 38], [24, 25, 30, 15]] = rod[12:36, 19] = 1
    ring = 1.0 * (np.abs(np.hypot(*np.indices((48, 48)) - 24) - 15) < 0.5)
    for scene in points, rod, ring, points + TRUTH / 100:
        means = skimage.transform.radon(scene, degrees).T.clip(0)
        counts = np.random.default_rng(0).poisson(peak * means / means.max()) * 1.0
        assert not defects.in_sinogram(counts, degrees, 24).any()


@pytest.mark.parametrize("width", [0.7, 1.0])
def test_stars_and_lines_that_are_narrower_than_the_default_blur_stay(width):
    stars, lines = np.zeros((2, 48, 48))
    stars[8::16, 8::16] = stars[16:18, 30:32] = lines[20] = lines[:, 30] = 1
    for scene in stars, lines, 1 - lines:
        means = 1e5 * scipy.ndimage.gaussian_filter(scene, width) + 10
        counts = np.random.default_rng(0).poisson(means) * 1.0
        assert not defects.in_picture(counts, gaussian(1.5, 5)).any()


def test_a_sharp_grid_is_a_pattern_and_no_faulty_lines():
    counts = np.random.default_rng(0).poisson(1000, (64, 64)) * 1.0
    counts[::8] = counts[:, ::8] = 0
    assert not defects.in_picture(counts, gaussian(1.5, 5)).any()


def test_the_sinogram_of_a_point_on_the_axis_is_not_turned():
    counts = np.zeros((32, 32))
    counts[:, 16] = np.tile([1, 4, 6, 2], 8)
    assert not tomography(counts, l2=0).notes


def test_hot_bins_do_not_turn_a_sinogram_of_few_angles():
    counts = SINOGRAM[::4] * 1.0
    counts[[3, 7, 9], [20, 14, 27]] = 50 * counts.max()
    (note,) = (note for note in tomography(counts, tv=0.1).notes if "tv" not in note)
    assert "left out: 3," in note


def test_a_bin_that_is_hot_for_several_angles_is_found():
    counts = SINOGRAM * 1.0
    counts[10:15, 30] = 50 * counts.max()
    assert_array_equal(defects.in_sinogram(counts, DEGREES, 24), counts > SINOGRAM)

"""Wide blurs, stacks, colour, gaps, measured sinograms and operators."""

import numpy as np
import pylops
import pytest
import scipy.ndimage
import scipy.signal
import skimage.transform
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import rayrbc
from rayrbc import Engine, InputError
from rayrbc.linalg.convolution import Convolution
from rayrbc.linalg.implicit import Blur
from rayrbc.problems import deblur, nmf, poisson, tomography
from rayrbc.problems.deblurring import Frame
from rayrbc.problems.pictures import gaussian, phantom
from tests.bregman.cases import arrays

RNG = np.random.default_rng(0)
SHARP = 300 * phantom(40) + 20
BLURRED = RNG.poisson(scipy.ndimage.gaussian_filter(SHARP, 1.5))


def error(x, truth=SHARP):
    return np.linalg.norm(x - truth)


@pytest.mark.parametrize(
    ("size", "shape"), [((9, 7), (4, 3)), ((4, 5), (11, 12)), ((5, 6, 7), (2, 1, 5))]
)
def test_the_blur_by_fft_equals_scipys(size, shape):
    psf, x, u = RNG.random(shape), RNG.random(size), RNG.random(size).ravel()
    blur, full = Blur(psf, size), scipy.signal.convolve(x, psf)
    inside = tuple(slice(k // 2, k // 2 + n) for k, n in zip(shape, size, strict=True))
    assert_allclose(blur.apply(x), full[inside].ravel())
    assert blur.adjoint(u) @ x.ravel() == pytest.approx(u @ blur.apply(x))


def test_a_wide_convolution_equals_its_columns():
    part = Convolution(RNG.random((23, 24)), 7, slice(0, 42)).part(slice(9, 31))
    matrix, x, u = part.select(slice(None)), RNG.random(22), RNG.random(part.shape[0])
    assert_allclose(part.apply(x), matrix @ x, atol=1e-12)
    assert_allclose(part.adjoint(u), u @ matrix)


@pytest.mark.parametrize("penalty", [{"l2": 1e-3}, {"tv": 0.1}, {"l1": 0.1, "l2": 1e-4, "tv": 0.1}])
def test_a_wide_blur_runs_as_one_block_to_the_same_answer(penalty):
    problem = deblur(BLURRED[:24, :24], psf=gaussian(1.5, 12) + 1e-4 * np.eye(25), **penalty)
    whole, stepwise = (rayrbc.solve(problem, sampling=s, tol=1e-7) for s in (None, "shuffle"))
    assert whole.converged
    assert (whole.iterations / whole.passes, stepwise.iterations > 24**2) == (1, True)
    assert whole.objective == pytest.approx(stepwise.objective, 1e-6)


def test_one_block_on_ray_equals_the_local_run():
    problem = deblur(BLURRED, tv=0.1, blocks=1)
    found, expected = (rayrbc.solve(problem, engine=Engine(name)) for name in ("ray", "local"))
    assert_allclose(found.x, expected.x)


def test_a_stack_is_restored_in_depth_too_and_saved_exactly(tmp_path):
    truth = np.full((12, 20, 20), 5.0)
    truth[4:8, 5:12, 8:15] = 200
    counts = RNG.poisson(scipy.ndimage.gaussian_filter(truth, (1.5, 1, 1)))
    problem = deblur(counts, psf=[1.5, 1, 1])
    result, by_planes = rayrbc.solve(problem), rayrbc.solve(deblur(counts, psf=gaussian(1, 3)))
    assert result.converged
    assert error(result.x, truth) < 0.6 * error(by_planes.x, truth)
    problem.write_outputs(result, tmp_path)
    assert_array_equal(tifffile.imread(tmp_path / "restored.tif"), result.x)
    with pytest.raises(InputError, match="one block"):
        rayrbc.solve(problem, "arbcd")


@pytest.mark.parametrize("mode", ["sweeps", "async"])
def test_a_stack_takes_any_mode_and_names_its_method_to_rbcd(mode):
    problem = deblur(np.random.default_rng(0).poisson(30, (5, 8, 8)), psf=0.6, tv=0.1)
    found = rayrbc.solve(problem, engine=rayrbc.Engine("simulated", 2, mode=mode))
    assert (found.algorithm, found.status) == ("projected_cg", "converged")
    assert_allclose(found.x, rayrbc.solve(problem).x)
    with pytest.raises(InputError, match="with projected_cg"):
        rayrbc.solve(problem, "rbcd")


def test_channels_are_restored_each_by_itself(tmp_path):
    colours = np.dstack([BLURRED, BLURRED.T // 2, 0 * BLURRED])
    together = rayrbc.solve(deblur(colours, color=True, l2=0.01), tol=1e-10)
    apart = [rayrbc.solve(deblur(colours[..., k], l2=0.01), tol=1e-10) for k in range(3)]
    assert together.objective == pytest.approx(sum(one.objective for one in apart), 1e-9)
    result = rayrbc.solve(problem := deblur(colours, color=True))
    assert result.converged
    assert error(result.x[..., 0]) < 0.8 * error(BLURRED)
    problem.write_outputs(result, tmp_path)
    assert deblur(colours, l2=0).shape == BLURRED.shape


def test_a_map_of_the_background_is_taken_off():
    glow = np.outer(np.linspace(0, 200, 40), np.ones(40))
    x = rayrbc.solve(deblur(BLURRED + RNG.poisson(glow), background=glow)).x
    assert error(x) < 0.8 * error(BLURRED)
    assert x[-2:].mean() == pytest.approx(20, abs=6)


@pytest.mark.parametrize("blocks", [None, 1])
def test_what_lies_under_a_mask_does_not_matter(blocks):
    bad = RNG.random(SHARP.shape) < 0.05
    bad[:, 30] = bad[:14, :14] = True
    hot = np.where(bad, -6e4, BLURRED)
    ways = [
        {"image": hot, "mask": bad},
        {"image": np.ma.array(hot, mask=bad)},
        {"image": np.where(bad, np.nan, hot)},
    ]
    first, *others = (rayrbc.solve(deblur(**way, blocks=blocks)) for way in ways)
    assert first.converged
    assert "duality_gap" in first.summary
    assert error(first.x[16:], SHARP[16:]) < 0.8 * error(BLURRED[16:], SHARP[16:])
    for other in others:
        assert_array_equal(other.x, first.x)


def test_a_large_picture_is_sampled_where_there_is_something_to_see():
    counts = np.ones((900, 700))
    counts[800:840, 20:60] = BLURRED
    sample = Frame.of(counts, 0 * counts, gaussian(1, 3)).sample().counts
    assert 2**17 < sample.size <= 2**18
    assert sample.sum() - sample.size == counts.sum() - counts.size


def test_a_sinogram_of_scikit_images_gives_back_its_picture():
    truth, degrees = np.pad(phantom(28), 2)[::-1].T, np.linspace(10, 370, 47, endpoint=False)
    counts = RNG.poisson(100 * skimage.transform.radon(truth, degrees)).astype(float)
    peer = skimage.transform.iradon(counts / 100, degrees)
    counts[5, ::3] = np.nan
    result = rayrbc.solve(tomography(counts, angles=degrees))
    assert result.converged
    assert error(result.x / 4700, truth) < 0.8 * error(peer, truth)
    shifted = tomography(np.pad(counts.T, ((0, 0), (3, 0))), angles=degrees, center=19, size=32)
    assert error(rayrbc.solve(shifted).x / 4700, truth) < 0.8 * error(peer, truth)


@pytest.mark.parametrize("blocks", [None, 1])
def test_pixels_that_no_ray_meets_stay_dark(blocks):
    result = rayrbc.solve(
        tomography(np.full((3, 6), 50), angles=[0, 5, 10], size=12, blocks=blocks)
    )
    assert result.converged
    assert result.x[:, 0].max() < 1e-6 < result.x[:, 6].min()


@pytest.mark.parametrize("wrap", [aslinearoperator, pylops.MatrixMult])
@pytest.mark.parametrize("penalty", [{}, {"l1": 0.1, "l2": 0.1}])
def test_an_operator_gives_the_answer_of_its_matrix(wrap, penalty):
    matrix, counts = arrays("forward")
    matrix = matrix * np.r_[0, np.logspace(-3, 3, 11)]
    found, expected = (
        rayrbc.solve(poisson(given, counts, background=0.2, **penalty))
        for given in (wrap(matrix), matrix)
    )
    assert found.converged
    assert found.objective == pytest.approx(expected.objective, 1e-6)


def test_a_sinogram_that_is_turned_or_in_radians_gives_the_same_picture():
    degrees = np.arange(40) * 4.5
    counts = np.random.default_rng(0).poisson(skimage.transform.radon(phantom(40), degrees) + 0.1)
    assert not tomography(counts.T, angles=degrees, l2=0).notes
    for given, angles, step, word in [
        (counts, degrees, 1, "transposed"),
        (counts[:, ::2], None, 2, "transposed"),
        (counts.T, np.radians(degrees), 1, "radians"),
    ]:
        found, expected = (
            rayrbc.solve(tomography(one, angles=own, l2=0.01))
            for one, own in ((given, angles), (counts.T[::step], degrees[::step]))
        )
        assert word in found.notes[0]
        assert_allclose(found.x, expected.x, atol=1e-3 * expected.x.max())


def test_the_faint_tails_of_a_picture_without_noise_do_no_harm():
    counts = np.pad(1e4 * gaussian(1.5, 16), 2)
    assert rayrbc.solve(deblur(counts, l1=0), tol=1e-6).x[18, 18] > 2 * counts.max()


def test_a_table_that_starts_with_years_needs_header(tmp_path):
    rows = np.vstack([np.arange(2001, 2009), BLURRED[:9, :8]])
    np.savetxt(path := tmp_path / "a.csv", rows, "%d", ",")
    for header in True, False:
        assert deblur(path, l2=0, header=header).shape == (10 - header, 8)
        assert nmf(path, header=header).counts.shape == (10 - header, 8)
        assert poisson(path, np.ones(10 - header), header=header).shape == (8,)


def test_counts_may_have_the_shape_that_pylops_gives():
    blur = pylops.signalprocessing.Convolve2D(SHARP.shape, gaussian(1.5, 4), offset=(4, 4))
    shaped = poisson(blur, BLURRED, background=np.ones(SHARP.shape), l2=1e-3)
    flat = poisson(blur, BLURRED.ravel(), background=1.0, l2=1e-3)
    assert_allclose(rayrbc.solve(shaped).x, rayrbc.solve(flat).x, atol=1e-3)


def test_a_stored_function_that_is_three_pixels_wide_is_not_taken_for_colour(tmp_path):
    stack, psf = np.stack([BLURRED] * 4), np.random.default_rng(0).random((5, 3, 3))
    np.save(tmp_path / "psf.npy", psf)
    tifffile.imwrite(tmp_path / "psf.tif", psf, photometric="minisblack")
    for name in "psf.npy", "psf.tif":
        found = deblur(stack, psf=tmp_path / name, l2=0).exposure.columns.psf
        assert_allclose(found, psf / psf.sum())


def operator(forward, backward=None):
    return poisson(LinearOperator((4, 4), forward, backward, dtype=float), np.ones(4))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: operator(np.cumsum), "rmatvec"),
        (lambda: operator(np.cumsum, np.cumsum), "not the adjoint"),
        (lambda: operator(np.negative, np.negative), "non-negative"),
        (lambda: deblur(BLURRED, background=np.ones((3, 4))), r"background has shape \(3, 4\)"),
        (lambda: deblur(BLURRED, mask=np.ones((40, 40))), "All of image"),
        (lambda: deblur(BLURRED - 30), "give it as background"),
        (lambda: deblur(BLURRED, psf=[1, 1, 1]), "3 axes"),
        (lambda: deblur(np.ones((4, 5, 6)), size=3), "not a stack"),
        (lambda: deblur(np.ones((20, 20, 4))), "without transparency"),
        (lambda: deblur(np.ones((3, 20, 20)), color=True), "last axis of 3"),
        (lambda: deblur(np.ones(5)), "a picture or a stack"),
        (lambda: tomography(np.ones((4, 5)), angles=6), "6 angles"),
        (lambda: tomography(np.ones((4, 5)), center=9), "on the detector"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make()

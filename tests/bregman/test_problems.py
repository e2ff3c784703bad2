"""The imaging and factorisation problems, and what bad input is told."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
from numpy.testing import assert_allclose
from PIL import Image
from scipy.special import kl_div
from sklearn.decomposition import NMF

import rayrbc
from rayrbc import InputError, prox
from rayrbc.linalg.convolution import Convolution
from rayrbc.methods import ARBCD, RBCD
from rayrbc.problems import (
    Composite,
    Euclidean,
    LeastSquares,
    Poisson,
    ReverseKL,
    deblur,
    lasso,
    logistic,
    nmf,
    poisson,
    tomography,
)
from rayrbc.problems.pictures import gaussian, phantom
from tests.bregman.cases import PseudoHuber, small

UNEVEN = np.random.default_rng(0).random((4, 11))


@pytest.mark.parametrize("psf", [UNEVEN, gaussian(1.0, 2), np.ones((1, 1))])
@pytest.mark.parametrize("span", [slice(0, 42), slice(9, 31)])
def test_the_implicit_convolution_equals_scipys(psf, span):
    units = np.eye(42).reshape(42, 6, 7)
    whole = np.array([scipy.signal.convolve2d(unit, psf).ravel() for unit in units]).T
    part = Convolution(psf, 7, slice(0, 42)).part(span)
    expected = whole[part.rows, span]
    x, u = (np.random.default_rng(1).random(size) for size in part.shape[::-1])
    assert expected.sum() == pytest.approx(whole[:, span].sum())
    assert_allclose(part.select(slice(None)).toarray(), expected)
    assert_allclose(part.apply(x), expected @ x)
    assert_allclose(part.adjoint(u), u @ expected)


def test_deblurring_is_poisson_with_the_renormalised_convolution():
    observed = np.random.default_rng(0).poisson(4.0, (8, 13))
    units = np.eye(observed.size).reshape(-1, *observed.shape)
    matrix = np.array([scipy.ndimage.convolve(u, UNEVEN, mode="constant").ravel() for u in units]).T
    matrix /= matrix.sum(axis=1, keepdims=True)
    expected = rayrbc.solve(poisson(matrix, observed.ravel(), background=0.5, l2=0.01), tol=1e-13)
    found = rayrbc.solve(deblur(observed, psf=UNEVEN, background=0.5, l2=0.01), tol=1e-13)
    assert found.objective == pytest.approx(expected.objective, 1e-10)
    assert_allclose(found.x, expected.x.reshape(observed.shape), atol=1e-4)


def test_an_image_goes_in_and_a_sharper_one_comes_out(tmp_path):
    truth = phantom(48) * 100
    blurred = scipy.ndimage.gaussian_filter(truth, 1.5).round()
    Image.fromarray(blurred.astype(np.uint8)).save(tmp_path / "blurred.png")
    problem = deblur(tmp_path / "blurred.png")
    result = rayrbc.solve(problem)
    assert result.converged
    assert np.linalg.norm(result.x - truth) < 0.8 * np.linalg.norm(blurred - truth)
    problem.write_outputs(result, tmp_path)
    assert Image.open(tmp_path / "restored.png").size == (48, 48)
    assert Image.open(tmp_path / "before_after.png").width > 96


def test_tomography_recovers_its_phantom():
    problem = tomography(size=32, angles=48, photons=1e7)
    result, truth = rayrbc.solve(problem), problem.pictures["truth"]
    assert result.converged
    assert np.linalg.norm(result.x - truth) < 0.25 * np.linalg.norm(truth)


def test_nmf_ends_where_multiplicative_updates_gain_nothing():
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.gamma(1, 2, (20, 3)) @ rng.gamma(1, 2, (3, 15))).astype(float)
    counts[4], counts[:, 2] = 0, 0
    result = rayrbc.solve(nmf(counts, rank=3))
    left, right = result.solution["W"], result.solution["H"]
    assert result.converged
    assert result.objective == pytest.approx(kl_div(counts, left @ right).sum())
    peer = NMF(3, init="custom", solver="mu", beta_loss=1, max_iter=3000, tol=1e-9)
    polished = peer.fit_transform(counts, W=left + 1e-3, H=right + 1e-3) @ peer.components_
    assert result.objective <= kl_div(counts, polished).sum() * (1 + 1e-7)


EYE, ONES = np.eye(3), np.ones(3)


class Unbounded(PseudoHuber):
    smoothness = np.inf


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: poisson(EYE, [1, -2, 3]), "row 2 .* -2"),
        (lambda: poisson(np.diag([1, 1, 0]), [1, 2, 3]), "count of 3 in row 3"),
        (lambda: poisson(-EYE, ONES), "-1 in row 1, column 1"),
        (lambda: poisson(EYE, [1, 2]), "2 entries, but 3"),
        (lambda: poisson(EYE), "needs matrix and counts"),
        (lambda: poisson(EYE, ONES, direction="backward"), "Unknown direction"),
        (lambda: poisson(EYE, ONES, background=[1, 2]), "background has 2"),
        (lambda: poisson(EYE, [1, 0, 1], direction="reverse", background=1), "Row 2"),
        (lambda: poisson(EYE, ONES, blocks=4), "more than the 3"),
        (lambda: lasso((EYE, ONES), l1=-1), "l1 must be"),
        (lambda: logistic((EYE, [1, 1, 1])), "two classes"),
        (lambda: deblur(EYE - 1), "row 1, column 2"),
        (lambda: deblur(EYE, psf=0), "psf must be"),
        (lambda: deblur([[1]], psf=[[0, 0, 1]]), "off its centre"),
        (lambda: deblur(EYE, size=10**7), "size"),
        (lambda: tomography(size=10**7), "size is .* above the limit"),
        (lambda: nmf(-EYE), "non-negative"),
        (lambda: nmf(0 * EYE), "zero everywhere"),
        (lambda: Composite(EYE, LeastSquares([1, 2])), "3 rows, but there are 2"),
        (lambda: Composite(EYE, Unbounded(ONES)), "Unbounded.smoothness"),
        (lambda: Composite(EYE, Poisson(ONES), prox.GroupL2([3])), "Burg .* GroupL2"),
        (lambda: Composite(EYE, LeastSquares(ONES), prox.Simplex(), blocks=3), "Simplex ties"),
        (lambda: RBCD(constants="global"), "Unknown algorithm.constants"),
        (lambda: RBCD(newton="yes"), "true or false"),
        (lambda: ARBCD(first_weight=2), "at most 1"),
        (lambda: rayrbc.solve(small("nmf"), "arbcd"), "Use rbcd"),
        (lambda: rayrbc.solve(small("lasso"), "bpg", sampling="nice"), "sampling=full"),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()


@pytest.mark.parametrize(
    ("problem", "settings", "start", "message"),
    [
        (Composite(EYE, ReverseKL(ONES), prox.SquaredL2()), {}, None, "Shannon .* l2"),
        (Composite(EYE, Poisson(ONES), kernel=Euclidean()), {}, None, "Poisson .* Euclidean"),
        (poisson(EYE, ONES), {"extrapolate": True}, None, "extrapolate needs"),
        (poisson(EYE, ONES), {}, [1, 0, 1], "entry 2"),
    ],
)
def test_what_the_papers_constants_cannot_do_is_refused(problem, settings, start, message):
    with pytest.raises(InputError, match=message):
        rayrbc.solve(problem, RBCD(constants="paper", **settings), start=start)

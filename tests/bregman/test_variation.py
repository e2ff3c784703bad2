"""Total variation: its optimum and its verdicts, on every path, and the choice of its weight."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.optimize
import skimage.data
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import kl_div

import rayrbc
from benchmarks.pictures import psnr, richardson_lucy
from rayrbc import Engine, InputError
from rayrbc.checks import check_solution
from rayrbc.methods import ARBCD, RBCD, ProjectedCG
from rayrbc.methods.projected_cg import PictureShard
from rayrbc.migrations.checkpoints import adjusted, quirks_of
from rayrbc.migrations.stored import StoredCheckpoint
from rayrbc.pieces.variation import SOFTNESS, Variation
from rayrbc.problems import deblur, tomography
from rayrbc.problems.pictures import gaussian, phantom
from rayrbc.samplings import Nice
from tests.support import StrictDevice

PSF = np.array([[1.0, 2, 0], [3, 9, 1]]) / 16
COUNTS = np.random.default_rng(0).poisson(60 * phantom(12)[:, 1:10] + 1.0)
SMALL = {
    "deblur": lambda **more: deblur(COUNTS, psf=PSF, background=0.5, tv=0.2, guide=0.5, **more),
    "tomography": lambda **more: tomography(size=6, angles=8, photons=3000, tv=0.1, **more),
}


def plainly(problem):
    """The objective, from differences of the picture and a dense matrix."""
    exposure, shape = problem.exposure, problem.shape
    matrix = np.array([exposure.columns.built().apply(unit) for unit in np.eye(np.prod(shape))]).T
    across, down = exposure.differences.scales.reshape(2, *shape)
    loss, guide = exposure.loss, 0 if exposure.guide is None else exposure.guide

    def objective(x):
        rest = (x - guide).reshape(shape)
        squares = (np.diff(rest, axis=1, append=rest[:, -1:]) * across) ** 2
        squares += (np.diff(rest, axis=0, append=rest[-1:]) * down) ** 2
        variation = exposure.variation.weight * (np.sqrt(squares + SOFTNESS**2) - SOFTNESS).sum()
        return kl_div(loss.targets, loss.anchor * (matrix @ x + loss.offset)).sum() + variation

    return objective


@pytest.mark.parametrize("kind", SMALL)
def test_every_path_finds_the_optimum_and_never_understates_its_gap(kind):
    problem = SMALL[kind]()
    objective, bounds = plainly(problem), scipy.optimize.Bounds(1e-12, np.inf)
    options = {"ftol": 1e-14, "maxfun": 10**5}
    least = scipy.optimize.minimize(objective, problem.origin, bounds=bounds, options=options).fun
    for one, method, engine in [
        (problem, RBCD(), "local"),
        (problem, ARBCD(), "local"),
        (problem, RBCD(), Engine("local", 2, mode="sweeps")),
        (SMALL[kind](blocks=1), None, "local"),
        (SMALL[kind](), ProjectedCG(), Engine("local", device=StrictDevice())),
    ]:
        result = rayrbc.solve(one, method, engine=engine, tol=1e-8)
        history = result.history
        assert result.converged
        assert result.objective == pytest.approx(objective(result.x.ravel()), 1e-10)
        assert result.objective == pytest.approx(least, 1e-6)
        assert (history["objective"] - result.objective <= history["duality_gap"] + 1e-9).all()
        assert isinstance(method, ARBCD) or np.diff(history["objective"]).max() < 1e-9
    assert check_solution(problem, result.x, tol=1e-7)
    assert not check_solution(problem, scipy.ndimage.gaussian_filter(result.x, 0.4))


@pytest.mark.parametrize("kind", SMALL)
def test_projected_cg_confirms_just_what_the_problems_judge_does(kind, monkeypatch):
    problem, asked = SMALL[kind](), []
    x = rayrbc.solve(problem, ProjectedCG(), tol=1e-9).x
    shard = PictureShard(problem, None)
    shard.load()
    noise = np.random.default_rng(0).normal(size=x.shape)
    candidates = [x * (1 + size * noise) for size in (0, 1e-7, 1e-5, 1e-3, 1e-1)]
    candidates += [np.where(x > x.min(), x, -1.0), 0 * x]
    errors = [problem.judge({"x": one}).error for one in candidates]
    monkeypatch.setattr(problem, "judge", asked.append)
    for one, error in zip(candidates, errors, strict=True):
        found = shard.judge({"x": one}, 1e-5)
        assert found.error == pytest.approx(error, 1e-3) if error <= 1e-5 else found is None
    assert 3 <= len(asked) <= 5


def test_projected_cg_leaves_a_start_that_explains_no_count():
    problem = SMALL["tomography"]()
    assert rayrbc.solve(problem, ProjectedCG(), start=np.zeros(36)).converged


@pytest.mark.parametrize("share", [0.0, 0.4, 0.999])
def test_the_dual_gap_is_fenchels(share):
    rows, penalty = np.random.default_rng(0).normal(size=(2, 9)), Variation(1.7)
    dual = share * penalty.stiffness(rows) * rows
    conjugate = SOFTNESS * (1.7 - np.sqrt(1.7**2 - (dual**2).sum(axis=0))).sum()
    expected = penalty.value(rows) + conjugate - np.vdot(dual, rows)
    assert penalty.dual_gap(rows, share) == pytest.approx(expected, 1e-6)


@pytest.mark.parametrize("kind", SMALL)
@pytest.mark.parametrize("sampling", [None, Nice(5)])
def test_synchronous_iterates_do_not_depend_on_the_workers(kind, sampling):
    options = {"sampling": sampling, "tol": 0, "max_passes": 3}
    one, three = (
        rayrbc.solve(SMALL[kind](), engine=Engine("local", n, mode="sync"), **options)
        for n in (1, 3)
    )
    assert_allclose(three.x, one.x, rtol=1e-9, atol=1e-9)


def test_threads_give_the_same_picture_and_bands_the_same_pace():
    problem = deblur(skimage.data.camera()[:400, :300], psf=1.0, photons=100, tv=0.2)
    one, two, bands = (
        rayrbc.solve(problem, engine=engine, tol=0, max_passes=3)
        for engine in (Engine(threads=1), Engine(threads=2), Engine("local", 3, mode="sweeps"))
    )
    assert_array_equal(two.x, one.x)
    assert bands.objective == pytest.approx(one.objective, 2e-3)


@pytest.mark.parametrize("blocks", [None, 1])
def test_a_run_resumes_exactly(blocks, tmp_path):
    def run(passes, **options):
        return rayrbc.solve(deblur(COUNTS, blocks=blocks), tol=0, max_passes=passes, **options)

    run(7, checkpoint=tmp_path)
    assert_array_equal(run(16, checkpoint=tmp_path, resume=True).x, run(16).x)


@pytest.mark.parametrize(
    "make", [lambda **p: deblur(COUNTS, **p), lambda **p: tomography(size=6, angles=8, **p)]
)
def test_a_named_l1_keeps_its_light_l2_and_so_does_a_run_from_before(make, tmp_path):
    named, options = make(l1=0.0, l2=None), {"tol": 0, "max_passes": 4}
    assert named.terms.l2.min() > 0
    assert not rayrbc.solve(named, tol=0, max_passes=2, checkpoint=tmp_path).notes
    stored = StoredCheckpoint(1, {"coordinator/image": named.loss.targets}, [], {})
    older, _ = adjusted(quirks_of(stored, make()), make(), RBCD())
    assert_array_equal(rayrbc.solve(older, **options).x, rayrbc.solve(named, **options).x)
    assert make(tv=0.1).terms.l2.max() == 0


@pytest.mark.parametrize(("name", "peak"), [("coins", 50), ("text", 3000)])
def test_the_default_beats_richardson_lucy_at_its_best_and_says_what_it_chose(name, peak):
    settings = {"image": getattr(skimage.data, name)()[30:126, 30:158], "photons": peak}
    problem = deblur(**settings)
    result, truth = rayrbc.solve(problem), problem.pictures["truth"]
    peer, _ = richardson_lucy(problem.pictures["observed"], gaussian(1.5, 5), truth)
    assert psnr(result.x, truth) > psnr(peer, truth) + 0.3
    said = [word.strip(",").split("=") for word in result.notes[0].split() if "=" in word]
    named = deblur(**settings, **{key.removeprefix("problem."): float(v) for key, v in said})
    assert_array_equal(rayrbc.solve(named).x, result.x)


def test_a_bright_smooth_scene_keeps_up_with_richardson_lucy():
    problem = deblur(skimage.data.cell()[234:426, 179:371], psf=3.0, photons=30_000)
    truth = problem.pictures["truth"]
    peer, _ = richardson_lucy(problem.pictures["observed"], gaussian(3.0, 9), truth)
    assert psnr(rayrbc.solve(problem).x, truth) > psnr(peer, truth) - 0.3


def test_the_unit_of_the_counts_does_not_matter():
    counts = deblur(phantom(40), photons=200, l2=0).pictures["observed"]
    whole, scaled = (rayrbc.solve(deblur(counts * unit), tol=1e-6) for unit in (1, 1 / 4096))
    assert scaled.notes == whole.notes
    assert_allclose(scaled.x * 4096, whole.x, atol=0.05)


def test_noise_that_neighbours_share_is_not_taken_for_detail_and_a_wrong_blur_is_noted():
    truth, blur = 4.0 * skimage.data.camera()[100:196, 200:296], scipy.ndimage.gaussian_filter
    counts = blur(np.random.default_rng(0).poisson(blur(truth, 2)) * 1.0, 0.6)
    result = rayrbc.solve(deblur(counts, psf=2))
    assert psnr(result.x, truth) > psnr(counts, truth) + 2
    assert len(result.notes) == 1
    assert "wider than the true blur" in deblur(blur(truth, 1), psf=2, tv=0.1).notes[0]


def test_point_sources_keep_their_flux():
    sky, fluxes = np.zeros((64, 64)), [3e3, 1e4, 1e5, 1e6]
    sky[16::32, 16::32] = np.reshape(fluxes, (2, 2))
    counts = np.random.default_rng(0).poisson(scipy.ndimage.gaussian_filter(sky, 1.5) + 5)
    x = rayrbc.solve(deblur(counts, background=5.0)).x
    found = [x[i - 4 : i + 5, j - 4 : j + 5].sum() for i in (16, 48) for j in (16, 48)]
    assert_allclose(found, fluxes, rtol=0.03)


def test_hot_pixels_are_left_out_as_if_masked():
    rng = np.random.default_rng(0)
    counts = rng.poisson(scipy.ndimage.gaussian_filter(200 * phantom(48) + 20, 1.5))
    hot = rng.random(counts.shape) < 0.004
    hot[20, 10:16] = hot[0, 7] = True  # a track, and the border
    result = rayrbc.solve(deblur(np.where(hot, 65535, counts)))
    assert_array_equal(result.x, rayrbc.solve(deblur(counts, mask=hot)).x)
    assert f"left out: {hot.sum()}," in result.notes[1]


@pytest.mark.parametrize("psf", [0.4, 1.5, PSF, np.eye(5), np.ones((1, 4)), [[9.0, 3, 1]]])
@pytest.mark.parametrize("peak", [3, 100, 1e7])
def test_neither_stars_nor_lone_photons_pass_for_hot_pixels(psf, peak):
    sky = (np.random.default_rng(0).random((40, 40)) < 0.02) + 1e-6
    sky[0, 0] = sky[-1, -1] = sky[0, 20] = sky[20, -1] = 1
    problem = deblur(sky, psf=psf, photons=peak, background=0.5, tv=0.1)
    assert "Hot" not in " ".join(problem.notes)


@pytest.mark.parametrize(
    "image", [np.zeros((5, 6)), np.full((5, 6), 7.0), [[3.0]], np.eye(1, 9), np.eye(9, 1)]
)
@pytest.mark.parametrize("blocks", [None, 1])
def test_pictures_with_next_to_nothing_in_them(image, blocks):
    result = rayrbc.solve(deblur(image, blocks=blocks))
    assert result.converged
    assert result.x.sum() == pytest.approx(np.sum(image), rel=0.5, abs=1e-6)


@pytest.mark.parametrize("settings", [{"tv": -1}, {"guide": 2}, {"guide": 0.5, "l2": 1}])
def test_bad_weights_are_named(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        deblur(COUNTS, **settings)

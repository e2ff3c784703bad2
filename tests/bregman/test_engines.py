"""Shards, devices, checkpoints and modes leave the answer alone."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import rayrbc
from rayrbc import Engine, InputError
from rayrbc.methods import ABPG, ARBCD, BPG, RBCD
from rayrbc.problems import Composite, deblur, lasso, nmf
from rayrbc.prox import L1
from rayrbc.samplings import Nice
from tests.bregman.cases import KINDS, PseudoHuber, arrays, make, plain, small
from tests.support import StrictDevice, needs_gpu, through_the_driver

ALL = (*KINDS, "deblur", "tomography")
METHODS = [RBCD(), RBCD(newton=False), ARBCD()]
RUNS = [(kind, method) for kind in ALL for method in METHODS] + [("nmf", RBCD())]


def run(problem, method, rounds=80, **options):
    return rayrbc.solve(problem, method, tol=0, max_iterations=rounds, **options)


def same(found, expected):
    assert_allclose(found.x, expected.x, rtol=0, atol=1e-10 * np.abs(expected.x).max())


@pytest.mark.parametrize(("kind", "method"), RUNS)
@pytest.mark.parametrize("sampling", [None, Nice(3)])
def test_shards_and_pauses_do_not_change_the_iterates(kind, method, sampling):
    problem = small(kind)
    expected = run(problem, method, sampling=sampling)
    same(run(problem, method, sampling=sampling, record_every=7), expected)
    for workers in (2, 3):
        same(run(problem, method, sampling=sampling, engine=Engine("local", workers)), expected)


@pytest.mark.parametrize("device", ["cpu", StrictDevice()])
@pytest.mark.parametrize(
    ("kind", "method", "mode"),
    [
        ("lasso", RBCD(), "sync"),
        ("forward", RBCD(newton=False), "sweeps"),
        ("deblur", ARBCD(), "sync"),
        ("nmf", RBCD(), "sync"),
    ],
)
def test_workers_that_sum_among_themselves_agree_with_a_server(kind, method, mode, device):
    options = {"sampling": Nice(3), "rounds": 5 if mode == "sweeps" else 25}
    problem, engine = small(kind), Engine("simulated", 3, mode=mode, device=device)
    expected = run(problem, method, engine=Engine("local", 3, mode=mode), **options)
    same(run(problem, method, engine=engine, **options), expected)
    with through_the_driver():
        same(run(problem, method, engine=engine, **options), expected)


def test_shards_agree_while_a_working_set_grows():
    problem = lasso(arrays("lasso", shape=(60, 400)), l1=0.1)
    expected, found = (rayrbc.solve(problem, engine=Engine("local", n)) for n in (1, 3))
    assert expected.converged
    assert expected.passes < len(expected.history["passes"]) - 1
    same(found, expected)


@pytest.mark.parametrize(("kind", "method"), RUNS)
def test_a_resumed_run_equals_an_undisturbed_one(kind, method, tmp_path):
    problem, options = small(kind), {"checkpoint": tmp_path, "sampling": "importance"}
    run(problem, method, 67, engine=Engine("local", workers=2), **options)
    resumed = run(problem, method, 140, resume=True, **options)
    same(resumed, run(problem, method, 140, sampling="importance"))


def test_a_checkpoint_of_another_loss_is_refused(tmp_path):
    matrix, counts = arrays("reverse")
    run(make("forward", matrix, counts), None, 5, checkpoint=tmp_path)
    with pytest.raises(InputError, match="another problem"):
        run(make("reverse", matrix, counts), None, checkpoint=tmp_path, resume=True)


@pytest.mark.parametrize("device", [StrictDevice(), pytest.param("cuda", marks=needs_gpu)])
@pytest.mark.parametrize(
    ("kind", "method", "settings"),
    [(kind, method, {"blocks": 4}) for kind in ALL for method in METHODS[1:]]
    + [(kind, RBCD(), {"sparse": True, "l2": 0.1}) for kind in KINDS]
    + [
        (kind, m, {})
        for kind in ("logistic", "forward", "deblur")
        for m in (BPG(newton=False), ABPG())
    ]
    + [(kind, RBCD(constants="paper"), {}) for kind in KINDS]
    + [("forward", ARBCD(constants="paper"), {"l2": 0.1}), ("nmf", RBCD(), {})],
)
def test_the_array_path_on_a_device_equals_the_compiled_path(kind, method, settings, device):
    problem = small(kind, **settings)
    on_device = run(problem, method, 20, engine=Engine("local", workers=2, device=device))
    same(on_device, run(problem, method, 20))


@pytest.mark.parametrize("device", ["cpu", StrictDevice()])
def test_sparse_counts_are_factorised_as_dense_ones_are(device, monkeypatch):
    problem = nmf(np.random.default_rng(0).poisson(0.5, (12, 9)), rank=3)
    expected = run(problem, None, 12)
    monkeypatch.setattr("rayrbc.pieces.low_rank.SMALL", 0)
    found = run(problem, None, 12, engine=Engine("local", device=device))
    same(found, expected)
    assert found.summary["bregman_gap"] == pytest.approx(expected.summary["bregman_gap"])


@pytest.mark.parametrize("mode", ["sync", "sweeps"])
def test_a_users_loss_runs_and_resumes_on_a_device(mode, tmp_path):
    matrix, targets = arrays("lasso")
    problem = Composite(matrix, PseudoHuber(targets), L1(0.5), blocks=3)
    options = {
        "engine": Engine("local", 2, mode=mode, device=StrictDevice()),
        "checkpoint": tmp_path,
    }
    run(problem, None, 4, **options)
    expected = run(problem, None, 9, engine=Engine("local", 2, mode=mode))
    same(run(problem, None, 9, resume=True, **options), expected)


@pytest.mark.parametrize("kind", ALL)
@pytest.mark.parametrize("mode", ["sweeps", "async"])
def test_sweeps_and_async_reach_the_optimum(kind, mode):
    problem = small(kind)
    engine = Engine("local", 3, mode=mode)
    result = rayrbc.solve(problem, RBCD(newton=False), engine=engine, tol=1e-8)
    assert result.converged
    assert result.objective == pytest.approx(rayrbc.solve(problem, tol=1e-8).objective, 1e-6)


@pytest.mark.parametrize("device", ["cpu", StrictDevice()])
def test_bands_of_an_image_need_no_more_sweeps_than_the_whole(device):
    image = np.random.default_rng(0).random((36, 3))
    problem = deblur(image, psf=0.6, photons=100, l2=1e-3)
    alone, banded = (
        rayrbc.solve(problem, RBCD(newton=False), engine=engine, tol=1e-5)
        for engine in (
            Engine("local", mode="sweeps"),
            Engine("local", 2, mode="sweeps", device=device),
        )
    )
    assert banded.converged
    assert banded.iterations <= alone.iterations + 2
    assert np.all(np.diff(banded.history["objective"]) <= 1e-11)


def test_async_steps_allow_for_the_delay():
    rng = np.random.default_rng(0)
    alike = 1 + 0.1 * rng.normal(size=(30, 8))  # at full length, stale steps would overshoot
    problem = lasso((alike, alike.sum(axis=1)), l1=0.01)
    history = rayrbc.solve(
        problem, plain(), engine=Engine("local", 8, mode="async"), max_passes=30
    ).history
    assert history["staleness_max"].max() >= 7
    assert history["objective"][-1] < history["objective"][0] / 100


@pytest.mark.parametrize("method", ["arbcd", "abpg", "bpg"])
@pytest.mark.parametrize("mode", ["async", "sweeps"])
def test_other_methods_name_rbcd_for_modes_without_a_barrier(method, mode):
    with pytest.raises(InputError, match="Use rbcd"):
        rayrbc.solve(small("lasso"), method, engine=Engine("local", 2, mode=mode))


@pytest.mark.parametrize("kind", [*ALL, "nmf"])
def test_a_warm_start_keeps_the_scale_of_the_residual(kind):
    problem = small(kind)
    first = run(problem, plain(), 20)
    again = rayrbc.solve(problem, start=first)
    assert again.history["residual"][0] == pytest.approx(first.residual, 1e-8)
    assert again.converged


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("layout", [np.asfortranarray, scipy.sparse.csc_array])
def test_inputs_may_be_read_only_and_stay_as_they_are(kind, layout):
    matrix, targets = arrays(kind)
    given, start = layout(matrix.copy()), np.ones(12)
    for array in (given.data if scipy.sparse.issparse(given) else given, targets, start):
        array.flags.writeable = False
    assert rayrbc.solve(make(kind, given, targets), start=start).converged
    assert_array_equal(given @ np.eye(12), matrix)


@pytest.mark.parametrize(("mode", "sampling"), [("sync", Nice(40)), ("sweeps", None)])
def test_ray_equals_the_local_engine(mode, sampling):
    problem = small("deblur" if sampling else "tomography")  # that picture has only one band
    found, expected = (
        run(problem, None, 8, sampling=sampling, engine=Engine(name, 2, mode=mode))
        for name in ("ray", "local")
    )
    same(found, expected)

"""Threads leave the iterates alone, and workers keep their rows and their pace."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import rayrbc
from rayrbc import Engine
from rayrbc.forms.composite.rounds import _overlap_of
from rayrbc.linalg import cholesky
from rayrbc.linalg.columns import Stored
from rayrbc.linalg.convolution import Convolution
from rayrbc.linalg.gram import gram
from rayrbc.linalg.projections import Projections
from rayrbc.methods import ARBCD, BPG, RBCD
from rayrbc.methods.bregman.colouring import colouring_of
from rayrbc.problems import Composite, LeastSquares, deblur, lasso
from rayrbc.samplings.local_shuffle import LocalShuffle
from rayrbc.samplings.rounds import Rounds
from tests.bregman.cases import small

BANDS = Engine("local", 4, mode="sweeps")


def picture(lines, width, psf=0.6):
    return deblur(np.random.default_rng(0).random((lines, width)), psf=psf, photons=100, l2=1e-3)


def words(samples=600, features=3000):
    """Counts whose first columns are by far the longest."""
    rng = np.random.default_rng(0)
    rows, columns = rng.integers(samples, size=20_000), rng.zipf(1.2, 20_000) % features
    matrix = scipy.sparse.csc_array((np.ones(20_000), (rows, columns)), (samples, features))
    return matrix, matrix @ rng.normal(size=features) + rng.normal(size=samples)


def test_runs_of_one_colour_touch_no_common_line_and_keep_their_order():
    width, reach, count = 300, 4, 60_000
    pixels = LocalShuffle().draw_many(np.random.default_rng(0), count, count).blocks[777:]
    blur = Convolution(np.ones((reach + 1, 1)), width, slice(0, count))
    cuts, order, starts = colouring_of(Rounds.singles(pixels), blur)
    assert (cuts[0], cuts[-1]) == (0, len(pixels))
    colour = np.repeat(np.arange(len(starts) - 1), np.diff(starts))[np.argsort(order)]
    lines = [np.unique(run // width) for run in np.split(pixels, cuts[1:-1])]
    for later, own in enumerate(lines):
        for earlier, other in enumerate(lines[:later]):
            assert colour[earlier] < colour[later] or np.abs(own[:, None] - other).min() > reach
    assert colouring_of(Rounds.singles(np.random.default_rng(0).permutation(count)), blur) is None


def test_threads_give_the_same_image_to_the_bit():
    problem = picture(400, 300, psf=1.0)
    one, two = (
        rayrbc.solve(problem, engine=Engine("local", threads=n), tol=0, max_passes=2.5)
        for n in (1, 2)
    )
    assert_array_equal(two.x, one.x)


def test_threads_give_the_same_products_to_the_bit():
    rng = np.random.default_rng(0)
    matrix = scipy.sparse.random_array((3000, 1100), density=0.31, format="csc", rng=rng)
    x, u = rng.normal(size=1100) * (rng.random(1100) < 0.5), rng.random(3000)
    alone, shared = Stored(matrix), Stored(matrix)
    shared.threads = 2
    assert_array_equal(shared.apply(x), alone.apply(x))
    assert_array_equal(shared.adjoint(u), alone.adjoint(u))
    assert_allclose(shared.apply(x), matrix @ x, atol=1e-12)
    assert_allclose(shared.adjoint(u), u @ matrix)
    few = matrix[:100].toarray()
    assert_allclose(gram(matrix[:100], u[:100], threads=2), few.T * u[:100] @ few)


def test_a_bordered_factor_solves_like_a_fresh_one(monkeypatch):
    monkeypatch.setattr(cholesky, "WORTH_KEEPING", 10)
    rng = np.random.default_rng(0)
    root = rng.normal(size=(90, 60)) * 10 ** rng.uniform(-3, 3, 60)
    inverse = cholesky.Inverse(hessian := root.T @ root, threads=2)
    for left_out in ([3, 30], [3, 30], [7, 30, 59], [3], [3, 30, 31], range(20)):
        free = np.delete(np.arange(60), left_out)
        assert inverse.restrict(free)
        scaled = hessian[np.ix_(free, free)] * inverse.units * inverse.units[:, None]
        right = rng.normal(size=len(free))
        assert_allclose(scaled @ inverse.solve(right), right, atol=1e-8)
        assert_allclose(
            scaled @ inverse.columns(np.array([9, 2]))[1], np.eye(len(free))[2], atol=1e-8
        )


def test_the_messages_of_bands_follow_their_halos_and_not_their_size():
    def bytes_of_a_sweep(lines):
        options = {"engine": Engine("simulated", 4, mode="sweeps"), "tol": 0, "max_iterations": 3}
        result = rayrbc.solve(picture(lines, 20), RBCD(newton=False), **options)
        return result.usage["bytes_per_round"]

    assert bytes_of_a_sweep(640) < 1.1 * bytes_of_a_sweep(64)


@pytest.mark.parametrize(
    ("psf", "penalty", "most"),
    [((3, 3), {"l2": 1e-3}, 12), ((7, 3), {"tv": 0.1}, 4), ((1, 3), {"tv": 0.1}, 12)],
)
def test_a_picture_takes_no_more_workers_than_its_bands_allow(psf, penalty, most):
    counts = np.random.default_rng(0).poisson(50, (50, 6))
    problem = deblur(counts, psf=np.ones(psf), **penalty)
    result = rayrbc.solve(problem, engine=Engine("simulated", 64), max_iterations=1)
    assert result.engine == f"simulated, {most} workers"
    assert any(f"only {most} of the workers" in note for note in result.notes)
    assert RBCD().most_workers(problem, "async") == problem.blocks

    def has_bands(workers):
        windows = [problem.columns.rows_of(problem.partition.span(own)) for own in workers]
        return _overlap_of(windows) is not None

    assert has_bands(problem.shares(most))
    assert not has_bands(problem.shares(most + 1))


def test_sweeps_without_bands_take_the_workers_that_pay_or_that_hold_the_matrix():
    def most(size, angles):
        columns = Projections(size, angles, slice(0, size**2))  # which are never generated
        problem = Composite(columns, LeastSquares(np.ones(columns.shape[0])))
        return RBCD().most_workers(problem, "sweeps"), columns.entries

    assert most(32, 30)[0] == 8
    assert 8 < most(256, 180)[0] <= 16
    workers, entries = most(1024, 1000)
    assert entries / workers <= 2**24


def test_the_messages_of_turns_grow_only_as_the_workers_do():
    problem = lasso(words(samples=20_000, features=40), l1=0.05)
    method = RBCD(newton=False, extrapolate=False)

    def bytes_of_a_sweep(workers):
        result = rayrbc.solve(
            problem, method, engine=Engine("simulated", workers), tol=0, max_iterations=3
        )
        return result.usage["bytes_per_round"]

    assert bytes_of_a_sweep(8) < 3 * bytes_of_a_sweep(4)


@pytest.mark.parametrize("method", [RBCD(), RBCD(newton=False)])
def test_bands_resume_exactly_and_on_other_workers(method, tmp_path):
    problem, options = picture(48, 5), {"engine": BANDS, "tol": 0}
    expected = rayrbc.solve(problem, method, max_iterations=36, **options)
    rayrbc.solve(problem, method, max_iterations=2, checkpoint=tmp_path, **options)
    saved = {"checkpoint": tmp_path, "resume": True}
    resumed = rayrbc.solve(problem, method, max_iterations=36, **saved, **options)
    assert_array_equal(resumed.x, expected.x)
    least = rayrbc.solve(problem, tol=1e-10).objective
    alone = rayrbc.solve(problem, method, engine=Engine("local", mode="sweeps"), **saved)
    assert alone.converged
    assert alone.objective == pytest.approx(least, 1e-7)


def test_a_small_working_set_needs_no_more_sweeps_on_more_workers():
    problem = lasso(words(), l1=0.05)
    one, four = (
        rayrbc.solve(
            problem, RBCD(newton=False), engine=Engine("local", n, mode="sweeps"), tol=1e-6
        )
        for n in (1, 4)
    )
    assert four.converged
    assert four.iterations <= 1.5 * one.iterations
    assert four.objective == pytest.approx(one.objective, 1e-5)


def test_shuffled_turns_keep_eight_workers_near_the_pace_of_one_on_columns_that_are_alike():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(60, 1600)) + rng.normal(size=(60, 1))
    problem, method = lasso((matrix, matrix[:, ::100].sum(1)), l1=0.5), RBCD(newton=False)
    one, eight = (
        rayrbc.solve(problem, method, engine=Engine("local", n, mode="sweeps"), tol=1e-3)
        for n in (1, 8)
    )
    assert eight.converged
    assert eight.iterations <= 2 * one.iterations  # a fixed order takes over three times as many


def test_shares_follow_the_entries_and_none_is_empty():
    matrix, targets = words(features=60)
    problem = lasso((matrix, targets))
    entries = [matrix[:, own.start : own.stop].nnz for own in problem.shares(3)]
    assert max(entries) < 1.3 * min(entries)
    assert [list(own) for own in problem.shares(60)] == [[block] for block in range(60)]


def test_only_workers_change_the_arrangement():
    problem = small("lasso")
    assert RBCD().arrange(problem, 1, 8).mode == "sync"
    assert RBCD().arrange(problem, 2, 1).mode == "sweeps"
    assert BPG().arrange(problem, 2, 1).mode == RBCD().arrange(small("nmf"), 2, 1).mode == "sync"
    assert ARBCD().arrange(problem, 2, 1).sampling.largest(12) > 1

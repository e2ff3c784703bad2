"""A user's method gets every form, engine, sampling and checkpoint."""

import threading
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import rayrbc
from rayrbc import Engine, InputError, problems, prox
from rayrbc.checks import check_method
from rayrbc.operators import Affine, Function
from rayrbc.samplings import Independent, Nice, Uniform
from rayrbc.solvers.stalls import StallWatch
from tests.own.methods import CASES, FEATURES, ROWS, SYSTEM, TARGETS, CoordinateDescent, Saga, Sega
from tests.support import StrictDevice, drawn_rounds, iterates

every_form = pytest.mark.parametrize(("method", "make"), CASES.values(), ids=CASES)
SHORT = {"sampling": Nice(2), "tol": 0, "max_iterations": 25}


@every_form
def test_it_reaches_the_answer_of_the_built_in_method(method, make):
    result, expected = rayrbc.solve(make(), method, sampling=Nice(2)), rayrbc.solve(make())
    assert result.converged
    np.testing.assert_allclose(result.x, expected.x, rtol=1e-3, atol=1e-3)
    assert result.objective == (expected.objective and pytest.approx(expected.objective, 1e-6))
    assert rayrbc.solve(make(), method, sampling=Nice(2), start=result, tol=1e-6).iterations == 0


@every_form
def test_it_passes_the_checker(method, make):
    check_method(method, make(), sampling=Nice(2), passes=60)


@every_form
@pytest.mark.parametrize("sampling", ["importance", "shuffle", Independent(0.2)])
def test_it_resumes_exactly_with_any_sampling_and_start(method, make, sampling, tmp_path):
    options = {"sampling": sampling, "tol": 0}
    start = rayrbc.solve(make(), method, max_iterations=3, **options)
    whole = rayrbc.solve(make(), method, start=start, max_iterations=30, **options)
    options |= {"checkpoint": tmp_path}
    rayrbc.solve(make(), method, start=start, max_iterations=13, **options)
    resumed = rayrbc.solve(make(), method, resume=True, max_iterations=30, **options)
    np.testing.assert_array_equal(resumed.x, whole.x)
    assert set(resumed.history["iterations"]) == {13, *whole.history["iterations"]}


@every_form
def test_it_runs_on_a_device(method, make, tmp_path):
    options = SHORT | {"engine": Engine("local", 2, device=StrictDevice()), "checkpoint": tmp_path}
    rayrbc.solve(make(), method, **options | {"max_iterations": 10})
    result = rayrbc.solve(make(), method, resume=True, **options)
    np.testing.assert_allclose(result.x, rayrbc.solve(make(), method, **SHORT).x, rtol=1e-9)


@every_form
def test_it_runs_without_a_barrier(method, make):
    engine = Engine("local", 2, mode="async")
    assert rayrbc.solve(make(), method, engine=engine, sampling="uniform", tol=1e-5).converged


def test_the_iterates_are_those_of_the_plain_recurrence():
    problem = problems.lasso((scipy.sparse.csr_array(FEATURES), TARGETS), l1=0.3, intercept=False)
    x, expected = np.zeros(6), [np.zeros(6)]
    for (i,) in drawn_rounds(Uniform(), 6, 20):
        column = FEATURES[:, i]
        moved = x[i] - column @ (FEATURES @ x - TARGETS) / (column @ column)
        x[i] = np.sign(moved) * max(abs(moved) - 0.3 * 60 / (column @ column), 0)
        expected.append(x.copy())
    found = iterates(problem, CoordinateDescent(), 20, sampling="uniform")
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("operator", [Affine(SYSTEM, ROWS[0]), Function(lambda x: x - ROWS[0], 12)])
def test_an_equation_keeps_its_constraints(operator):
    problem = problems.Equation(operator, prox.NonNegative(), blocks=3)
    result = rayrbc.solve(problem, Sega())
    assert result.converged
    assert np.abs(np.minimum(result.x, operator(result.x))).max() < 1e-7


def test_a_clients_resolvent_and_the_pooled_operator():
    class Consensus(rayrbc.BlockMethod):
        def init_block(self, block, own, x):
            own.anchor = x

        def update(self, block, own, shared):
            own.anchor += block.resolvent(2 * shared.x - own.anchor, 1.0) - shared.x
            return block.weight * own.anchor

        def absorb(self, problem, shared, replies):
            shared.x = sum(replies)
            gradients.append(problem.evaluate(shared.x))

    gradients, shifted = [], FEATURES + 3
    problem = problems.federated_least_squares((shifted, TARGETS), clients=3, intercept=False)
    x = rayrbc.solve(problem, Consensus(), tol=0, max_iterations=3).x
    np.testing.assert_allclose(gradients[-1], shifted.T @ (shifted @ x - TARGETS) / 60)
    x = rayrbc.solve(problem, Consensus(), tol=1e-12).x
    np.testing.assert_allclose(x, np.linalg.lstsq(shifted, TARGETS)[0], atol=1e-4)


def test_an_image_is_restored_by_bands_of_columns():
    class Mlem(rayrbc.BlockMethod):
        def update(self, block, own, shared):
            sums = block.matrix.T @ np.ones(len(shared.image))
            last, own.x = own.x, own.x * (1 - block.gradient(shared.image) / sums)
            return block.matrix @ (own.x - last)

        def absorb(self, problem, shared, replies):
            shared.image += sum(replies)

    image = np.arange(64.0).reshape(8, 8) % 7 + 1
    problem = problems.deblur(image, psf=np.ones((3, 3)), l1=0.0, l2=0.0)
    check_method(Mlem(), problem, sampling="full", passes=3)


def test_a_wrong_method_never_converges():
    class Lazy(Saga):
        def absorb(self, problem, shared, replies):
            shared.x = shared.x / 2

    problem = CASES["federated"][1]()
    assert rayrbc.solve(problem, Lazy(), max_passes=50).status == "max_passes"
    with pytest.raises(InputError, match="lazy gains nothing"):
        check_method(Lazy(), problem)


@every_form
def test_a_run_that_diverges_keeps_its_best_point(method, make):
    class Runaway(type(method)):
        def update(self, block, own, message):
            if hasattr(own, "x"):
                own.x = 9 * own.x + 9
            return super().update(block, own, message)

        def absorb(self, problem, shared, replies):
            super().absorb(problem, shared, replies)
            if hasattr(shared, "x"):
                shared.x = 9 * shared.x + 9

    result = rayrbc.solve(make(), Runaway())
    assert result.status == "diverged"
    assert result.passes < 200
    np.testing.assert_array_equal(result.x, rayrbc.solve(make(), method, max_iterations=0).x)


class Noisy(Sega):
    def update(self, block, own, x):
        return super().update(block, own, x + 1e-3 * self.generator(block).random(len(x)))

    def generator(self, block):
        return block.rng


class Unseeded(Noisy):
    def generator(self, block):
        return np.random.default_rng()


class CountsOnItsWorker(Sega):
    def update(self, block, own, x):
        vars(self)["calls"] = calls = getattr(self, "calls", 0) + 1
        return super().update(block, own, x + 1 / calls)


class CountsOnTheDriver(Sega):
    def announce(self, problem, shared):
        vars(self)["calls"] = calls = getattr(self, "calls", 0) + 1
        return shared.x + 1 / calls


@pytest.mark.parametrize(
    ("method", "fault"),
    [
        (Unseeded(), "Two runs of unseeded with one seed differ"),
        (CountsOnItsWorker(), "counts_on_its_worker depends on the workers"),
        (CountsOnTheDriver(), "after a resume"),
        (Sega(step=-9), "sega diverged"),
    ],
)
def test_the_checker_names_the_fault(method, fault):
    with pytest.raises(InputError, match=fault):
        check_method(method, CASES["equation"][1]())


def test_a_blocks_random_numbers_follow_the_seed():
    check_method(Noisy(), problem := CASES["equation"][1]())
    first, second = (
        rayrbc.solve(problem, Noisy(), sampling="full", seed=seed, tol=0, max_iterations=2).x
        for seed in (0, 1)
    )
    assert not np.array_equal(first, second)


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (lambda own, shared: setattr(own, "late", 1.0), "has no late yet"),
        (lambda own, shared: setattr(own, "memory", 0.0), r"keep its shape \(7,\)"),
        (lambda own, shared: setattr(own, "memory", [1.0]), "a dense array of them"),
        (lambda own, shared: object(), "but not object"),
        (lambda own, shared: shared.x.fill(0), "read-only"),
    ],
)
def test_what_a_cluster_or_a_checkpoint_would_lose_is_refused(change, fault):
    class Careless(Saga):
        def update(self, block, own, shared):
            return change(own, shared)

    problem = problems.federated_least_squares((FEATURES, TARGETS), clients=4, intercept=True)
    with pytest.raises(ValueError, match=fault):
        rayrbc.solve(problem, Careless())


def test_a_run_without_the_empty_columns_resumes_without_them(tmp_path):
    features = scipy.sparse.hstack([FEATURES, scipy.sparse.csr_array((60, 200_000))])
    problem, method = problems.lasso((features.tocsr(), TARGETS)), CoordinateDescent(crowd=2)
    rayrbc.solve(problem, method, checkpoint=tmp_path, tol=0, max_iterations=10)
    problem._make_whole = lambda: pytest.fail("The whole problem was made.")
    budget = {"tol": 0, "max_iterations": 25}
    resumed = rayrbc.solve(problem, method, checkpoint=tmp_path, resume=True, **budget)
    np.testing.assert_array_equal(resumed.x, rayrbc.solve(problem, method, **budget).x)


def test_long_integers_resume_with_all_their_bits():
    class Hashes(Sega):
        def init_block(self, block, own, x):
            own.key, own.signed = 1, np.array([-1, 2**62 + 1, -(2**52) + 1])

        def update(self, block, own, x):
            own.key = (6364136223846793005 * own.key + 1) % 2**64
            assert own.signed.tolist() == [-1, 2**62 + 1, -(2**52) + 1]
            return super().update(block, own, x + 1e-5 * (own.key % 7))

    check_method(Hashes(), CASES["equation"][1]())


def test_breaking_the_constraints_is_no_gain():
    class Priceless(type(CASES["constrained"][0])):
        def absorb(self, problem, shared, replies):
            pass

    with pytest.raises(InputError, match="priceless gains nothing"):
        check_method(Priceless(), problems.constrained(ROWS, ROWS[:, 0], 1.0, lower=-1, upper=1))


class Reshapes(Sega):
    def init(self, problem, shared, replies):
        shared.x = np.zeros(3)


class Locks(Saga):
    solves = problems.Equation

    def __init__(self):
        self.lock = threading.Lock()


@pytest.mark.parametrize(
    ("method", "fault"),
    [
        (Reshapes(), r"x must keep its shape \(12,\)"),
        (Locks(), "settings of locks must be picklable"),
        ("rcog", "takes an instance"),
    ],
)
def test_a_method_that_cannot_begin_is_refused(method, fault):
    with pytest.raises(InputError, match=fault):
        check_method(method, CASES["equation"][1]())


def test_another_form_is_refused():
    with pytest.raises(InputError, match="saga solves problems of the form Federated"):
        rayrbc.solve(CASES["equation"][1](), Saga())
    with pytest.raises(InputError, match="A BlockMethod solves Equation"):
        rayrbc.solve(problems.nmf(np.ones((4, 4)), rank=2), Sega())


def test_the_manuals_method_is_short():
    manual = (Path(__file__).parents[2] / "docs" / "extending.md").read_text()
    example = manual.partition("## A method")[2].split("```")[1].removeprefix("python\n")
    assert "\nproblem = " in example
    assert "\nmethod = " in example
    assert len(example.splitlines()) <= 40


def test_a_resume_asks_for_the_method(tmp_path):
    problem = CASES["equation"][1]()
    rayrbc.solve(problem, Sega(), checkpoint=tmp_path, tol=0, max_iterations=2)
    with pytest.raises(InputError, match="of your own, sega"):
        rayrbc.solve(problem, checkpoint=tmp_path, resume=True)


class Centring(rayrbc.BlockMethod):
    """Moves towards the sampled blocks' numbers, whatever the problem, and is nudged at reviews."""

    batched, replies_add_up, needs_server = True, True, False

    def init_block(self, batch, own, x):
        own.visits = batch.device.put(np.zeros(len(batch.owned)))

    def init(self, problem, shared, replies):
        shared.watch, shared._step = StallWatch(5), 0.1

    def announce(self, problem, shared):
        return shared.x

    def update(self, batch, own, x):
        own.visits[batch.local] += 1
        return sum(x - number for number in batch.numbers.tolist()), len(batch.numbers)

    def absorb(self, problem, shared, replies):
        for slope, count in replies:
            shared.x = shared.x - shared._step * slope / count

    def rounds_until_review(self, problem, shared):
        return 2

    def review(self, problem, shared):
        shared.watch.is_stalled(problem.measure().residual)
        shared.x = shared.x + 1 / (shared.watch.looks + problem.own.visits.sum())


@pytest.mark.parametrize("engine", [Engine("local", 3), Engine("simulated", 3)], ids=str)
def test_a_batched_method_sums_its_replies_and_resumes_its_reviews(engine, tmp_path):
    problem, x, visits = CASES["equation"][1](), np.zeros(12), 0
    for k, blocks in enumerate(drawn_rounds(Nice(2), 4, 25), 1):
        x, visits = x - 0.1 * (x - np.mean(blocks)), visits + 2
        if k % 2 == 0:
            x = x + 1 / (k // 2 + visits)
    rayrbc.solve(problem, Centring(), checkpoint=tmp_path, **SHORT | {"max_iterations": 9})
    options = SHORT | {"engine": engine, "checkpoint": tmp_path, "resume": True}
    np.testing.assert_allclose(rayrbc.solve(problem, Centring(), **options).x, x)

"""`converged` means solved, whatever the units, the shifts and the start."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model

import rayrbc
from rayrbc import Engine, InputError, prox
from rayrbc.checks import check_solution
from rayrbc.linalg.convolution import Convolution
from rayrbc.methods import RBCD
from rayrbc.problems import Composite, LeastSquares, Loss, Poisson, lasso, logistic, nmf
from rayrbc.samplings import Importance, Sets
from rayrbc.solvers import least_squares
from tests.bregman import disguises
from tests.bregman.cases import KINDS, PseudoHuber, arrays, plain, small
from tests.support import data_file

DAYS = np.arange(30.0)
RISING = DAYS / 10 + 0.1 * np.random.default_rng(0).normal(size=30)
LABELS = np.where(RISING + np.cos(3 * DAYS) > 1.5, 1.0, -1.0)
ONES = np.ones(30)


def solved(problem, method=None, **options):
    result = rayrbc.solve(problem, method, **options)
    assert result.converged
    assert check_solution(problem, result)
    return result


@pytest.mark.parametrize("first", [1.7e9, 20240601])
@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("method", ["rbcd", "arbcd"])
def test_a_column_of_dates_under_an_intercept(first, layout, method):
    days, dates = DAYS[:, None], layout(first + DAYS[:, None])
    line = linear_model.Lasso(0.01).fit(days, RISING)
    odds = linear_model.LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12)
    odds.fit(days, LABELS)
    for problem, peer in (
        (lasso((dates, RISING), l1=0.01, intercept=True), line),
        (logistic((dates, LABELS), l1=0, intercept=True), odds),
    ):
        result = solved(problem, method, engine=Engine("local", 2))
        slope, intercept = result.x
        assert slope == pytest.approx(peer.coef_.item(), 1e-6)
        assert intercept + slope * first == pytest.approx(peer.intercept_.item(), 1e-5)
        assert not check_solution(problem, problem.origin)
        again = solved(problem, method, start=result)
        assert again.iterations <= 2 * problem.blocks
        assert_allclose(again.x, result.x, rtol=1e-6)


def test_an_offset_of_the_targets_moves_only_the_intercept():
    near, far = (
        solved(lasso((DAYS[:, None] + shift, RISING + shift), intercept=True)) for shift in (0, 1e9)
    )
    assert far.x[0] == pytest.approx(near.x[0], 1e-6)
    assert far.objective == pytest.approx(near.objective, 1e-6)


def test_centring_keeps_sparse_columns_sparse():
    features = scipy.sparse.random_array((400, 50), density=0.02, rng=0).tolil()
    features[:, 0] = 1.7e9 + np.arange(400.0)[:, None]
    problem = lasso((features, np.arange(400.0)), intercept=True)
    assert problem.centring.moved.tolist() == [0]
    assert solved(problem).x[0] == pytest.approx(0.9)


@pytest.mark.parametrize("own_ones", [False, True])
def test_longley_has_the_certified_values(own_ones):
    table = np.loadtxt(data_file("tables/longley.csv"), delimiter=",", skiprows=1)
    features = np.column_stack([table[:, :-1], np.ones(16)]) if own_ones else table[:, :-1]
    result = solved(lasso((features, table[:, -1]), l1=0, intercept=not own_ones))
    assert result.objective == pytest.approx(26138.25, 1e-6)
    assert result.x[-1] == pytest.approx(-3482258.6, 1e-7)


@pytest.mark.parametrize(
    ("method", "by_factors"), [(RBCD(), True), (RBCD(newton=False), False), ("arbcd", True)]
)
def test_nearly_dependent_columns_are_solved_or_not_claimed(method, by_factors, monkeypatch):
    if not by_factors:
        monkeypatch.setattr(least_squares, "MOST_ENTRIES", 0)
    problem = lasso((np.column_stack([1.7e9 + DAYS, 1.7e9 - DAYS]), RISING), l1=0)
    least = np.var(np.polyval(np.polyfit(DAYS, RISING, 1), DAYS) - RISING) / 2
    result = rayrbc.solve(problem, method)
    if method == RBCD():
        assert result.converged
    if result.converged:
        assert result.objective == pytest.approx(least, 1e-6)
    else:
        assert result.status == "stalled"
        assert "nearly dependent columns" in result.notes[0]
        assert not check_solution(problem, result)


@pytest.mark.parametrize("ties", [0, 6])
def test_separable_classes_have_no_minimiser(ties):
    features = np.append(DAYS - 14.5, np.zeros(ties))[:, None]
    data = features, np.append(DAYS > 14, np.arange(ties) % 2)
    result = solved(logistic(data, l1=0, intercept=True))
    assert result.objective == pytest.approx(np.log(2) * ties / len(features), abs=1e-7)
    assert any("no minimiser" in note for note in result.notes)
    assert not any("no minimiser" in note for note in solved(logistic(data, l2=1e-9)).notes)


def test_one_huge_sample_does_not_hide_the_others():
    problem = logistic((np.append(DAYS - 15, 1e13)[:, None], np.append(LABELS, 1)), l1=0)
    assert not check_solution(problem, [25e-13])
    result = solved(problem)
    expected = solved(logistic(((DAYS - 15)[:, None], LABELS), l1=0))
    assert_allclose(result.x, expected.x, rtol=1e-5)
    assert not any("no minimiser" in note for note in result.notes)


def test_the_notes_name_the_target_and_the_positive_class(tmp_path):
    rows = "".join(
        f"{day},{'yes' if up > 0 else 'no'}\n" for day, up in zip(DAYS, LABELS, strict=True)
    )
    (tmp_path / "days.csv").write_text("day,sick\n" + rows)
    notes = " ".join(solved(logistic(tmp_path / "days.csv")).notes)
    assert "'sick'" in notes
    assert "'yes' is the positive class" in notes


@pytest.mark.parametrize(
    "sampling", [Sets([[0], range(1, 12)], [1 - 1e-9, 1e-9]), Importance([1e9] + [1] * 11)]
)
def test_sweeps_follow_a_named_sampling(sampling):
    engine = Engine("local", 2, mode="sweeps")
    result = rayrbc.solve(
        small("lasso", l1=0), plain(), sampling=sampling, engine=engine, max_iterations=3
    )
    assert np.flatnonzero(result.x).tolist() == [0]


def test_least_squares_with_a_convolution_on_four_shards():
    blur = Convolution(np.outer([1.0, 4, 1], [1.0, 4, 1]), 6, slice(0, 96))
    targets = np.random.default_rng(0).normal(size=blur.shape[0])
    expected = np.linalg.lstsq(blur.select(slice(None)).toarray(), targets)[0]
    for mode in ("sync", "sweeps"):
        engine = Engine("local", 4, mode=mode)
        result = solved(Composite(blur, LeastSquares(targets)), RBCD(newton=False), engine=engine)
        assert_allclose(result.x, expected, atol=1e-7)


class Careless(PseudoHuber):
    """Works in the array that it gets, and answers in one that it keeps."""

    def value(self, z):
        z -= self.targets
        return np.sqrt(1 + z**2).sum()

    def gradient(self, z):
        z -= self.targets
        self._out = np.divide(z, np.sqrt(1 + z**2), out=getattr(self, "_out", None))
        return self._out


class CarelessFloor(prox.Prox):
    def __call__(self, x, step):
        self._out = np.maximum(x, 0, out=getattr(self, "_out", None))
        x[:] = np.nan
        return self._out

    def value(self, x):
        x *= 0
        return 0.0


@pytest.mark.parametrize("method", ["rbcd", "arbcd"])
@pytest.mark.parametrize(
    "penalties", [(prox.L1(), prox.L1()), (CarelessFloor(), lambda x, _: np.maximum(x, 0))]
)
def test_careless_functions_cannot_corrupt_the_iterate(method, penalties):
    matrix, targets = arrays("lasso")
    found, expected = (
        solved(Composite(matrix, loss(targets), penalty), method)
        for loss, penalty in zip((Careless, PseudoHuber), penalties, strict=True)
    )
    assert_array_equal(found.x, expected.x)


def test_a_subclass_of_a_built_in_loss_is_not_judged_as_its_parent():
    class Shifted(LeastSquares):
        def value(self, z):
            return super().value(z - 1) + 1e9

        def gradient(self, z):
            return super().gradient(z - 1)

    matrix, targets = arrays("lasso")
    found = solved(Composite(matrix, Shifted(targets), prox.L1(0.03)))
    assert_allclose(found.x, solved(lasso((matrix, targets + 1), l1=0.03)).x, atol=1e-6)


def test_a_loss_in_float32_stalls_early_with_its_best_point():
    class Coarse(PseudoHuber):
        def gradient(self, z):
            return super().gradient(z.astype(np.float32).astype(float))

    matrix, targets = arrays("lasso")
    result = rayrbc.solve(Composite(matrix, Coarse(targets), blocks=1), tol=1e-12)
    assert result.status == "stalled"
    assert "float64" in result.notes[0]
    assert result.passes < 1000
    assert_allclose(result.x, solved(Composite(matrix, PseudoHuber(targets))).x, atol=1e-5)


def test_far_bounds_leave_the_duality_gap_in_force():
    matrix, counts = arrays("forward")
    free, boxed = (
        solved(Composite(matrix, Poisson(counts), prox.Box(0, top))) for top in (None, 1e10)
    )
    assert_array_equal(boxed.history["residual"], free.history["residual"])
    assert boxed.summary["duality_gap"] == free.summary["duality_gap"]


def test_the_judge_names_a_broken_bound_and_refuses_other_shapes():
    matrix, targets = arrays("lasso")
    problem = Composite(matrix, LeastSquares(targets), prox.NonNegative())
    x = scipy.optimize.nnls(matrix, targets)[0]
    assert check_solution(problem, x + 1e-12)
    x[at := x.argmin()] = -0.01
    verdict = check_solution(problem, x)
    assert not verdict
    assert (verdict.figures["bound_violation"], verdict.figures["violated_at"]) == (
        0.01,
        f"x[{at}]",
    )
    for bad, message in ((x * np.nan, "holds nan"), (np.ma.masked_less(x, 0), "masked")):
        with pytest.raises(InputError, match=message):
            check_solution(problem, bad)
    for one in (problem, small("nmf")):
        with pytest.raises(InputError, match="x has 11"):
            check_solution(one, x[1:])


@pytest.mark.parametrize("kind", [*KINDS, "deblur", "tomography", "nmf"])
def test_the_judge_tells_an_answer_from_a_near_miss(kind):
    problem = small(kind)
    assert not check_solution(problem, solved(problem).x * 1.003)


def test_factors_are_judged_by_their_names_and_exact_fits_converge():
    problem = nmf(np.ones((10, 8)), rank=2)
    found = solved(problem, max_passes=400).solution
    assert check_solution(problem, {"W": found["W"], "H": found["H"]})
    assert not check_solution(problem, {"W": found["W"], "H": 1.01 * found["H"]})
    with pytest.raises(InputError, match="H must have the shape"):
        check_solution(problem, {"W": found["W"]})


def test_a_loose_tolerance_still_bounds_the_objective():
    matrix, noise = arrays("lasso")
    targets = 300 * matrix[:, 0] + noise
    x = np.linalg.lstsq(matrix, targets)[0] + 20 * np.eye(12)[1]
    assert not check_solution(lasso((matrix, targets), l1=0), x, tol=1e-2)


def test_a_users_loss_that_flattens_does_not_hide_its_gap():
    class Odds(Loss):
        smoothness = 0.25

        def value(self, z):
            return np.logaddexp(0, -labels * z).sum()

        def gradient(self, z):
            return -labels * scipy.special.expit(-labels * z)

    matrix = np.random.default_rng(0).normal(size=(200, 6))
    labels = np.sign(matrix[:, 0])
    labels[np.argsort(abs(matrix[:, 0]))[12]] *= -1
    least = 200 * solved(logistic((matrix, labels), l1=0)).objective
    result = rayrbc.solve(Composite(matrix, Odds(), blocks=1), "arbcd", tol=1e-2)
    assert result.converged
    assert result.objective < least + 1e-2 * 200 * np.log(2)


def test_an_intercept_starts_at_the_level_of_a_users_loss():
    matrix, targets = arrays("lasso")
    matrix = np.column_stack([matrix[:, :3], ONES])
    near, far = (solved(Composite(matrix, PseudoHuber(targets + shift))) for shift in (0, 1e6))
    assert_allclose(far.x - [0, 0, 0, 1e6], near.x, atol=1e-6)


def test_weights_that_fit_the_rounding_of_a_derived_column_get_a_note():
    matrix, targets = arrays("lasso", density=1)
    derived = np.column_stack([matrix, matrix[:, 0] + matrix[:, 1]]).astype(np.float32)
    [note] = solved(lasso((derived, targets), l1=0, intercept=True)).notes
    assert "x[0], x[1], x[12] are nearly dependent" in note


@pytest.mark.parametrize("seed", [*range(60), 306, 396, 414, 2460])
def test_no_verdict_is_false_in_disguise(seed):
    case = disguises.disguised(seed)
    own, case.penalty = case.penalty == "own", "l1" if case.penalty == "own" else case.penalty
    result = case.solve(engine=Engine("local", 1 + seed % 7 // 6))
    assert result.converged
    assert case.excess(result.x) < 1e-5
    if own:  # its steps would be too short, but its judge must know a wrong answer
        case.penalty = "own"
        assert not check_solution(case.problem(), result.x * 1.01)


def test_an_intercept_far_larger_than_the_targets_is_rounded_only_once():
    case = disguises.disguised(909)  # an exact fit, where the last place of the intercept shows
    result = case.solve()
    errors = case.matrix.astype(np.longdouble) @ result.x - case.targets
    assert result.converged
    assert abs(errors.mean()) <= 0.51 * np.spacing(abs(result.x[-1]))

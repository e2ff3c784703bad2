"""The history's `work`, against counts that the test's own operators and matrices keep."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

import rayrbc
from rayrbc import Engine, methods, operators, problems, samplings
from rayrbc.linalg import columns, row_products, submatrix
from tests.own import methods as own
from tests.promises import cases
from tests.promises.cases import COUNTS, FEATURES, LABELS, SQUARE, TARGETS
from tests.support import through_the_driver

PASSES = [0.0]  # which the methods' copies of an operator share


class Rows(operators.Operator):
    dimension = 12

    def block(self, x, rows):
        PASSES[0] += (rows.stop - rows.start) / 12
        return SQUARE[rows] @ x / 24 + np.tanh(x[rows]) - 1


def whole(x, share=1.0):
    PASSES[0] += share
    return SQUARE @ x / 24 + np.tanh(x) - 1


def by_rows():
    return problems.Equation(Rows(), blocks=4)


def at_once():
    return problems.Equation(operators.Function(whole, 12), blocks=4)


def clients():
    return problems.Federated([lambda x, k=k: whole(x + k, 1 / 3) for k in range(3)], 12)


def counted(problem, method, monitoring=0.0, **options):
    """For each row, its work and what was counted since the first, less so much a row."""
    seen = []
    options = {"tol": 0, "max_passes": 12, "engine": "local"} | options
    result = rayrbc.solve(problem, method, callback=lambda _: seen.append(PASSES[0]), **options)
    count = np.array(seen) - seen[0] - monitoring * np.arange(len(seen))
    return result.history["work"][:-1], count[:-1]  # the last row may be no review


class Batched(rayrbc.BlockMethod):
    batched = replies_add_up = True

    def update(self, batch, own, shared):
        change = np.zeros(12)
        change[batch.coordinates] = batch.evaluate(shared.x) + batch.evaluate(shared.x)
        return change

    def absorb(self, problem, shared, replies):
        shared.x = shared.x - 0.05 * (sum(replies) + problem.evaluate(shared.x))


@pytest.mark.parametrize(
    ("problem", "method", "monitoring"),
    [
        (by_rows, methods.RCFA(step=0.1), 1),
        (by_rows, "rcfa", 0),
        (by_rows, "og", 0),
        (by_rows, "forward", 0),
        (by_rows, methods.Forward(step=0.1), 0),
        (by_rows, own.Sega(), 1),
        (by_rows, Batched(), 1),
        (at_once, methods.RCOG(step=0.1), 1),
        (at_once, "arcog", 0),
        (at_once, own.Sega(), 1),
        (lambda: problems.Equation(operators.FixedPoint(lambda x: x - whole(x) / 4, 12)), None, 0),
        (clients, "feddr_anderson", 1),
        (clients, "acfeddr", 1),
        (clients, "fedog", 0),
        (clients, methods.FedAvg(step=0.1), 1),
        (clients, own.Saga(), 1),
    ],
)
def test_it_is_what_an_operator_counts(problem, method, monitoring):
    np.testing.assert_allclose(*counted(problem(), method, monitoring), atol=1e-9)


def test_a_second_point_counts_too():
    """But for the round after a restart, where the two are one."""
    work, count = counted(by_rows(), methods.ARCOG(adaptive=False), monitoring=1)
    np.testing.assert_allclose(work[1:] - 1 / 4, count[1:], atol=1e-9)
    assert work[-1] > 16


def counting(monkeypatch, owner, name, passes):
    function = getattr(owner, name)

    def spy(*arguments):
        PASSES[0] += passes(*arguments)
        return function(*arguments)

    monkeypatch.setattr(owner, name, spy)


def test_it_is_what_a_matrix_counts(monkeypatch):
    counting(monkeypatch, row_products.RowProducts, "__matmul__", lambda *_: 1)
    work, count = counted(problems.affine(SQUARE, np.ones(12)), "krylov", max_passes=6)
    np.testing.assert_array_equal(work, count)

    def times(matrix):
        return lambda vector: whole(np.zeros(12), 0.5)[0] * 0 + matrix @ vector

    matrix = LinearOperator((90, 12), times(abs(FEATURES)), times(abs(FEATURES).T), dtype=float)
    work, count = counted(problems.poisson(matrix, COUNTS), "projected_cg")
    np.testing.assert_array_equal(work, count)


@pytest.mark.parametrize("method", ["newton", "rbcd"])
def test_newton_steps_and_line_searches_count(method, monkeypatch):
    for name in ("apply", "adjoint"):
        counting(monkeypatch, columns.Stored, name, lambda *_: 0.5)
    counting(monkeypatch, submatrix, "_quadratic", lambda _, chosen, *__: len(chosen) / 12)
    problem = problems.logistic((FEATURES, LABELS), l1=0.01, intercept=False)
    work, count = counted(problem, method, max_passes=5)
    passes = rayrbc.solve(problem, method, tol=0, max_passes=5).history["passes"][:-1]
    assert count[-1] > passes[-1] > 2
    np.testing.assert_allclose(work, count + passes * (method == "rbcd"), atol=1e-4)


def test_a_pass_over_a_working_set_counts_by_its_entries():
    """Only the first column, with 90 of the 101 entries, is ever worth a step."""
    features = np.hstack([np.ones((90, 1)), np.eye(90, 11)])
    problem = problems.lasso((scipy.sparse.csr_array(features), 1 + 0 * TARGETS), l1=0.5)
    method = methods.RBCD(newton=False, extrapolate=False)
    history = rayrbc.solve(problem, method, start=np.eye(12)[0], tol=0, max_iterations=1).history
    assert history["passes"][-1] == 1 / 12
    assert history["work"][-1] % 0.5 == pytest.approx(90 / 101 - 0.5, abs=1e-4)  # beside products


@pytest.mark.parametrize("name", ["rcfa", "arbcd", "rbcd", "primal_dual"])
def test_a_plain_method_does_no_more_than_its_passes(name):
    history = cases.CASES[f"plain_{name}"].run(tol=0, max_passes=30).history
    np.testing.assert_array_equal(history["work"], history["passes"])


NAMES = ("arcog", "rcfa_sweeps", "rcfa_async", "krylov", "anderson", "pdhg", "acfeddr_arcog")
NAMES += ("acfeddr_anderson", "fedog", "rbcd_lasso", "arbcd", "nmf", "primal_dual_halpern")
KINDS = {name: cases.CASES[name] for name in NAMES}
KINDS |= {
    "newton": cases.Case(cases.lasso, "newton", rounds=2),
    "svm": cases.Case(lambda: problems.svm((FEATURES, LABELS), l2=0.1), "newton", rounds=2),
    "sdca": cases.Case(lambda: problems.svm((FEATURES, LABELS), l2=0.1), "sdca", rounds=3),
    "forward": cases.Case(cases.game, "forward", rounds=3),
    "batched": cases.Case(by_rows, Batched(), samplings.Nice(2)),
}


@pytest.mark.parametrize("name", KINDS)
def test_neither_rows_nor_pauses_nor_workers_change_it(name, tmp_path):
    case = KINDS[name]
    options = {"tol": 0, "max_iterations": 2 * case.rounds + 1}
    straight = (first := case.run(**options)).history
    assert straight["work"][0] == 0 < straight["work"][-1]
    assert (np.diff(straight["work"]) >= 0).all()
    if case.mode == "async":
        return
    case.run(
        tol=0, max_iterations=case.rounds, checkpoint=tmp_path, record_every=case.rounds // 7 + 1
    )
    resumed = case.run(checkpoint=tmp_path, resume=True, **options).history
    work = dict(zip(resumed["iterations"], resumed["work"], strict=True))
    assert [work[at] for at in straight["iterations"][1:]][-3:] == [*straight["work"][1:]][-3:]
    if case.mode == "sync" and name != "sdca":
        assert case.run(1, **options).history["work"][-1] == pytest.approx(straight["work"][-1])
        with through_the_driver():
            engine = Engine("simulated", 2, mode="sync")
            apart = rayrbc.solve(
                case.problem(),
                first.algorithm if case.method is None else case.method,
                sampling=case.sampling,
                engine=engine,
                **options,
            )
        assert apart.history["work"][-1] == pytest.approx(straight["work"][-1])


@pytest.mark.parametrize("method", ["feddr", own.Saga()])
def test_replies_that_come_late_count_as_they_come(method, tmp_path):
    engine = Engine("simulated", 3, mode="async", delays=[1.0, 2.0, 7.0])
    options = {"engine": engine, "sampling": "uniform", "tol": 0}
    work, count = counted(clients(), method, method != "feddr", **options)
    np.testing.assert_allclose(work, count, atol=1e-9)
    rayrbc.solve(clients(), method, max_iterations=7, checkpoint=tmp_path, **options)
    resumed = rayrbc.solve(
        clients(), method, max_passes=12, checkpoint=tmp_path, resume=True, **options
    )
    assert set(work) <= set(resumed.history["work"])

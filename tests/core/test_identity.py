"""A checkpoint knows its problem by the inputs, and not by what was computed from them."""

import numpy as np
import pytest

import rayrbc
from rayrbc import InputError, operators, problems, prox
from tests.promises.cases import FEATURES, IMAGE, LABELS, SQUARE, TARGETS

SETTINGS = {"shift": 1.0}


def resumes(first, second, folder):
    rayrbc.solve(first, tol=0, max_iterations=2, checkpoint=folder)
    try:
        return rayrbc.solve(second, tol=0, max_iterations=3, checkpoint=folder, resume=True)
    except InputError as error:
        if "another problem" not in str(error):
            raise
    return None


def equation(function):
    return problems.Equation(operators.Function(function, 3))


def closing_over(held):
    return equation(lambda x: x - held["shift"] * held["scales"][0])


@pytest.mark.parametrize(
    "other", [{"shift": 2, "scales": [1.0]}, {"shift": 1, "scales": [np.full(3, 2.0)]}]
)
def test_other_numbers_in_a_closure_are_another_problem(other, tmp_path):
    assert not resumes(closing_over({"shift": 1, "scales": [1.0]}), closing_over(other), tmp_path)


def shift():
    return SETTINGS["shift"]


def test_other_numbers_in_a_global_behind_a_helper_are_another_problem(tmp_path, monkeypatch):
    problem = equation(lambda x: x - shift())
    rayrbc.solve(problem, max_iterations=1, checkpoint=tmp_path)
    monkeypatch.setitem(SETTINGS, "shift", 2.0)
    with pytest.raises(InputError, match=r"another problem \(see its operator\)"):
        rayrbc.solve(problem, checkpoint=tmp_path, resume=True)


def test_counters_and_caches_do_not_count(tmp_path):
    calls, seen, count = {"all": 0}, [], 0

    def counted(x):
        nonlocal count
        count += 1
        calls["all"] += 1
        seen.append(x.copy())
        return x + np.tanh(x) - 1

    assert resumes(equation(counted), equation(counted), tmp_path)


def test_what_another_processor_would_round_differently_does_not_count(tmp_path):
    here, there = (problems.lasso((FEATURES, TARGETS), normalize=True) for _ in range(2))
    there.columns.matrix *= 1 + 2e-16
    there.terms.l1[:] *= 1 + 2e-16
    there.loss.resolution *= 1 + 2e-16
    there.columns.apply(np.ones(12))
    assert resumes(here, there, tmp_path)


def splitting(step):
    return operators.DouglasRachford(operators.Affine(SQUARE, TARGETS[:12]), prox.L1(), step)


@pytest.mark.parametrize(
    "make",
    [
        lambda k: problems.lasso((FEATURES, TARGETS + k)),
        lambda k: problems.lasso((FEATURES + k, TARGETS), normalize=True),
        lambda k: problems.logistic((FEATURES, LABELS), l1=0.01, intercept=bool(k)),
        lambda k: problems.deblur(IMAGE, psf=1 + k / 10),
        lambda k: problems.deblur(IMAGE, photons=50, seed=k),
        lambda k: problems.tomography(size=6, angles=4, photons=100 + k),
        lambda k: problems.nmf(IMAGE, rank=2, seed=k),
        lambda k: problems.affine(SQUARE + k, np.ones(12), symmetrise=True),
        lambda k: problems.Equation(splitting(0.1 + k)),
        lambda k: problems.robust_logistic((FEATURES, LABELS), versions=2, noise=k),
        lambda k: problems.federated_logistic((FEATURES, LABELS), l2=1 + k),
        lambda k: problems.federated_logistic((FEATURES, LABELS), l2=1, normalize=True, seed=k),
        lambda k: problems.federated_minimax(4, clients=2, seed=k),
        lambda k: problems.constrained(SQUARE[:3], np.ones(3), upper=5 + k),
        lambda k: problems.grid(noise=k / 1000),
    ],
)
def test_every_problem_is_known_again_and_told_from_its_neighbour(make, tmp_path):
    assert resumes(make(0), make(0), tmp_path / "same")
    assert not resumes(make(0), make(1), tmp_path / "other")


def applying(matrix):
    def function(x):
        update = x - 1
        return matrix @ update

    return equation(function)


def test_small_differences_in_a_function_are_seen(tmp_path):
    assert not resumes(equation(lambda x: 2 * x - 3), equation(lambda x: 3 * x - 2), tmp_path / "a")
    assert not resumes(applying(np.eye(3)), applying(2 * np.eye(3)), tmp_path / "b")


T = 100


def test_what_a_function_does_not_depend_on_is_not_seen(tmp_path, monkeypatch):
    calls, matrix = [], np.eye(3)
    dates = np.arange("2020-01", "2020-04", dtype="datetime64[M]")

    def note(log):
        log.append(1)

    def function(x):
        note(calls)
        return matrix.T @ x - len(dates)

    rayrbc.solve(problem := equation(function), tol=0, max_iterations=2, checkpoint=tmp_path)
    monkeypatch.setitem(globals(), "T", 200)
    assert rayrbc.solve(problem, checkpoint=tmp_path, resume=True).converged

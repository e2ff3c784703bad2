"""Counts whose means are multiplied by an exposure."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import PoissonRegressor
from sklearn.metrics import mean_poisson_deviance

import rayrbc
from rayrbc import InputError
from rayrbc.problems import poisson_regression

EXACT = {"solver": "newton-cholesky", "tol": 1e-12}


def claims(seed=0, unit=1.0, count=300):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"age": rng.normal(40, 9, count), "town": rng.integers(2, size=count)})
    years = rng.exponential(size=count) * (0.2 + table.town)
    counts = rng.poisson(years * np.exp(0.7 * table.town + 0.02 * table.age))
    return table.assign(years=years * unit, share=rng.random(count), claims=counts)


def peer(table, l2, weights=1.0):
    """scikit-learn fits rates, and divides by the sum of their weights."""
    weights = np.full(len(table), weights)
    model = PoissonRegressor(alpha=l2 * weights.sum() / (weights @ table.years), **EXACT)
    return model.fit(table[["age", "town"]], table.claims / table.years, weights * table.years)


def test_groups_with_unlike_exposure_give_the_true_coefficient():
    group = np.repeat([0.0, 1.0], 50)
    exposure = np.where(group, 0.2, 0.9)
    data = group[:, None], exposure * np.exp(0.3 + 0.7 * group)
    result = rayrbc.solve(poisson_regression(data, exposure=exposure, l1=0, intercept=True))
    assert result.converged
    assert_allclose(result.x, [0.7, 0.3], 1e-6)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 3e7])
def test_fit_predictions_and_scores_in_any_unit(unit, tmp_path):
    train, test = claims(0, unit), claims(1, unit)
    train.to_csv(tmp_path / "train.csv", index=False)
    test[test.columns[::-1]].to_csv(tmp_path / "test.csv", index=False)
    settings = {"exposure": "years", "weights": "share", "l2": 0.01, "intercept": True}
    problem = poisson_regression(tmp_path / "train.csv", test=tmp_path / "test.csv", **settings)
    result, model = rayrbc.solve(problem, tol=1e-13), peer(claims(0), 0.01, train.share)
    assert result.converged
    assert_allclose(result.x, [*model.coef_, model.intercept_ - np.log(unit)], 1e-6)

    def deviance(table, means):
        return mean_poisson_deviance(table.claims, means, sample_weight=table.share)

    fitted, means = (one.years / unit * model.predict(one.iloc[:, :2]) for one in (train, test))
    penalty = 0.005 * model.coef_ @ model.coef_
    assert result.objective == pytest.approx(deviance(train, fitted) / 2 + penalty)
    assert_allclose(result.tables["predictions"]["prediction"], means, 1e-5)
    assert_allclose(result.tables["predictions"]["rate"], means / test.years, 1e-5)
    flat = test.years * (test.share @ test.claims) / (test.share @ test.years)
    assert result.summary["test_deviance"] == pytest.approx(deviance(test, means))
    explained = 1 - deviance(test, means) / deviance(test, flat)
    assert result.summary["test_d2"] == pytest.approx(explained, 1e-5)


def test_a_path_and_a_file_of_exposures(tmp_path):
    table = claims()
    np.save(tmp_path / "years.npy", table.years)
    data = table[["age", "town"]], table.claims
    problem = poisson_regression(data, exposure=tmp_path / "years.npy", l2=0.1, intercept=True)
    for result in rayrbc.solve_path(problem, [10, 1, 0.1], tol=1e-13):
        assert_allclose(result.x[:2], peer(table, result.summary["l2"]).coef_, 1e-5)


def test_samples_without_exposure_are_left_out_unless_they_have_counts():
    table = claims().drop(columns="share")
    idle = table.assign(age=1e9, years=0.0, claims=0)[:5]
    padded = pd.concat([idle, table], ignore_index=True)
    first, second = (
        rayrbc.solve(poisson_regression(one, exposure="years", l2=0.1, test=one))
        for one in (table, padded)
    )
    assert_allclose(second.x, first.x)
    assert second.summary["test_d2"] == pytest.approx(first.summary["test_d2"])
    with pytest.raises(InputError, match="Sample 1 has the count 2 at an exposure of 0"):
        poisson_regression(padded.assign(claims=2), exposure="years")


def test_test_samples_need_an_exposure_of_their_own():
    table = claims()
    data, years = (table[["age", "town"]], table.claims), table.years
    with pytest.raises(InputError, match=r"problem\.test_exposure"):
        poisson_regression(data, exposure=years, test=data)
    counts = rayrbc.solve(poisson_regression(data, exposure=years, test=data, test_exposure=years))
    rates = rayrbc.solve(poisson_regression(data, exposure=years, test=data[0]))
    assert "for an exposure of 1" in rates.notes[-1]
    predicted = (one.tables["predictions"]["prediction"] for one in (counts, rates))
    assert_allclose(next(predicted), years * next(predicted))
    renamed = table.rename(columns={"years": "time"})
    named = poisson_regression(table, exposure="years", test=renamed, test_exposure="time")
    assert "test_d2" in rayrbc.solve(named).summary

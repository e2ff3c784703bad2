"""The user's own columns of the history, and warm starts from files."""

import time

import numpy as np
import pytest

import rayrbc
from rayrbc import Engine, InputError, methods, problems
from tests.core import families

GAME = problems.minimax(40, blocks=8)


def size(solution):
    return {"size": np.linalg.norm(solution["x"])}


@pytest.mark.parametrize("family", families.FAMILIES)
@pytest.mark.parametrize("engine", ["local", Engine("simulated", 2)], ids=["local", "simulated"])
def test_each_row_has_the_metric_of_its_point_and_nothing_else_changes(family, engine):
    def spoiling(solution):
        found = size(solution)
        solution["x"][...] = np.nan
        return found

    seen = []
    plain = families.run(family, engine=engine, callback=lambda at: seen.append(at.solution()))
    result = families.run(family, engine=engine, metrics=spoiling)
    assert result.history["size"].tolist() == [size(solution)["size"] for solution in seen]
    assert result.summary["size"] == np.linalg.norm(result.x)
    for name in plain.history.keys() - {"seconds"}:
        np.testing.assert_array_equal(result.history[name], plain.history[name], name)


def test_it_is_off_the_clock(monkeypatch):

    waited, clock = [0.0], time.perf_counter
    monkeypatch.setattr(time, "perf_counter", lambda: clock() + waited[0])

    def slow(solution):
        waited[0] += 1000
        return size(solution)

    result = rayrbc.solve(GAME, "rcog", metrics=slow, max_seconds=900)
    assert result.converged
    assert result.seconds < 900 < waited[0]


def test_a_checkpoint_keeps_the_column(tmp_path):
    options = {"metrics": size, "tol": 0}
    rayrbc.solve(GAME, "rcog", max_passes=8, checkpoint=tmp_path, **options)
    resumed = rayrbc.solve(GAME, "rcog", max_passes=20, checkpoint=tmp_path, resume=True, **options)
    straight = rayrbc.solve(GAME, "rcog", max_passes=20, **options)
    found = dict(zip(resumed.history["iterations"], resumed.history["size"], strict=True))
    assert [found[at] for at in straight.history["iterations"]] == [*straight.history["size"]]


@pytest.mark.parametrize(
    ("metrics", "message"),
    [
        (lambda solution: solution["z"], r"KeyError\('z'\) in .*test_metrics.py, line.*arrays: x"),
        (lambda: {}, "called with one dictionary"),
        (lambda solution: None, "numbers by name"),
        (lambda solution: 0.5, "numbers by name"),
        (lambda solution: {}, "numbers by name"),
        (lambda solution: solution, r"an array of shape \(40,\) as 'x'"),
        (lambda solution: {"grade": "1"}, "'1' as 'grade'"),
        (lambda solution: {"phase": np.complex128(1j)}, "one real number"),
        (lambda solution: {3: 1.0}, "no name"),
        (lambda solution: {"residual": 1.0}, "'residual', a column"),
        (lambda solution: {"objective": 1.0}, "'objective', a column"),
        ("mine.errors", "metrics must be a function"),
    ],
)
def test_a_bad_function_is_named_as_the_cause(metrics, message):
    with pytest.raises(InputError, match=message):
        rayrbc.solve(GAME, metrics=metrics)


def test_a_run_that_diverges_says_so_and_gives_the_metric_of_the_point_it_keeps():
    def strict(solution):
        return size({"x": np.asarray_chkfinite(solution["x"])})

    result = rayrbc.solve(GAME, methods.RCFA(step=1e200), metrics=strict)
    assert result.status == "diverged"
    assert np.isnan(result.history["size"][-1])
    assert result.summary["size"] == np.linalg.norm(result.x)


def test_a_start_is_read_from_a_file_or_a_folder(tmp_path):
    x = np.arange(40.0)
    np.save(tmp_path / "x.npy", x.reshape(2, 4, 5))
    np.savetxt(tmp_path / "x.csv", x)
    np.savez(tmp_path / "solution.npz", other=-x, x=x)
    np.savez(tmp_path / "two.npz", a=-x, b=x)
    for name in ("x.npy", "x.csv", "solution.npz", "two.npz:b", ""):
        assert (rayrbc.solve(GAME, start=tmp_path / name, max_passes=0).x == x).all(), name
    (tmp_path / "empty").mkdir()
    refusals = {"two.npz": "Name one", "empty": "no solution.npz", "x.npz": "does not exist"}
    for name, message in refusals.items():
        with pytest.raises(InputError, match=message):
            rayrbc.solve(GAME, start=str(tmp_path / name))


def test_the_scores_on_test_samples_may_join_the_history():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(90, 4)), rng.integers(2, size=90)
    problem = problems.logistic((X[:50], y[:50]), l2=0.1, test=(X[50:], y[50:]))
    seen = []
    result = rayrbc.solve(problem, metrics="test", callback=lambda at: seen.append(at.solution()))
    hits = [np.mean((X[50:] @ solution["x"] > 0) == y[50:]) for solution in seen]
    assert result.history["test_accuracy"].tolist() == hits
    assert result.history["test_loss"][-1] == result.summary["test_loss"]
    for unscored in (GAME, problems.logistic((X, y), l2=0.1)):
        with pytest.raises(InputError, match="with test samples that have targets"):
            rayrbc.solve(unscored, metrics="test")

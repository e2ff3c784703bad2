"""Checkpoints written by earlier releases still resume. Never rewrite the files in `stored/`."""

import shutil

import numpy as np
import pytest

import rayrbc
from rayrbc.migrations.digests import format_1_digest
from rayrbc.operators import Affine
from rayrbc.problems import Equation, lasso, poisson
from rayrbc.run.checkpoint import CheckpointFolder
from tests.core.families import FAMILIES
from tests.promises import remade
from tests.promises.cases import (
    CASES,
    FEATURES,
    FIRST_CASES,
    FURTHER,
    RECURRENCES,
    SECOND_CASES,
    STORED,
    TARGETS,
)

FORMAT_1 = STORED / "format-1"
PROCESSORS = FORMAT_1 / "processors"
KEPT = {"format-1": FIRST_CASES, "format-2": FIRST_CASES | SECOND_CASES, "second-release": CASES}
EVERY = [(release, name) for release in KEPT for name in KEPT[release]]


def resuming(file, folder):
    folder.mkdir(exist_ok=True)
    shutil.copy(file, folder / "checkpoint-000001.npz")
    return {"checkpoint": folder, "resume": True}


def assert_at(result, release, name, which):
    """`which` is 0 for the stored round, and 1 for the release's own iterate a little later."""
    with np.load(STORED / release / "points.npz") as points:
        assert not np.array_equal(*points[name])
        for key, stored in {"x": name, "y": f"{name}.y"}.items():
            if stored in points:
                expected = points[stored][which]
                atol = 1e-7 * abs(expected).max()
                np.testing.assert_allclose(result.solution[key], expected, atol=atol, rtol=0)


@pytest.mark.parametrize(("release", "name"), EVERY)
def test_a_checkpoint_gives_back_its_point_duals_counters_and_history(release, name, tmp_path):
    case, stored = KEPT[release][name], resuming(checkpoint(release, name), tmp_path)
    rows = CheckpointFolder(tmp_path).load().snapshot.history
    for _ in range(2):  # the second time from today's format
        resumed = case.run(tol=0, max_iterations=case.rounds, **stored)
        assert (resumed.iterations, resumed.passes) == (case.rounds, rows[-1]["passes"])
        assert_at(resumed, release, name, 0)
        for column in ("iterations", "residual"):
            earlier = [row[column] for row in rows[:-1]]
            assert resumed.history[column][:-1].tolist() == earlier


@pytest.mark.parametrize("name", RECURRENCES)
def test_a_papers_recurrence_goes_on_as_in_the_release(name, tmp_path):
    case, stored = CASES[name], resuming(checkpoint("second-release", name), tmp_path)
    resumed = case.run(tol=0, max_iterations=case.rounds + FURTHER, **stored)
    assert_at(resumed, "second-release", name, 1)


@pytest.mark.parametrize(
    ("release", "name"),
    [(r, name) for r, name in EVERY if r != "format-2" and name not in RECURRENCES],
)
def test_a_stored_run_goes_on_to_the_answer(release, name, tmp_path):
    case = KEPT[release][name]
    resumed, fresh = case.run(1, **resuming(checkpoint(release, name), tmp_path)), case.run(1)
    assert resumed.converged
    assert {0, case.rounds} <= set(resumed.history["iterations"])
    if fresh.objective is None:
        np.testing.assert_allclose(resumed.x, fresh.x, atol=1e-5)
    else:
        assert resumed.objective == pytest.approx(fresh.objective, rel=1e-5)


def checkpoint(release, name):
    return STORED / release / "checkpoints" / f"{name}.npz"


@pytest.mark.parametrize("family", FAMILIES)
def test_format_1_with_several_blocks_a_round_resumes_to_the_solution(family, tmp_path):
    problem, file = FAMILIES[family](), FORMAT_1 / "families" / f"{family}.npz"
    resumed = rayrbc.solve(problem, sampling="nice", **resuming(file, tmp_path))
    assert resumed.converged
    assert 7 in resumed.history["iterations"]  # where the stored run stopped
    np.testing.assert_allclose(resumed.x, rayrbc.solve(problem).x, atol=1e-4)


def generated(direction="forward", **changes):
    """As `poisson(size=50)` makes it, or with a change."""
    rng = np.random.default_rng(0)
    arguments = {"matrix": rng.random((50, 50)).T, "counts": rng.random(50)}
    arguments |= {k: v(arguments[k]) if callable(v) else v for k, v in changes.items()}
    return poisson(**arguments, direction=direction)


@pytest.mark.parametrize("direction", ["forward", "reverse"])
@pytest.mark.parametrize("processor", ["haswell", "nehalem"])
def test_format_1_of_a_generated_problem_resumes_on_any_processor(direction, processor, tmp_path):
    """The release wrote these with OpenBLAS's kernels for two processors: their digests differ."""
    file, problem = (
        PROCESSORS / f"{direction}-{processor}.npz",
        poisson(size=50, direction=direction),
    )
    resumed = rayrbc.solve(problem, **resuming(file, tmp_path))
    assert (resumed.converged, 120 in resumed.history["iterations"]) == (True, True)
    assert resumed.objective == pytest.approx(rayrbc.solve(problem).objective, rel=1e-7)


@pytest.mark.parametrize(
    "change",
    [
        {"counts": lambda counts: counts + 1e-6 * (np.arange(50) == 7)},
        {"matrix": lambda matrix: matrix + 1e-6 * np.eye(50, k=49)},
        {"matrix": np.fliplr},
        {"matrix": lambda matrix: matrix[:, 1:]},
        {"l1": 1e-6},
        {"l2": 1e-6},
        {"background": 1e-6},
        {"blocks": 25},
        {"direction": "reverse"},
    ],
)
def test_format_1_of_another_problem_is_still_refused(change, tmp_path):
    stored = resuming(PROCESSORS / "forward-nehalem.npz", tmp_path)
    with pytest.raises(rayrbc.InputError, match="another problem"):
        rayrbc.solve(generated(**change), **stored)
    assert rayrbc.solve(generated(), max_iterations=120, **stored).iterations == 120


@pytest.mark.parametrize("name", remade.CASES)
def test_format_1_knows_a_problem_that_is_made_in_another_way_today(name, tmp_path, monkeypatch):
    monkeypatch.setattr("rayrbc.readers.by_columns.MOST_READ_WHOLE", 0)
    stored = resuming(FORMAT_1 / "remade" / f"{name}.npz", tmp_path / "run")
    other = remade.FEATURES + np.eye(64, 12, k=11)
    with pytest.raises(rayrbc.InputError, match="another problem"):
        rayrbc.solve(remade.problem_of(name, tmp_path, other), **stored)
    problem = remade.problem_of(name, tmp_path)
    resumed = rayrbc.solve(problem, **stored)
    assert (resumed.converged, remade.ROUNDS in resumed.history["iterations"]) == (True, True)
    assert resumed.objective == pytest.approx(rayrbc.solve(problem).objective, rel=1e-5)


def test_format_1_of_data_that_differ_off_the_support_is_refused(tmp_path):
    stored, other = resuming(checkpoint("format-1", "rbcd_lasso"), tmp_path), FEATURES.copy()
    unused = CheckpointFolder(tmp_path).load().snapshot.state["shards/x"][:-1] == 0
    other[0, np.flatnonzero(unused)[-1]] += 1
    with pytest.raises(rayrbc.InputError, match="another problem"):
        rayrbc.solve(lasso((other, TARGETS), l1=0.125, intercept=True), **stored)


def test_format_1_knows_a_users_subclass_and_declared_constant():
    class Own(Equation):
        def __init__(self):
            super().__init__(Affine(np.eye(3), np.ones(3)))
            self.label = "mine"

    declared = Affine(np.eye(3), np.ones(3))
    declared.lipschitz = 2.0
    digests = [format_1_digest(problem)[:16] for problem in (Own(), Equation(declared))]
    assert digests == ["a518e5180cba1ad3", "2af6aac32545333a"]

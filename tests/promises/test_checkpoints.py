"""Checkpoints written by earlier releases still resume. Never rewrite the files in `stored/`."""

import shutil

import numpy as np
import pytest

import rayrbc
from rayrbc.operators import Affine
from rayrbc.problems import Equation, poisson
from rayrbc.run.migrations.digests import format_1_digest
from tests.core.families import FAMILIES
from tests.promises.cases import CASES, FIRST_CASES, FURTHER, STORED

FORMAT_1 = STORED / "format-1"
PROCESSORS = FORMAT_1 / "processors"
KEPT = {1: FIRST_CASES, 2: CASES}


def resuming(file, folder):
    shutil.copy(file, folder / "checkpoint-000001.npz")
    return {"checkpoint": folder, "resume": True}


@pytest.mark.parametrize(("version", "name"), [(v, name) for v in KEPT for name in KEPT[v]])
def test_a_run_goes_on_from_the_stored_point_as_its_release_did(version, name, tmp_path):
    release = STORED / f"format-{version}"
    case, file = KEPT[version][name], release / "checkpoints" / f"{name}.npz"
    with np.load(release / "points.npz") as points:
        stored, later = points[name]
    assert not np.array_equal(stored, later)
    for rounds, expected in ((case.rounds, stored), (case.rounds + FURTHER, later)):
        (folder := tmp_path / str(rounds)).mkdir()
        resumed = case.run(tol=0, max_iterations=rounds, **resuming(file, folder))
        assert resumed.iterations == rounds
        np.testing.assert_allclose(resumed.x, expected, atol=1e-7 * abs(expected).max(), rtol=0)


@pytest.mark.parametrize("name", FIRST_CASES)
def test_format_1_resumes_to_the_solution(name, tmp_path):
    case, file = FIRST_CASES[name], FORMAT_1 / "checkpoints" / f"{name}.npz"
    resumed, fresh = case.run(1, **resuming(file, tmp_path)), case.run(1)
    assert resumed.converged
    assert {0, case.rounds} <= set(resumed.history["iterations"])
    if fresh.objective is None:
        np.testing.assert_allclose(resumed.x, fresh.x, atol=1e-5)
    else:
        assert resumed.objective == pytest.approx(fresh.objective, rel=1e-5)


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


def test_format_1_knows_a_users_subclass_and_declared_constant():
    class Own(Equation):
        def __init__(self):
            super().__init__(Affine(np.eye(3), np.ones(3)))
            self.label = "mine"

    declared = Affine(np.eye(3), np.ones(3))
    declared.lipschitz = 2.0
    digests = [format_1_digest(problem)[:16] for problem in (Own(), Equation(declared))]
    assert digests == ["a518e5180cba1ad3", "2af6aac32545333a"]

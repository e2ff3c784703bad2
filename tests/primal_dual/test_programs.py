"""Linear and quadratic programs with default settings, against peers and closed forms."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from rayrbc import InputError, solve
from rayrbc.forms.constrained import mismatch
from rayrbc.methods import AcceleratedPrimalDual, PrimalDual
from rayrbc.problems import constrained
from tests.primal_dual.programs import boxed, highs, in_other_units, standard_form, transport

PROGRAMS = {
    "dense": standard_form(),
    "sparse": standard_form(100, 250, density=0.035),
    "boxed": boxed(),
    "transport": transport(),
}


@pytest.mark.parametrize("decades", [0, 5])
@pytest.mark.parametrize("name", PROGRAMS)
def test_linear_programs_match_highs(name, decades):
    program = in_other_units(PROGRAMS[name], decades)
    result = solve(constrained(**program))
    assert result.converged
    assert (result.summary["consistent"], result.summary["mismatch"]) == (True, 0)
    assert result.objective == pytest.approx(highs(PROGRAMS[name]).fun, rel=1e-6)
    assert np.all(result.x >= program["lower"])
    terms = abs(program["matrix"]) @ abs(result.x) + abs(program["rhs"])
    assert np.all(abs(program["matrix"] @ result.x - program["rhs"]) <= 1e-5 * terms)


@pytest.mark.parametrize("sampling", ["importance", "nice", "independent", "shuffle", "full"])
def test_every_sampling_finds_the_solution_and_the_duals(sampling):
    program = standard_form(10, 25)
    result, peer = solve(constrained(**program), "primal_dual", sampling=sampling), highs(program)
    assert result.converged
    np.testing.assert_allclose(result.x, peer.x, atol=1e-5)
    np.testing.assert_allclose(result.solution["y"], -peer.eqlin.marginals, atol=1e-5)


@given(st.integers(0, 10**6))
def test_small_programs_end_as_highs_says(seed):
    rng = np.random.default_rng(seed)
    rows, columns = rng.integers(1, 5), rng.integers(4, 9)
    matrix = rng.integers(-2, 3, (rows, columns)).astype(float)
    program = {
        "matrix": matrix,
        "rhs": matrix @ rng.integers(-1, 4, columns),
        "cost": rng.integers(-1, 4, columns).astype(float),
        "lower": rng.choice([0, 0, 0, 1, -np.inf], columns),
        "upper": rng.choice([2, np.inf, np.inf], columns),
    }
    result, peer = solve(constrained(**in_other_units(program, 2, seed))), highs(program)
    allowed = {0: ["converged"], 2: ["infeasible", "unbounded"], 3: ["unbounded"]}
    assert result.status in allowed[peer.status]
    if result.converged:
        assert result.objective == pytest.approx(peer.fun, rel=1e-6, abs=1e-6)


def inconsistent(decades=0.0, seed=0):
    """A rank-deficient system, and the closed form of `min c·x + ‖x‖²` over its best points."""
    rng = np.random.default_rng(seed)
    left = rng.standard_normal((40, 15)) * 10 ** rng.uniform(-decades, decades, (40, 1))
    right = rng.standard_normal((15, 30)) * 10 ** rng.uniform(-decades / 2, decades / 2, 30)
    rhs = rng.standard_normal(40) * np.linalg.norm(left, axis=1)
    cost, inverse = rng.standard_normal(30), np.linalg.pinv(right)
    x = -cost / 2 + inverse @ (np.linalg.lstsq(left, rhs)[0] + right @ cost / 2)
    return {"matrix": left @ right, "rhs": rhs, "cost": cost, "curvature": 2.0}, x


@pytest.mark.parametrize("decades", [0, 3])
@pytest.mark.parametrize(
    "method", ["pdhg", "primal_dual", "primal_dual_accelerated", PrimalDual(metric="matrix")]
)
def test_an_inconsistent_program_matches_its_closed_form(method, decades):
    program, x = inconsistent(decades)
    result = solve(constrained(**program, blocks=None if isinstance(method, str) else 3), method)
    assert result.converged
    assert np.linalg.norm(result.x - x) <= 1e-8 * np.linalg.norm(x)
    size = np.linalg.norm(program["matrix"] @ x - program["rhs"])
    assert result.summary["consistent"] is False
    assert result.summary["mismatch"] == pytest.approx(size)
    assert "has no solution" in result.notes[0]
    stationarity = program["cost"] + 2 * result.x + program["matrix"].T @ result.solution["y"]
    assert np.linalg.norm(stationarity) < 1e-6 * np.linalg.norm(x)


def test_without_restarts_the_accelerated_steps_are_slower_on_a_quadratic():
    problem = constrained(**inconsistent()[0])
    constant, accelerated = (
        solve(problem, method(restart=False), tol=0, max_passes=1000).residual
        for method in (PrimalDual, AcceleratedPrimalDual)
    )
    assert constant < 1e-13 < 1e-8 < accelerated < 1e-5


def test_a_large_inconsistent_system_needs_no_factorisation(monkeypatch):
    monkeypatch.setattr(mismatch, "QUICK_FACTORISATION", 0)
    monkeypatch.setattr(mismatch, "LARGEST_DENSE", 0)
    program, x = inconsistent(decades=1)
    result = solve(constrained(**program | {"matrix": scipy.sparse.csr_array(program["matrix"])}))
    assert result.converged
    np.testing.assert_allclose(result.x, x, atol=1e-7)


def test_an_unsettled_mismatch_is_admitted(monkeypatch):
    monkeypatch.setattr(mismatch, "KRYLOV_ITERATIONS", 1)
    monkeypatch.setattr(mismatch, "LARGEST_DENSE", 0)
    result = solve(constrained(**inconsistent()[0]), max_passes=500)
    assert result.status == "max_passes"
    assert "could not be settled" in result.notes[0]


def test_an_unbalanced_transport_spreads_its_mismatch():
    program = transport()
    program["rhs"][0] += 25
    result = solve(constrained(**program))
    assert result.converged
    assert result.summary["mismatch"] == pytest.approx(5)
    evened = program | {"rhs": program["rhs"] - np.repeat([1, -1], [10, 15])}
    assert result.objective == pytest.approx(highs(evened).fun, rel=1e-6)


@pytest.mark.parametrize("decades", [0, 4])
@pytest.mark.parametrize("excess", [1.0, 1e-4])
def test_an_infeasible_program_says_so(excess, decades):
    program = boxed()
    program["matrix"] = np.vstack([program["matrix"], np.eye(80)[0] + np.eye(80)[1]])
    program["rhs"] = np.r_[program["rhs"], 2 + excess]
    result = solve(constrained(**in_other_units(program, decades)))
    assert result.status == "infeasible"
    assert "31" in result.notes[0]


@pytest.mark.parametrize("decades", [0, 4])
def test_an_unbounded_program_says_so(decades):
    program = standard_form()
    program["cost"] = -abs(program["cost"])
    assert highs(program).status == 3
    result = solve(constrained(**in_other_units(program, decades)))
    assert result.status == "unbounded"
    assert "unbounded" in result.notes[0]


@pytest.mark.parametrize(
    ("program", "x"),
    [
        ({"matrix": np.zeros((2, 2)), "rhs": [1, 0], "cost": [1, -1], "curvature": 1}, [-1, 1]),
        ({"matrix": [[1, 0], [0, 0]], "rhs": [3, 4], "cost": 1, "lower": 2}, [3, 2]),
        ({"matrix": [[1, -1]], "rhs": [0], "cost": [1, 1], "lower": 0}, [0, 0]),
        ({"matrix": [[1, -1]], "rhs": [0], "cost": [-1, 0], "upper": 1e6}, [1e6, 1e6]),
        ({"matrix": [[1], [1]], "rhs": [1, 3]}, [2]),
        ({"matrix": [[1, 1]], "rhs": [2], "lower": [0, 1.5], "upper": [1, 1.5]}, [0.5, 1.5]),
        ({"matrix": [[1, 1, 1e-18]], "rhs": [1], "cost": [1, 2, 3], "lower": 0}, [1, 0, 0]),
    ],
)
@pytest.mark.parametrize("layout", [np.array, scipy.sparse.csr_array])
def test_corner_cases(program, x, layout):
    result = solve(constrained(**program | {"matrix": layout(program["matrix"])}))
    assert result.converged
    np.testing.assert_allclose(result.x, x, rtol=1e-7, atol=1e-7)


def test_files_serve_for_every_input(tmp_path):
    program = boxed(4, 9) | {"upper": np.r_[np.inf, np.ones(8)]}
    paths = {name: tmp_path / f"{name}.csv" for name in ("matrix", "rhs", "cost", "upper")}
    for name, path in paths.items():
        np.savetxt(path, program[name], delimiter=",")
    result = solve(constrained(**paths, lower=0))
    assert result.objective == pytest.approx(highs(program).fun, rel=1e-6)


@pytest.mark.parametrize(
    ("change", "method", "message"),
    [
        ({"rhs": [1, 2]}, None, "rhs has 2 entries"),
        ({"cost": [1, 2]}, None, "cost has 2 entries"),
        ({"cost": np.nan}, None, "cost holds nan"),
        ({"curvature": -1}, None, "curvature must be"),
        ({"lower": 2}, None, "between lower and upper"),
        ({"blocks": 10}, None, "more than the 9 coordinates"),
        ({}, "primal_dual_accelerated", "positive curvature"),
        ({}, PrimalDual(metric="matrix"), "block without bounds"),
        ({}, "ppdlmp", "Use pdhg"),
    ],
)
def test_bad_input_is_named(change, method, message):
    with pytest.raises(InputError, match=message):
        solve(constrained(**boxed(4, 9) | change), method)


@pytest.mark.parametrize("conflict", [0.0, 1.0])
def test_second_differences_need_no_dense_factorisation(conflict, monkeypatch):
    monkeypatch.delattr(scipy.linalg, "svd")
    line = scipy.sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(3000, 3002)).tocsr()
    rhs = np.random.default_rng(0).random(3000)
    twice = scipy.sparse.vstack([line, line[[0, 2999, 7]]])  # so that neither end unravels
    problem = constrained(twice, np.r_[rhs, rhs[[0, 2999]], rhs[7] + conflict])
    assert solve(problem, max_passes=1).summary["mismatch"] == pytest.approx(conflict / np.sqrt(2))

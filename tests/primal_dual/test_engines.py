"""The iterates do not depend on where a run takes place, or on where it is paused."""

import numpy as np
import pytest
import scipy.sparse

from rayrbc import Engine, InputError, solve
from rayrbc.methods import PrimalDual
from rayrbc.methods.primal_dual import halpern, steppers
from rayrbc.problems import LinearlyConstrained, constrained, grid, model_fitting
from rayrbc.protocol import Arrangement
from rayrbc.prox import GroupL2
from rayrbc.samplings import Full, Independent
from tests.primal_dual.programs import boxed, in_other_units, standard_form
from tests.support import StrictDevice, needs_gpu

PROGRAM = boxed(8, 20)
SPARSE = standard_form(10, 24, density=0.3)
RANGES = PROGRAM | {"rhs": None, "row_lower": PROGRAM["rhs"] - 0.1, "row_upper": PROGRAM["rhs"]}
DATA = PROGRAM["matrix"], 1.0 * (PROGRAM["rhs"] > PROGRAM["rhs"].mean())
RUNS = {
    "dense": (constrained(**PROGRAM, blocks=4), "primal_dual", "uniform", 700),
    "sparse": (constrained(**SPARSE, blocks=6), "primal_dual", "nice", 500),
    "halpern": (constrained(**SPARSE, blocks=6), "primal_dual", "full", 300),
    "inequalities": (constrained(**RANGES), "primal_dual", "full", 300),
    "importance": (constrained(**PROGRAM, blocks=[2, 8, 10]), "primal_dual", "importance", 500),
    "accelerated": (
        constrained(**PROGRAM, curvature=0.1, blocks=3),
        "primal_dual_accelerated",
        "independent",
        500,
    ),
    "matrix": (
        LinearlyConstrained(PROGRAM["matrix"], PROGRAM["rhs"], curvature=1.0, blocks=3),
        PrimalDual(metric="matrix"),
        "uniform",
        260,
    ),
    "groups": (model_fitting(DATA, "logistic", GroupL2([10, 10], 0.1), 2), None, "uniform", 260),
    "grid": (grid(), "ppdlmp", None, 40),
}
LINEAR = [name for name in RUNS if name != "grid"]


def run(name, share=1.0, **options):
    problem, method, sampling, count = RUNS[name]
    budget = {"tol": 0, "max_iterations": int(share * count)}
    return solve(problem, method, sampling=sampling, **budget, **options)


def assert_same(result, expected):
    for key, values in expected.solution.items():
        np.testing.assert_allclose(result.solution[key], values, rtol=1e-10, atol=1e-10)
    assert result.residual == pytest.approx(expected.residual, abs=1e-9)


@pytest.mark.parametrize("name", RUNS)
def test_shards_and_records_change_nothing(name):
    expected = run(name)
    assert_same(run(name, engine=Engine("local", workers=2)), expected)
    assert_same(run(name, engine=Engine("local", workers=3), record_every=17), expected)


@pytest.mark.parametrize("name", RUNS)
def test_a_resumed_run_equals_an_undisturbed_one(name, tmp_path):
    run(name, share=0.53, checkpoint=tmp_path)
    resumed = run(name, checkpoint=tmp_path, resume=True, engine=Engine("local", workers=3))
    assert_same(resumed, run(name))


@pytest.mark.parametrize("name", LINEAR)
def test_the_array_path_keeps_to_its_device(name):
    assert_same(run(name, 0.5, engine=Engine("local", device=StrictDevice())), run(name, 0.5))


@needs_gpu
@pytest.mark.parametrize("name", LINEAR)
def test_a_gpu_equals_the_host(name):
    assert_same(run(name, engine=Engine("local", device="cuda")), run(name))


def test_a_grid_is_refused_on_a_device():
    with pytest.raises(InputError, match=r"engine\.device=cpu"):
        run("grid", engine=Engine("local", device=StrictDevice()))


def test_a_warm_start_keeps_its_residual():
    problem = constrained(**in_other_units(PROGRAM))
    first = solve(problem, tol=1e-4)
    second = solve(problem, start=first)
    assert second.history["residual"][0] == pytest.approx(first.residual, rel=1e-6)
    assert second.converged
    assert solve(problem, start=second).iterations == 0


@pytest.mark.parametrize("layout", [np.array, scipy.sparse.csr_array, scipy.sparse.csc_array])
def test_read_only_inputs_are_accepted(layout):
    program = {key: np.array(PROGRAM[key]) for key in ("rhs", "cost")}
    matrix, start = layout(PROGRAM["matrix"]), np.full(20, 0.5)
    stored = [matrix] if layout is np.array else [matrix.data, matrix.indices, matrix.indptr]
    for array in (*program.values(), *stored, start):
        array.flags.writeable = False
    assert solve(constrained(matrix, **program, lower=0, upper=1), start=start).converged


def wide_program():
    """Its full rounds are wide enough for threads."""
    return constrained(**standard_form(2000, 6000, density=0.02))


@pytest.mark.parametrize(
    "sampling", ["full", Independent(np.linspace(0.8, 1, 20))], ids=["even", "uneven"]
)
def test_wide_rounds_equal_the_array_path_on_any_threads(sampling, monkeypatch):
    problem, options = wide_program(), {"sampling": sampling, "tol": 0, "max_passes": 90}
    one, two = (solve(problem, engine=Engine("local", threads=n), **options) for n in (1, 2))
    for key, values in one.solution.items():
        np.testing.assert_array_equal(two.solution[key], values)
    for module in (steppers, halpern.shard):
        monkeypatch.setattr(module, "suits_compiled_code", lambda part, blocks: False)
    assert_same(one, solve(problem, **options))


def test_full_rounds_are_chosen_for_workers_and_for_halperns_scheme():
    wide, method = wide_program(), PrimalDual()
    assert isinstance(method.arrange(wide, 1, 1).sampling, Full)
    assert PrimalDual(restart=False).arrange(wide, 1, 2) == Arrangement()
    assert method.arrange(RUNS["groups"][0], 1, 2) == Arrangement()
    many = method.arrange(wide, 8, 1)
    assert isinstance(many.sampling, Full)
    assert wide.with_blocks(many.blocks).blocks == 64
    assert RUNS["sparse"][0].with_blocks(many.blocks).blocks == 6


@pytest.mark.parametrize(
    "change", [{}, {"upper": 0.01}, {"cost": -1.0}], ids=["solved", "infeasible", "unbounded"]
)
def test_shards_that_touch_few_rows_hold_only_those(change):
    parts = [standard_form(4, 10, seed=seed) for seed in range(3)]
    matrix = scipy.sparse.block_diag([part["matrix"] for part in parts], format="lil")
    matrix[4, 0] = matrix[8, 10] = 1.0
    cost = np.concatenate([part["cost"] for part in parts]) + 3
    program = {"matrix": matrix.tocsr(), "rhs": matrix @ np.ones(30), "cost": cost, "lower": 0}
    problem = constrained(**program | change, blocks=3)
    assert problem.program.part(problem.partition[0])[0].rows.tolist() == [0, 1, 2, 3, 4]
    whole, shared = (solve(problem, engine=Engine("local", workers=n), tol=1e-6) for n in (1, 3))
    assert (shared.status, shared.iterations) == (whole.status, whole.iterations)
    assert not shared.status.startswith("max_")
    np.testing.assert_allclose(shared.x, whole.x, rtol=1e-6, atol=1e-6)


def test_shares_follow_the_nonzeros():
    matrix = scipy.sparse.hstack([np.ones((100, 10)), scipy.sparse.eye_array(100, 190)])
    assert constrained(matrix, np.ones(100)).shares(2) == [range(1), range(1, 20)]

"""The iterates do not depend on where a run takes place, or on where it is paused."""

import numpy as np
import pytest
import scipy.sparse

from rayrbc import Engine, InputError, solve
from rayrbc.linalg.products import Products
from rayrbc.methods import PDHG, PrimalDual
from rayrbc.problems import LinearlyConstrained, constrained, grid, model_fitting
from rayrbc.protocol import Arrangement
from rayrbc.prox import GroupL2
from rayrbc.samplings import Full, Independent
from tests.primal_dual.programs import boxed, in_other_units, standard_form
from tests.support import StrictDevice, needs_gpu, through_the_driver

PROGRAM = boxed(8, 20)
SPARSE = standard_form(10, 24, density=0.3)
RANGES = PROGRAM | {"rhs": None, "row_lower": PROGRAM["rhs"] - 0.1, "row_upper": PROGRAM["rhs"]}
DATA = PROGRAM["matrix"], 1.0 * (PROGRAM["rhs"] > PROGRAM["rhs"].mean())
RUNS = {
    "dense": (constrained(**PROGRAM, blocks=4), "primal_dual", "uniform", 700),
    "sparse": (constrained(**SPARSE, blocks=6), "primal_dual", "nice", 500),
    "full": (constrained(**SPARSE, blocks=6), "primal_dual", "full", 300),
    "pdhg": (constrained(**SPARSE, blocks=6), "pdhg", None, 300),
    "inequalities": (constrained(**RANGES), "pdhg", None, 300),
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


@pytest.mark.parametrize("device", ["cpu", StrictDevice()], ids=["host", "device"])
@pytest.mark.parametrize("name", ["sparse", "inequalities", "groups"])
def test_workers_that_sum_among_themselves_or_through_the_driver_change_nothing(name, device):
    expected, engine = run(name, 0.3), Engine("simulated", 3, device=device)
    assert_same(run(name, 0.3, engine=engine), expected)
    with through_the_driver():
        assert_same(run(name, 0.3, engine=engine), expected)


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
    ("method", "sampling"),
    [("pdhg", None), ("primal_dual", "full"), (None, Independent(np.linspace(0.8, 1, 20)))],
    ids=["pdhg", "even", "uneven"],
)
def test_wide_rounds_equal_the_array_path_on_any_threads(method, sampling, monkeypatch):
    problem = wide_program()
    options = {"method": method, "sampling": sampling, "tol": 0, "max_passes": 90}
    one, two = (solve(problem, engine=Engine("local", threads=n), **options) for n in (1, 2))
    for key, values in one.solution.items():
        np.testing.assert_array_equal(two.solution[key], values)
    monkeypatch.setattr(Products, "suits_compiled_code", lambda *_: False)
    assert_same(one, solve(problem, **options))


def test_pdhg_is_the_default_where_it_applies_and_a_name_is_what_runs():
    plain, groups = RUNS["sparse"][0], RUNS["groups"][0]
    runs = (None, None), (None, "full"), (None, "nice"), ("primal_dual", "full")
    found = [solve(plain, m, sampling=s, max_passes=1).algorithm for m, s in runs]
    assert found == ["pdhg_ipm", "pdhg", "primal_dual", "primal_dual"]
    for sampling in (None, "full"):
        assert solve(groups, sampling=sampling, max_passes=1).algorithm == "primal_dual"
    with pytest.raises(InputError, match=r"pdhg needs linear.*Use primal_dual"):
        solve(groups, "pdhg")


@pytest.mark.parametrize("method", [PrimalDual(), PDHG()])
def test_several_workers_get_full_rounds_of_enough_blocks(method):
    wide = wide_program()
    assert method.arrange(wide, 1, 2) == Arrangement()
    many = method.arrange(wide, 8, 1)
    assert isinstance(many.sampling, Full)
    assert wide.with_blocks(many.blocks).blocks == 64
    assert RUNS["sparse"][0].with_blocks(many.blocks).blocks == 6


def test_pdhg_takes_no_more_workers_than_pay_and_says_so(monkeypatch):
    def run(workers):
        result = solve(RUNS["sparse"][0], engine=Engine("simulated", workers), max_passes=1)
        return result.engine, any("only 4 of the workers" in note for note in result.notes)

    monkeypatch.setattr("rayrbc.methods.pdhg.ALWAYS_TAKEN", 4)
    assert run(6) == ("simulated, 4 workers", True)
    assert run(3) == ("simulated, 3 workers", False)
    large = constrained(scipy.sparse.eye_array(400_000), np.ones(400_000), blocks=100)
    assert PDHG().most_workers(large, "sync") == 16


@pytest.mark.parametrize(
    "change", [{}, {"upper": 0.01}, {"cost": -1.0}], ids=["solved", "infeasible", "unbounded"]
)
def test_shards_that_touch_few_rows_exchange_only_those(change, monkeypatch, tmp_path):
    parts = [standard_form(4, 10, seed=seed) for seed in range(3)]
    matrix = scipy.sparse.block_diag([part["matrix"] for part in parts], format="lil")
    matrix[4, 0] = matrix[8, 10] = 1.0
    cost = np.concatenate([part["cost"] for part in parts]) + 3
    program = {"matrix": matrix.tocsr(), "rhs": matrix @ np.ones(30), "cost": cost, "lower": 0}
    problem = constrained(**program | change, blocks=3)
    whole, engine = solve(problem, tol=1e-6), Engine("simulated", 3)
    monkeypatch.setattr("rayrbc.forms.constrained.pdhg_layout.MESSAGE", 0)
    solve(
        problem, engine=Engine("local", 3, device=StrictDevice()), max_passes=9, checkpoint=tmp_path
    )
    shared = solve(problem, engine=engine, tol=1e-6, checkpoint=tmp_path, resume=True)
    assert (shared.status, shared.iterations) == (whole.status, whole.iterations)
    assert not shared.status.startswith("max_")
    np.testing.assert_allclose(shared.x, whole.x, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("device", ["cpu", StrictDevice()], ids=["host", "device"])
def test_workers_without_a_row_or_with_only_a_slack(device):
    problem = constrained([[1.0, 2.0]], cost=-1.0, lower=0, row_upper=4.0)
    twice = constrained([[1.0, 2.0]] * 2, cost=-1.0, lower=0, row_upper=[4.0, 5.0])
    for one in (problem, twice):
        result = solve(one, engine=Engine("simulated", 4, device=device))
        np.testing.assert_allclose(result.x, [4, 0], atol=1e-7)


def test_a_chain_of_rows_sends_little_between_reviews():
    chain = scipy.sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(30_000, 30_001))
    problem = constrained(chain, row_lower=1.0, row_upper=1.0, cost=-1.0, upper=3.0)
    short, long = (
        solve(problem, engine=Engine("simulated", 4), tol=0, max_passes=count) for count in (9, 19)
    )
    sent = [run.usage["bytes_per_round"] * run.iterations for run in (short, long)]
    assert (sent[1] - sent[0]) / 10 < 8 * 30_000 / 10
    assert_same(long, solve(problem, tol=0, max_passes=19))


def test_shares_follow_the_nonzeros():
    matrix = scipy.sparse.hstack([np.ones((100, 10)), scipy.sparse.eye_array(100, 190)])
    assert constrained(matrix, np.ones(100)).shares(2) == [range(1), range(1, 20)]

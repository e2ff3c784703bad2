"""`pdhg` uses a Hessian through its products, anywhere. Block methods get its factor."""

import numpy as np
import osqp
import pytest
import scipy.io
import scipy.sparse

from rayrbc import Engine, InputError, solve
from rayrbc.checks import check_solution
from rayrbc.forms.constrained import convexity
from rayrbc.forms.constrained.ranged import Ranged
from rayrbc.linalg import products, square_root
from rayrbc.problems import constrained, linear_constraints, program
from tests.primal_dual.program_files import quadratic_program, write_program
from tests.promises.cases import STORED
from tests.promises.test_checkpoints import resuming
from tests.support import StrictDevice, data_file, through_the_driver


def drawn(width=40, rank=25, terms=4):
    """The arguments of `constrained`. The last variables are on their own."""
    rng = np.random.default_rng(0)
    root = scipy.sparse.random_array((rank, width - 5), density=terms / width, rng=rng).tocsr()
    root.resize((rank, width))
    matrix = scipy.sparse.random_array((width // 4, width), density=6 / width, rng=rng)
    reached = matrix @ rng.random(width)
    return {
        "matrix": matrix,
        "row_lower": reached - np.arange(len(reached)) % 2,
        "row_upper": reached,
        "cost": rng.normal(size=width),
        "curvature": 0.5 * (np.arange(width) % 7 == 3),
        "lower": -1.0,
        "upper": 2.0,
        "hessian": root.T @ root,
    }


def by_osqp(given):
    ones, peer = np.ones(len(given["cost"])), osqp.OSQP()
    peer.setup(
        scipy.sparse.csc_matrix(given["hessian"] + np.diag(given["curvature"])),
        given["cost"],
        scipy.sparse.csc_matrix(scipy.sparse.vstack([given["matrix"], np.diag(ones)])),
        np.r_[given["row_lower"], given["lower"] * ones],
        np.r_[given["row_upper"], given["upper"] * ones],
        eps_abs=1e-10,
        eps_rel=1e-10,
        max_iter=100_000,
        verbose=False,
    )
    return peer.solve(raise_error=True).info.obj_val


GIVEN = drawn()
PROBLEM = constrained(**GIVEN)


def rounds(count=200, **options):
    return solve(PROBLEM, "pdhg", tol=0, max_iterations=count, **options)


def assert_same(result, expected):
    for name in "xy":
        np.testing.assert_allclose(result.solution[name], expected.solution[name], atol=1e-9)
    assert result.objective == pytest.approx(expected.objective, abs=1e-9)


@pytest.fixture
def no_factors(monkeypatch):
    monkeypatch.setattr(square_root, "splu", lambda *_, **__: pytest.fail("It was factorised."))


@pytest.mark.parametrize("method", [None, "pdhg", "primal_dual"])
def test_every_method_agrees_with_osqp(method):
    result = solve(PROBLEM, method)
    assert (result.status, result.objective) == ("converged", pytest.approx(by_osqp(GIVEN), 1e-7))
    assert (len(result.solution["lifted"]) > 45) == (method == "primal_dual")
    assert check_solution(PROBLEM, result)
    for other in "pdhg", "primal_dual":
        assert solve(PROBLEM, other, start=result, tol=1e-6, max_passes=40).converged


def test_equations_that_conflict_are_met_in_least_squares():
    problem = constrained([[1, 1], [1, 1]], rhs=[2, 4], hessian=[[2, 1], [1, 3]])
    for method in "pdhg", "primal_dual":
        result = solve(problem, method)
        assert (result.status, result.summary["consistent"]) == ("converged", False)
        np.testing.assert_allclose(result.x, [2, 1], rtol=1e-6)


def test_a_hessian_whose_factor_would_fill_in_is_never_factorised(no_factors):
    given = drawn(width=3000, rank=1000, terms=12)
    result = solve(problem := constrained(**given), "pdhg", tol=1e-6)
    assert (result.status, result.notes) == ("converged", [])
    assert len(result.solution["lifted"]) == 3000 + len(problem.ranged)


@pytest.mark.parametrize("dip", [1e-2, 1e-5])
def test_products_find_a_negative_curvature(dip, no_factors):
    given = drawn(width=3000, rank=1000, terms=12)
    given["hessian"] -= scipy.sparse.diags_array(dip * given["hessian"].diagonal())
    with pytest.raises(InputError, match="must be convex, and is not, since its Hessian is indef"):
        constrained(**given)


@pytest.mark.parametrize("bound", [1.0, np.inf])
def test_a_hessian_that_is_not_proved_convex_gives_no_verdict(bound, monkeypatch, no_factors):
    """The start is a saddle point, which no round leaves."""
    monkeypatch.setattr(convexity, "MOST_WORK", 0)
    hessian = np.eye(30) - 0.51 * (np.eye(30, k=1) + np.eye(30, k=-1))
    limits = {"row_upper": 1.0, "lower": -bound, "upper": bound}
    result = solve(constrained(np.ones((1, 30)), **limits, hessian=hessian), max_passes=200)
    assert not result.converged
    assert convexity.UNSETTLED in result.notes


def test_the_rounds_do_not_depend_on_the_units():
    units = np.exp2(np.random.default_rng(1).integers(-10, 10, 40))
    scales = scipy.sparse.diags_array(units)
    changed = {
        "matrix": GIVEN["matrix"] @ scales,
        "hessian": scales @ GIVEN["hessian"] @ scales,
        "cost": GIVEN["cost"] * units,
        "curvature": GIVEN["curvature"] * units**2,
        "lower": GIVEN["lower"] / units,
        "upper": GIVEN["upper"] / units,
    }
    result, usual = solve(constrained(**GIVEN | changed), "pdhg"), solve(PROBLEM, "pdhg")
    assert result.converged
    assert result.passes <= 1.3 * usual.passes


def test_the_rounds_grow_as_the_root_of_the_condition_number():
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(30, 30)))[0]
    hessian = basis * np.logspace(0, -6, 30) @ basis.T
    problem = constrained(np.ones((1, 30)), [30], cost=-hessian.sum(axis=1), hessian=hessian)
    result = solve(problem, "pdhg", max_passes=20_000)
    assert result.converged
    np.testing.assert_allclose(result.x, 1, atol=1e-2)


@pytest.mark.parametrize("device", ["cpu", StrictDevice()], ids=["host", "device"])
def test_workers_and_devices_change_nothing(device):
    expected, engine = rounds(), Engine("simulated", 3, device=device)
    assert_same(rounds(engine=Engine("local", device=device), record_every=17), expected)
    assert_same(rounds(engine=engine), expected)
    with through_the_driver():
        assert_same(rounds(engine=engine), expected)


def test_workers_on_ray_change_nothing():
    assert_same(rounds(60, engine=Engine("ray", 2)), rounds(60))


def test_a_matrix_that_the_workers_read_takes_a_hessian(tmp_path, monkeypatch):
    scipy.io.mmwrite(matrix := tmp_path / "A.mtx", GIVEN["matrix"])
    scipy.sparse.save_npz(hessian := tmp_path / "Q.npz", GIVEN["hessian"])
    monkeypatch.setattr(linear_constraints, "is_large", lambda _: True)
    problem = constrained(**GIVEN | {"matrix": matrix, "hessian": hessian})
    result = solve(problem, "pdhg", engine=Engine("simulated", 2))
    assert problem.file
    assert (result.status, result.objective) == ("converged", pytest.approx(by_osqp(GIVEN), 1e-7))


@pytest.mark.parametrize("method", [None, "pdhg", "primal_dual"])
def test_a_hessian_goes_with_cones(method):
    """Over the unit disc, the least point is where `(Q + λI)x = -c`."""
    hessian, x, free = np.array([[2.0, 1], [1, 3]]), np.array([0.6, 0.8]), np.full(2, np.inf)
    limits, costs = (np.full(3, -np.inf), np.eye(3)[0]), (-hessian @ x - 2 * x, np.zeros(2))
    problem = Ranged(-np.eye(3, 2, -1), limits, (-free, free), costs, cones=[3])
    result = solve(problem.take_hessian(hessian), method)
    assert result.converged
    np.testing.assert_allclose(result.x, x, atol=1e-4)


def test_threads_change_nothing(monkeypatch):
    expected = rounds(30)
    monkeypatch.setattr(products, "groups_for", lambda *_: 2)
    assert_same(rounds(30, engine=Engine("local", threads=2)), expected)


def test_a_resumed_run_equals_an_undisturbed_one(tmp_path):
    rounds(107, checkpoint=tmp_path)
    resumed = {"checkpoint": tmp_path, "resume": True}
    with pytest.raises(InputError, match="hessian"):
        solve(constrained(**GIVEN | {"hessian": 2 * GIVEN["hessian"]}), "pdhg", **resumed)
    assert_same(rounds(engine=Engine("local", workers=3), **resumed), rounds())


@pytest.mark.parametrize(
    ("sampling", "x"),
    [
        ("full", [0.31573203, 0.94152017, 0.18322054, 0.55691238]),
        ("uniform", [0, 1.35824004, 0, 0.52396849]),
    ],
)
def test_a_checkpoint_of_the_second_release_resumes(sampling, x, tmp_path):
    folder = STORED / "second-release" / "coupled"
    problem, stored = program(folder / "model.lp"), resuming(folder / f"{sampling}.npz", tmp_path)
    at_first = solve(problem, sampling=sampling, max_iterations=30, **stored)
    np.testing.assert_allclose(at_first.x, x, atol=1e-8)
    result = solve(problem, sampling=sampling, **stored)
    assert result.converged
    np.testing.assert_allclose(result.x, solve(problem).x, atol=1e-6)


@pytest.mark.parametrize("engine", [Engine("local"), Engine("simulated", 2)])
def test_programs_without_a_solution_get_their_certificates(engine):
    free = GIVEN | {"lower": None, "upper": None, "curvature": GIVEN["hessian"].diagonal() == 0}
    falling = free | {"hessian": drawn(rank=10)["hessian"]}
    too_narrow = GIVEN | {"lower": -1e-3, "upper": 1e-3}
    for given, status in (falling, "unbounded"), (too_narrow, "infeasible"):
        result = solve(problem := constrained(**given), "pdhg", engine=engine, max_passes=20_000)
        assert result.status == check_solution(problem, result).proves == status


@pytest.mark.parametrize(
    ("hessian", "message"),
    [
        ([[2, 1], [0, 2]], "symmetric, but has 1 in row 1 and column 2, and 0 .* both triangles"),
        ([[1, 2], [2, 1]], "convex, and is not, since its Hessian is indefinite"),
        ([[1, 1.000001], [1.000001, 1]], "indefinite"),
        ([[1, 1e-3], [1e-3, 0]], "terms in variable 2"),
        ([[1, 0], [0, -1e-9]], "terms in variable 2"),
        ([[1, 0], [0, np.nan]], "hessian"),
        (np.eye(3), "3 × 3, but there are 2 variables"),
    ],
)
def test_a_bad_hessian_is_refused(hessian, message):
    with pytest.raises(InputError, match=message):
        constrained([[1, 1]], [1], hessian=hessian)


@pytest.mark.parametrize("entries", [(4e-16, 0), (0, -4e-16), (4e-16, 1)])
def test_a_rounding_error_in_place_of_a_zero_is_tolerated(entries, tmp_path):
    file = tmp_path / "model.qps"
    file.write_text(
        "NAME\nROWS\n N cost\n E sum\nCOLUMNS\n a sum 1\n b sum 1 cost 2\nRHS\n R sum 1\n"
        "QUADOBJ\n a a 1\n a b {}\n b b {}\nENDATA\n".format(*entries)
    )
    result = solve(program(file))
    assert (result.status, result.objective) == ("converged", pytest.approx(0.5))


@pytest.mark.parametrize("method", [None, "pdhg"])
@pytest.mark.parametrize("assets", [8, 60])
def test_a_singular_covariance_printed_with_six_digits_is_solved(assets, method):
    rng = np.random.default_rng(0)
    factors, returns = 0.1 * rng.normal(size=(assets, 3)), 0.02 * rng.random(assets)
    exact = factors @ factors.T
    printed = np.vectorize(lambda entry: float(f"{entry:g}"))(exact)
    given = {"matrix": np.ones((1, assets)), "row_lower": [1], "row_upper": [1], "cost": -returns}
    given |= {"curvature": 0 * returns, "lower": 0, "upper": 1}
    result = solve(constrained(**given, hessian=printed), method)
    assert result.converged
    assert result.objective == pytest.approx(by_osqp(given | {"hessian": exact}), rel=1e-5)
    assert "falls short of convex" in result.notes[0]


def test_laser_is_solved_with_its_tiny_entries():
    data = scipy.io.loadmat(data_file("programs/LASER.mat"))
    cost, least, most = (data[key].ravel() * 1.0 for key in "qlu")
    rows = len(least) - len(cost)
    limits, bounds = (least[:rows], most[:rows]), (least[rows:], most[rows:])
    result = solve(quadratic_program(data["P"], cost, data["A"][:rows], limits, bounds), "pdhg")
    assert (result.status, result.objective) == ("converged", pytest.approx(2.4096014e6))


def test_variables_that_appear_only_in_the_hessian_get_no_note(tmp_path):
    hessian = scipy.sparse.csc_array([[2.0, 0, 0, 0], [0, 2, 1, 0], [0, 1, 2, 0], [0, 0, 0, 2]])
    rows, bounds = (np.eye(1, 4), ([1], [1])), (np.full(4, -2.0), np.full(4, 2.0))
    result = solve(program(write_program(tmp_path / "m.mps", *rows, bounds, np.zeros(4), hessian)))
    assert (result.status, result.notes) == ("converged", [])

"""The solver class for CVXPY, on that library's own tests and on models beside Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as standard

from rayrbc import InputError
from rayrbc.cvxpy import RayRBC
from tests.primal_dual.cvxpy_models import MODELS

KINDS = standard.StandardTestLPs, standard.StandardTestQPs, standard.StandardTestSOCPs
STANDARD = {name: getattr(kind, name) for kind in KINDS for name in vars(kind) if "test_" in name}
del STANDARD["test_lp_7"]  # which is for a solver in multiple precision, and imports it
for name in ("test_lp_ineq_constraints", "test_lp_eq_constraints", "test_soc"):
    STANDARD[name] = getattr(standard.StandardTestInfeasibleProblems, name)


@pytest.mark.parametrize("name", STANDARD)
def test_a_standard_test_passes(name):
    if name.startswith("test_mi_"):
        with pytest.raises(cp.SolverError, match="RAYRBC"):
            STANDARD[name](RayRBC())
    else:
        STANDARD[name](RayRBC())


@pytest.mark.parametrize("name", MODELS)
def test_a_model_has_clarabels_optimum(name):
    model = MODELS[name](np.random.default_rng(0), 8)
    found = model.solve(solver=RayRBC())
    assert model.status == cp.OPTIMAL
    assert found == pytest.approx(model.solution.opt_val, rel=1e-6, abs=1e-9)
    assert all(np.max(limit.violation()) < 1e-5 for limit in model.constraints)
    assert found == pytest.approx(model.solve(solver=cp.CLARABEL), rel=1e-6, abs=2e-8)


def test_a_coupled_objective_is_judged_rightly_beside_a_cone():
    for seed in range(12):
        rng, x = np.random.default_rng(seed), cp.Variable(2)
        rows, root = rng.normal(size=(3, 2)), rng.normal(size=(1, 2))
        objective = cp.quad_form(x, cp.psd_wrap(root.T @ root)) + 0.01 * rng.normal(size=2) @ x
        centre = rng.normal(size=3)
        limit = cp.norm(rows @ x - centre) <= 0.999 * np.linalg.norm(centre)
        model = cp.Problem(cp.Minimize(objective), [limit])
        found = model.solve(solver=RayRBC())
        assert found == pytest.approx(model.solve(solver=cp.CLARABEL), abs=1e-7)


def test_the_duals_are_clarabels_and_bounds_hold_exactly():
    x, coupling = cp.Variable(4), np.eye(4) + 0.3
    limits = [x[0] >= 0, -2 * x[0] <= 1, 3 * x[1] <= 1, cp.sum(x) == 1, cp.SOC(1, x[1:])]
    model = cp.Problem(cp.Maximize([-9, 5, 3, -1] @ x - cp.quad_form(x, coupling) / 4), limits)
    duals = []
    for solver in (cp.CLARABEL, RayRBC()):
        model.solve(solver=solver)
        duals.append(np.concatenate([np.ravel(d.value) for c in limits for d in c.dual_variables]))
    np.testing.assert_allclose(*duals, atol=2e-4)
    assert x.value[0] >= 0
    assert 3 * x.value[1] <= 1
    assert np.count_nonzero(duals[1] > 0.1) >= 4


@pytest.mark.parametrize("cap", [1e-9, 1.0, 1e6])
def test_a_cap_on_squares_may_be_far_from_1(cap):
    x, gains, root = cp.Variable(2), np.array([3.0, -4.0]), cap**0.5
    for limit, gain, slopes in (
        (cp.sum_squares(x) <= cap, 5 * root, 2.5 / root),
        (cp.square(x) <= cap, 7 * root, abs(gains) / 2 / root),
    ):
        assert cp.Problem(cp.Maximize(gains @ x), [limit]).solve(RayRBC()) == pytest.approx(gain)
        assert limit.dual_value == pytest.approx(slopes)
        loose = cp.Problem(cp.Minimize(cp.norm1(x - root / 1000)), [limit])
        assert (loose.solve(RayRBC()), loose.status) == (pytest.approx(0, abs=1e-8), cp.OPTIMAL)


def test_a_cap_on_squares_gives_a_certificate_and_is_left_alone_where_it_has_a_cost():
    x, t = cp.Variable(2), cp.Variable()
    cone, cap = cp.SOC(1 + t, cp.hstack([1 - t, 2 * x])), t <= 100
    assert cp.Problem(cp.Minimize(t - x[0]), [cone, cap]).solve(RayRBC()) == pytest.approx(-0.25)
    far = x[0] + x[1] >= 15
    assert cp.Problem(cp.Minimize(0), [cone, cap, far]).solve(RayRBC()) == np.inf
    head, tail = map(np.ravel, cone.dual_value)
    assert np.linalg.norm(tail) <= head * (1 + 1e-9)
    assert cap.dual_value == pytest.approx(head - tail[0])
    assert 2 * tail[1:] == pytest.approx(-far.dual_value)
    assert head + tail[0] + 100 * cap.dual_value < 15 * far.dual_value


def test_bounds_that_cross_are_proved_infeasible():
    x = cp.Variable()
    model = cp.Problem(cp.Minimize(x), [x >= 2, 2 * x <= 1])
    assert model.solve(solver=RayRBC()) == np.inf
    above, below = (limit.dual_value for limit in model.constraints)
    assert above == pytest.approx(2 * below)
    assert above > 0


def test_models_without_end_are_unbounded():
    x = cp.Variable(3)
    for model in (
        cp.Problem(cp.Maximize(cp.sum(x))),
        cp.Problem(cp.Maximize(2 * x[0] - cp.norm(x)), [x[1] == 1]),
        cp.Problem(cp.Maximize(x[0] - cp.square(x[0] - x[1])), [cp.norm(x[1:]) <= 2 * x[0]]),
    ):
        assert (model.solve(solver=RayRBC()), model.status) == (np.inf, cp.UNBOUNDED)


def test_other_cones_are_refused():
    x = cp.Variable((2, 2))
    for objective in (cp.sum(cp.exp(x)), cp.normNuc(x)):
        with pytest.raises(cp.SolverError, match="RAYRBC"):
            cp.Problem(cp.Minimize(objective)).solve(solver=RayRBC())


def test_an_infinite_limit_is_none_but_is_refused_within_a_cone():
    x = cp.Variable(2)
    objective = cp.Minimize(cp.norm(x - 1))
    assert cp.Problem(objective, [x <= np.inf]).solve(solver=RayRBC()) < 1e-7
    with pytest.raises(InputError, match="not finite"):
        cp.Problem(objective, [cp.SOC(np.inf, x)]).solve(solver=RayRBC())


def test_a_new_value_of_a_parameter_starts_from_the_last_answer():
    rng, x, weight = np.random.default_rng(0), cp.Variable(20), cp.Parameter(nonneg=True, value=1)
    misfit = cp.norm(rng.normal(size=(30, 20)) @ x - rng.normal(size=30))
    model, found = cp.Problem(cp.Minimize(misfit + weight * cp.norm1(x))), []
    model.solve(solver=RayRBC())
    weight.value = 1.00001
    for warm_start in (True, False):
        value = model.solve(solver=RayRBC(), warm_start=warm_start, algorithm="pdhg")
        found.append((value, model.solver_stats.num_iters))
    assert found[0][0] == pytest.approx(found[1][0])
    assert found[0][1] < found[1][1]


def test_options_reach_the_run(capsys):
    model = MODELS["square_root_lasso"](np.random.default_rng(0), 8)
    with pytest.warns(UserWarning, match="inaccurate"):
        model.solve(solver=RayRBC(), algorithm="primal_dual", max_passes=3, verbose=True)
    result = model.solver_stats.extra_stats
    assert (model.status, result.algorithm) == (cp.USER_LIMIT, "primal_dual")
    assert "max_passes after 3 passes" in capsys.readouterr().out
    with pytest.raises(InputError, match=r"no option 'max_iters'.*max_iterations"):
        model.solve(solver=RayRBC(), max_iters=3)

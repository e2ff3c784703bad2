"""On a GPU, a regression keeps there all that is as long as its data is tall."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import rayrbc
from rayrbc import Engine, problems
from rayrbc.checks import check_solution
from rayrbc.core.cuda import CudaDevice
from rayrbc.linalg.columns import Stored
from rayrbc.linalg.own_rows import SingleRows
from rayrbc.linalg.resident import resident
from tests.bregman import disguises
from tests.bregman.models import MAKERS, Model
from tests.bregman.test_newton import SETTINGS
from tests.gpu.agreement import CUDA
from tests.gpu.metering import metered, traffic
from tests.readers.test_parts import folder_of
from tests.support import through_the_driver

RNG = np.random.default_rng(0)
FEATURES = RNG.standard_normal((5000, 12)) + 1e3 * (np.arange(12) == 3)
SCORES = FEATURES[:, :3] + RNG.gumbel(size=(5000, 3))
FEW = sp.random_array((5000, 40), density=0.2, rng=RNG, format="csr")
TALL = {
    "lasso": (problems.lasso, FEATURES, SCORES[:, 0]),
    "logistic": (problems.logistic, FEATURES, SCORES[:, 0] > 1),
    "sparse": (problems.logistic, FEW, FEW @ RNG.normal(size=40) > RNG.logistic(size=5000)),
    "classes": (problems.logistic, FEATURES, SCORES.argmax(axis=1)),
    "sure classes": (problems.logistic, FEATURES, (SCORES + 4 * FEATURES[:, :3]).argmax(axis=1)),
    "counts": (problems.poisson_regression, FEATURES, RNG.poisson(np.exp(FEATURES[:, 0] / 3))),
}


@pytest.fixture
def copied(meter, monkeypatch):
    """The sizes of all that comes to the host."""
    import cupy

    sizes, get = [], cupy.ndarray.get
    monkeypatch.setattr(cupy.ndarray, "get", lambda self: (sizes.append(self.size), get(self))[1])
    return sizes


@pytest.mark.parametrize("name", TALL)
def test_a_step_waits_three_times_and_no_tall_vector_is_fetched(name, meter, copied):
    make, *samples = TALL[name]
    problem = make(tuple(samples), l1=1e-3, intercept=True)
    result, in_rounds, in_reviews, *_ = traffic(meter, problem)
    assert result.algorithm == "newton"
    assert check_solution(problem, result)
    assert in_rounds["syncs"] + in_reviews["syncs"] <= 3 * result.iterations
    assert in_rounds["products_in_csc"] == 0
    assert max(copied) < 2000


def test_conjugate_gradients_seldom_wait_and_copy_only_at_their_ends(meter, copied, monkeypatch):
    features = sp.random_array((3000, 2000), density=0.01, rng=0, format="csr")
    problem = problems.logistic((features, SCORES[:3000, 0] > 0), l2=1e-6, intercept=True)
    steps, kind = [], rayrbc.solvers.conjugate_gradients.ConjugateGradients
    monkeypatch.setattr(kind, "step", lambda self, step=kind.step: steps.append(0) or step(self))
    result, in_rounds, *_ = traffic(meter, problem)
    assert len(steps) > 20 * result.iterations
    assert in_rounds["syncs"] <= len(steps) / 5 + 4 * result.iterations
    assert in_rounds["vectors"] <= 10 * result.iterations
    assert max(copied) < 3000
    assert check_solution(problem, result)


@pytest.mark.parametrize("kind", MAKERS)
@pytest.mark.parametrize("name", SETTINGS)
@pytest.mark.parametrize("layout", [np.array, sp.csr_array])
def test_two_gpus_take_the_hosts_steps(kind, name, layout, meter):
    model = Model(kind, SETTINGS[name], shape=(600, 12))
    problem, engine = model.problem(layout), Engine("simulated", 2, device="cuda")
    with through_the_driver() if name == "ridge" else nullcontext():
        found = rayrbc.solve(problem, engine=engine)
    alone = rayrbc.solve(problem, "newton")
    assert found.converged
    assert model.objective(found.x) == pytest.approx(model.objective(alone.x), 1e-6)
    if name != "ridge":  # where the costs of the device decide how a step is found
        assert_allclose(found.history["objective"][:3], alone.history["objective"][:3], 1e-7)


@pytest.mark.parametrize("kind", MAKERS)
@pytest.mark.parametrize("settings", [{}, {"l2": 0.01}, {"l1": 0.0, "l2": 0.01}])
def test_wide_data(kind, settings, meter):
    model = Model(kind, settings, shape=(30, 240), decades=0.5)
    found, alone = (rayrbc.solve(model.problem(), "newton", engine=one) for one in (CUDA, "local"))
    assert found.converged
    assert model.objective(found.x) == pytest.approx(model.objective(alone.x), 1e-6)


@pytest.mark.parametrize("seed", range(40))
def test_no_disguise_gets_a_false_verdict(seed, meter):
    case = disguises.disguised(seed, harsh=seed % 2)
    if case.loss not in ("forward", "reverse") and case.penalty != "own":
        result = case.solve("newton", engine=CUDA, max_passes=60)
        assert result.converged or case.is_harsh
        assert not result.converged or (not case.noise and case.excess(result.x) < 1e-5)


@pytest.mark.parametrize("classes", [2, 3])
def test_classes_that_separate_in_part_are_noticed(classes, meter):
    labels = SCORES[:300, :classes].argmax(axis=1)
    features = np.column_stack([FEATURES[:300, :2], (labels == 1) & (np.arange(300) < 30)])
    result = rayrbc.solve(problems.logistic((features, labels), l1=0.0), engine=CUDA)
    assert "separable" in " ".join(result.notes)


@pytest.mark.parametrize("engine", [CUDA, Engine("simulated", 2, device="cuda")])
def test_a_path_of_support_vector_machines_ends_where_dual_steps_do(engine, meter):
    samples = FEATURES[:400], SCORES[:400, 0] > 1
    path = rayrbc.solve_path(problems.svm(samples, l2=0.01, intercept=True), [10, 1], engine=engine)
    for found, l2 in zip(path, (0.1, 0.01), strict=True):
        problem = problems.svm(samples, l2=l2, intercept=True)
        assert check_solution(problem, found)
        assert found.objective == pytest.approx(rayrbc.solve(problem).objective, 3e-6)


def test_a_run_resumes_exactly(meter, tmp_path):
    problem = problems.logistic(TALL["logistic"][1:], l1=1e-3, intercept=True)
    options = {"engine": CUDA, "tol": 0}
    rayrbc.solve(problem, max_iterations=2, checkpoint=tmp_path, **options)
    resumed = rayrbc.solve(problem, max_iterations=4, checkpoint=tmp_path, resume=True, **options)
    assert (resumed.x == rayrbc.solve(problem, max_iterations=4, **options).x).all()


@pytest.mark.parametrize("layout", ["float64", "float32", "sparse"])
def test_products_and_moments_are_those_of_float64(layout, meter):
    given = FEATURES.astype(np.float32, "F")
    given[::2, 4:] = 0
    exact, device, before = given.astype(float), CudaDevice(), meter.counts["bytes"]
    stored = Stored(sp.csc_array(exact) if layout == "sparse" else exact)
    columns = resident(SingleRows(given) if layout == "float32" else stored, device)
    first, sums, squares = columns.moments()
    assert_allclose(first + sums / 5000, exact.mean(axis=0), 1e-12)
    assert_allclose(squares / 5000 - (sums / 5000) ** 2, exact.var(axis=0), 1e-12)

    centres, which = 1000.1 * (np.arange(12) == 3), np.array([0, 3, 3, 7])
    columns, exact = columns.centred(centres), exact - centres
    assert layout != "float32" or meter.counts["bytes"] - before < 1.01 * given.nbytes
    x, u = SCORES[:12, 0], SCORES[:, 1]
    assert_allclose(columns.apply(x).get(), exact @ x, atol=1e-13)
    assert_allclose(columns.adjoint(u).get(), u @ exact, 1e-12)
    assert_allclose(columns.weighted_squares(device.put(u)), u @ exact**2, 1e-12)
    assert (np.hstack([slab.get() for _, slab in columns.slabs(which)]) == exact[:, which].T).all()


@pytest.mark.parametrize("in_parts", [True, False])
def test_float32_samples_stay_so(in_parts, meter, tmp_path, monkeypatch):
    monkeypatch.setattr("rayrbc.readers.inputs.MOST_PARTS_READ_WHOLE", 0)
    features = (1e4 + RNG.normal(size=(900, 60))).astype(np.float32)
    frame = pd.DataFrame(features).rename(columns=str)
    frame = frame.assign(y=(features - 1e4).astype(float)[:, :3] @ [1.0, -2.0, 3.0] + 5)
    data = folder_of(tmp_path, [frame]) if in_parts else (features, frame.y.to_numpy())
    problem = problems.lasso(data, l1=0, intercept=True)
    cost = metered(meter, problem, tol=1e-14)
    assert_allclose(cost.result.x[[0, 1, 2, -1]], [1, -2, 3, 5 - 2e4], rtol=1e-10)
    assert max(cost.held.values()) < 1.5 * features.nbytes

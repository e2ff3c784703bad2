"""Pictures and factorisations are set up, chosen for and judged on the device."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import rayrbc
from rayrbc import Engine, problems
from rayrbc.checks import check_solution
from rayrbc.core.cuda import CudaDevice
from rayrbc.forms.composite.form import Composite
from rayrbc.linalg.columns import Stored
from rayrbc.linalg.implicit import Blur, for_products
from rayrbc.linalg.projections import Scanner
from tests.gpu.agreement import CUDA
from tests.gpu.metering import traffic
from tests.gpu.problems import COUNTS, IMAGE, PROBLEMS, TALL, WORDS

PICTURES = {
    "deblur": lambda: problems.deblur(IMAGE),
    "channels": lambda: problems.deblur(IMAGE.reshape(2, 24, 48), axes="CYX"),
    "stack": lambda: problems.deblur(IMAGE.reshape(6, 16, 24), psf=0.8),
    "tomography": lambda: problems.tomography(size=12, angles=15, photons=1e4),
}


@pytest.mark.parametrize("name", PICTURES)
def test_the_device_chooses_the_hosts_penalty_and_its_verdict_holds(
    name, meter, monkeypatch, tmp_path
):
    with monkeypatch.context() as patch:
        adjoint = Blur.adjoint

        def only_there(blur, *arguments):
            assert not blur.device.on_host
            return adjoint(blur, *arguments)

        problem = PICTURES[name]()
        patch.setattr(Blur, "adjoint", only_there)
        patch.delattr(Stored, "apply")
        patch.delattr(Composite, "judge")
        found = rayrbc.solve(problem, engine=CUDA, checkpoint=tmp_path)
    on_host = PICTURES[name]()
    assert found.converged
    assert found.notes[0] == on_host.notes[0]
    assert_allclose(problem.first_guess, on_host.first_guess, rtol=1e-6, atol=1e-9)
    verdict = check_solution(on_host, found.x, tol=found.residual * (1 + 1e-5))
    assert verdict
    assert verdict.figures["duality_gap"] == pytest.approx(found.summary["duality_gap"], 1e-5)


@pytest.mark.parametrize("bins", [1, 2, 7])
def test_a_scanner_is_generated_as_on_the_host(bins, meter):
    device, scanner = CudaDevice(), Scanner(6, np.arange(0.0, 180, 15), bins, bins // 2)
    x = np.random.default_rng(0).random(36)
    found = for_products(scanner, device).apply(device.put(x))
    assert_allclose(device.get(found), scanner.built().matrix @ x, rtol=1e-13)


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
def test_projected_cg_takes_a_matrix_whose_columns_have_any_units(layout, meter):
    units = np.logspace(-7, 7, 200)
    problem = problems.poisson(layout(TALL.toarray() * units), np.tile(COUNTS, 2))
    result, in_rounds, *_ = traffic(meter, problem, "projected_cg")
    assert result.converged
    assert in_rounds["syncs"] == in_rounds["vectors"] == in_rounds["products_in_csc"] == 0
    assert_allclose(result.x * units, rayrbc.solve(problem).x * units, atol=1e-3)


def test_a_factorisation_waits_once_a_pass(meter):
    result, in_rounds, in_reviews, reviews, *_ = traffic(meter, PROBLEMS["nmf"]()[0])
    assert result.converged
    assert in_rounds["syncs"] == in_rounds["vectors"] == 0
    assert reviews == result.passes
    assert (in_reviews["syncs"], in_reviews["vectors"]) == (reviews + 1, 1)  # with the answer


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_workers_factorise_a_sparse_matrix_as_on_the_host(mode, meter):
    counts = scipy.sparse.csr_array(np.tile(WORDS * (WORDS > 8), 2))
    problem, options = problems.nmf(counts), {"tol": 0, "max_passes": 4}
    found, expected = (
        rayrbc.solve(problem, engine=Engine("simulated", 2, mode=mode, device=device), **options)
        for device in ("cuda", "cpu")
    )
    assert found.objective == pytest.approx(expected.objective, 1e-9 if mode == "sync" else 0.2)
    assert found.objective < found.history["objective"][0]

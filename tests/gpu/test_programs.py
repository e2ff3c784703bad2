"""A program's set-up and verdicts on a GPU are those of the host."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.csgraph import connected_components

import rayrbc
from rayrbc.core.cuda import CudaDevice
from rayrbc.forms.constrained.program import Program
from rayrbc.linalg.slabs import ColumnSlabs
from rayrbc.problems import constrained
from tests.primal_dual.programs import standard_form


@pytest.mark.parametrize("seed", range(4))
def test_the_groups_are_scipys(seed):
    matrix = scipy.sparse.random_array((300, 400), density=0.004, rng=seed, format="csc")
    matrix.data[::9] = 0.0
    graph = scipy.sparse.block_array([[None, matrix != 0], [matrix.T != 0, None]]).tolil()
    graph[range(310, 319), range(311, 320)] = True
    count, expected = connected_components(graph, directed=False)
    found, *groups = ColumnSlabs.of(matrix).components([slice(10, 20)])
    assert found == count == len(set(zip(np.concatenate(groups), expected, strict=True)))


@pytest.mark.parametrize("is_dense", [False, True])
@pytest.mark.parametrize("engine", [("local", 1), ("simulated", 3)])
def test_the_units_are_found_there_and_are_the_hosts(engine, is_dense, meter, monkeypatch):
    parts = [standard_form(10, 30, seed=seed)["matrix"] for seed in range(2)]
    matrix = scipy.sparse.block_diag(parts, "csr")
    matrix.data[::17] *= 1e-15  # which the scales must pass over
    matrix = matrix.toarray() if is_dense else matrix
    problem, found = constrained(matrix, matrix @ np.ones(60), cost=1.0, lower=0), []

    def noted(*arguments, make=Program.of):
        found.append(make(*arguments))
        return found[-1]

    monkeypatch.setattr(Program, "of", noted)
    rayrbc.solve(problem, engine=rayrbc.Engine(*engine, device="cuda"), max_iterations=1)
    (there,) = found
    assert isinstance(there.matrix.device, CudaDevice)
    for name in ("amounts", "prices", "lengths", "slopes"):
        expected = getattr(problem.program.units, name)
        np.testing.assert_allclose(getattr(there.units, name), expected, rtol=1e-5)


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize(
    ("status", "given"),
    [
        ("infeasible", {"row_lower": [3.0, 1.0], "lower": 0, "upper": 0.5}),
        ("unbounded", {"row_lower": [3.0, 1.0], "lower": 0, "cost": -1.0}),
        ("converged", {"rhs": [1.0, 3.0], "curvature": 1.0}),  # in least squares
    ],
)
def test_the_verdicts_are_the_hosts(status, given, workers, meter):
    problem = constrained([[1.0, 2.0, 1.0]] * 2, **given)
    found = rayrbc.solve(problem, engine=rayrbc.Engine("simulated", workers, device="cuda"))
    on_host = rayrbc.solve(problem, engine="local")
    assert found.status == on_host.status == status
    assert found.summary.get("mismatch") == pytest.approx(on_host.summary.get("mismatch"))
    np.testing.assert_allclose(found.x, on_host.x, rtol=1e-5, atol=1e-7)

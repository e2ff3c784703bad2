"""What a run under `cuda` has to share with one on the host, on a real GPU as on the stand-in."""

import tempfile

import numpy as np

import rayrbc
from tests.gpu.problems import PROBLEMS

CUDA = rayrbc.Engine("local", device="cuda")


def tolerance(name):
    if name == "svm":  # at a kink, the gap says less about `x`
        return 1e-10
    return 1e-8 if name in ("deblur", "tomography") else None  # pictures stop far sooner


def assert_same_answer(found, on_host):
    assert found.converged, f"it ended as {found.status}, at {found.residual:.2g}"
    np.testing.assert_allclose(found.objective or 0, on_host.objective or 0, rtol=1e-6, atol=1e-12)
    distance = np.linalg.norm(found.x - on_host.x) / np.linalg.norm(on_host.x)
    assert distance <= 1e-4, f"x is {distance:.2g} from the host's"


def check(name):
    """The device finds the host's answer, also from a checkpoint that has gone there and back."""
    problem, tol = PROBLEMS[name]()[0], tolerance(name)
    on_host = rayrbc.solve(problem, engine="local", tol=tol)
    assert_same_answer(rayrbc.solve(problem, engine=CUDA, tol=tol), on_host)
    with tempfile.TemporaryDirectory() as folder:
        rayrbc.solve(problem, engine=CUDA, tol=0, max_iterations=2, checkpoint=folder)
        resumed = {"checkpoint": folder, "resume": True}
        rayrbc.solve(problem, engine="local", tol=0, max_iterations=4, **resumed)
        assert_same_answer(rayrbc.solve(problem, engine=CUDA, tol=tol, **resumed), on_host)

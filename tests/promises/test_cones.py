"""The second release kept a cone as the proximal map of a block, and wrote `stored/cones` so."""

import shutil

import numpy as np
import pytest

from rayrbc import solve
from rayrbc.problems import LinearlyConstrained
from rayrbc.prox import Box, Product, SecondOrderCone
from tests.promises.cases import STORED


def test_its_checkpoint_resumes(tmp_path):
    matrix = np.arange(39.0).reshape(3, 13) ** 2 % 7 - 2
    penalty = Product([(Box(0, 5), 4), *[(SecondOrderCone(), 3)] * 3])
    problem = LinearlyConstrained(matrix, [3, 1, 2], cost=[1] * 4 + [2, 1, 0] * 3, penalty=penalty)
    stored = {"checkpoint": shutil.copytree(STORED / "cones", tmp_path / "run"), "resume": True}
    assert solve(problem, tol=0, max_iterations=50, **stored).objective == pytest.approx(
        4.154151556538614
    )
    assert solve(problem, **stored).objective == pytest.approx(solve(problem).objective)

"""Checkpoints written by earlier releases still resume. Never rewrite the files in `stored/`."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import rayrbc
from tests.core.families import FAMILIES

STORED = Path(__file__).parent / "stored"


@pytest.mark.parametrize("family", FAMILIES)
def test_format_1_resumes_to_the_solution(family, tmp_path):
    shutil.copy(STORED / "format-1" / f"{family}.npz", tmp_path / "checkpoint-000001.npz")
    resumed = rayrbc.solve(FAMILIES[family](), sampling="nice", checkpoint=tmp_path, resume=True)
    fresh = rayrbc.solve(FAMILIES[family]())
    assert resumed.converged
    assert 7 in resumed.history["iterations"]  # where the stored run stopped
    np.testing.assert_allclose(resumed.x, fresh.x, atol=1e-4)

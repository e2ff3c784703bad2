"""Small problems as whole processes, with an empty cache of compiled code and with a full one.

The two take turns, and each cold process gets a new, empty folder. Figures are medians.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time

from benchmarks.measure import data_file, report

TURNS = 3
PROGRAM = """
import numpy as np
import scipy.sparse
import rayrbc

rng = np.random.default_rng(0)
X = rng.normal(size={shape})
y = X[:, :5].sum(axis=1)
labels = y + rng.logistic(size=len(y)) > 0
line = scipy.sparse.diags_array([-1.2, 2.1, -0.8], offsets=[-1, 0, 1], shape=(30, 30))
assert rayrbc.solve(rayrbc.problems.{problem}).converged
"""
PICTURE = "np.kron(np.eye(4), np.ones((12, 12))) + 0.1"
PROBLEMS = {
    "a logistic regression": "logistic((X, labels), l1=0.01)",
    "an SVM": "svm((X, labels), l2=0.01)",
    "a min-max game": "minimax()",
    "a sparse linear system": "affine(scipy.sparse.kronsum(line, line, 'csr'), np.ones(900))",
    "a federated fit": "federated_logistic((X, labels), clients=10, l2=1e-3)",
    "deblurring": f"deblur({PICTURE}, psf=1.5, photons=100)",
    "tomography": "tomography(size=32)",
    "the built-in grid": "grid('dlmp15')",
}
FROM_FILES = {
    "libsvm/a9a": "federated_logistic({!r}, clients=20, l2=1e-3)",
    "programs/afiro.mps.gz": "program({!r})",
    "matpower/case33bw.m": "grid({!r})",
}


def programs():
    yield "the README's lasso", PROGRAM.format(shape=(200, 5000), problem="lasso((X, y), l1=0.1)")
    from_files = {
        file.name: problem.format(str(file))
        for name, problem in FROM_FILES.items()
        if (file := data_file(name))
    }
    for title, problem in (PROBLEMS | from_files).items():
        yield title, PROGRAM.format(shape=(600, 8), problem=problem)


def seconds_of(program, **variables):
    began = time.perf_counter()
    command = [sys.executable, "-c", program]
    subprocess.run(command, env=os.environ | variables, check=True, capture_output=True)
    return time.perf_counter() - began


def cold_and_warm(program):
    with tempfile.TemporaryDirectory() as empty:
        cold = seconds_of(program, RAYRBC_COMPILER="auto", NUMBA_CACHE_DIR=empty)
    return cold, seconds_of(program, RAYRBC_COMPILER="auto")


def main():
    for title, program in programs():
        seconds_of(program, RAYRBC_COMPILER="numba")  # fills the usual cache
        turns = [cold_and_warm(program) for _ in range(TURNS)]
        cold, warm = map(statistics.median, zip(*turns, strict=True))
        detail = f"{cold:.2f} s against {warm:.2f} s"
        report(f"{title}: an empty cache / a full one", cold / warm, at_most=3, detail=detail)


if __name__ == "__main__":
    main()

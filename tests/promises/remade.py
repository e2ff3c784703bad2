"""Problems that the first release made in another way: `python -m tests.promises.remade FOLDER`.

That release's own code stored a warm-started run of each, between two reviews. The data are exact
in binary, so that the problems are the same on every machine. Change no case.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse

import rayrbc
from rayrbc.problems import lasso, logistic, poisson

ROUNDS = 7
FEATURES = (np.arange(768).reshape(64, 12) ** 3 % 101 % 7 - 2).astype(float)
TARGETS = FEATURES[:, :3].sum(axis=1) + np.arange(64) % 5
LABELS = np.sign(TARGETS - 4.5)


def in_a_file(matrix, folder):
    np.save(file := Path(folder, "matrix.npy"), matrix)
    return file


def mostly_empty(matrix, _):
    listed = scipy.sparse.coo_array(matrix)
    places = listed.row, listed.col * 9000
    return scipy.sparse.csr_array((listed.data, places), (len(matrix), 110_000))


def far_from_zero(matrix, _):
    return matrix + 2.0**20


# For each, the method, where the matrix is, and the problem of that.
CASES = {
    "file": ("rbcd", in_a_file, lambda A: logistic((A, LABELS), l1=0.125, normalize=True)),
    "file_arbcd": ("arbcd", in_a_file, lambda A: lasso((A, TARGETS), intercept=True)),
    "file_counts": ("rbcd", lambda A, at: in_a_file(A + 2, at), lambda A: poisson(A, TARGETS + 9)),
    "empty": ("rbcd", mostly_empty, lambda A: lasso((A, TARGETS), intercept=True)),
    "empty_arbcd": ("arbcd", mostly_empty, lambda A: lasso((A, TARGETS), l1=0.125)),
    "far": ("rbcd", far_from_zero, lambda A: lasso((A, TARGETS), intercept=True)),
}


def problem_of(name, folder, matrix=FEATURES):
    _, placed, make = CASES[name]
    return make(placed(matrix, folder))


def store(name, target):
    with tempfile.TemporaryDirectory() as scratch:
        problem, folder = problem_of(name, scratch), Path(scratch, "run")
        start = np.full(problem.shape, float("counts" in name))
        start[0] = 0.5
        budget = {"tol": 0, "max_iterations": ROUNDS, "engine": "local"}
        rayrbc.solve(problem, CASES[name][0], start=start, checkpoint=folder, **budget)
        np.savez_compressed(target / f"{name}.npz", **np.load(max(folder.iterdir())))


if __name__ == "__main__":
    (target := Path(sys.argv[1])).mkdir(parents=True)
    for name in CASES:
        store(name, target)

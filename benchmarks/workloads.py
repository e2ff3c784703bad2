"""The workloads of the parallel benchmarks. At size 1, the large ones take one thread over 5 s."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from benchmarks.measure import data_file
from rayrbc import problems, readers


class Workload(NamedTuple):
    make: Callable  # from a size to a problem, or to None if the data are missing
    tol: float


def game(size):
    return problems.minimax(round(12_500 * size**0.5), blocks=None)


def laplacian(size):
    side = round(1600 * size**0.5)
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    matrix = scipy.sparse.kronsum(line, line) + 0.004 * scipy.sparse.eye_array(side**2)
    return problems.affine(matrix.tocsr(), np.random.default_rng(0).standard_normal(side**2))


def needs(name):
    def with_file(make):
        return functools.wraps(make)(lambda size: (path := data_file(name)) and make(path, size))

    return with_file


def stacked(path, copies):
    """The samples several times over, each time with another tenth of the entries left out."""
    features, targets, _ = readers.read_samples(path)
    if copies <= 1:
        return features, targets
    many = scipy.sparse.vstack([features] * copies, format="csr")
    many.data[features.nnz :] *= np.random.default_rng(0).random(many.nnz - features.nnz) > 0.1
    many.eliminate_zeros()
    return many, np.tile(targets, copies)


@needs("libsvm/a9a")
def clients(path, size):
    return problems.federated_logistic(stacked(path, round(8 * size)), clients=20, l2=1e-4)


@needs("images/hubble_deep_field.jpg")
def image(path, size):
    return problems.deblur(path, size=round(896 * size**0.5), photons=1000, l1=0)


@needs("libsvm/news20.bz2")
def lasso(path, size):
    return problems.lasso(stacked(path, round(6 * size)), l1=2e-3)


def program(size):
    """Feasible and bounded by construction, with 20 entries a column."""
    rng, rows = np.random.default_rng(0), round(20_000 * size)
    columns = 3 * rows
    entries = rng.standard_normal(20 * columns), rng.integers(rows, size=20 * columns)
    matrix = scipy.sparse.csc_array((*entries, 20 * np.arange(columns + 1)), (rows, columns))
    x, slack = rng.random((2, columns))
    basic = rng.random(columns) < 1 / 3
    cost = matrix.T @ rng.standard_normal(rows) + slack * ~basic
    return problems.constrained(matrix, matrix @ (x * basic), cost, lower=0)


WORKLOADS = {
    "small_game": Workload(lambda size: problems.minimax(2000), 1e-8),
    "game": Workload(game, 1e-8),
    "laplacian": Workload(laplacian, 1e-6),
    "clients": Workload(clients, 1e-8),
    "image": Workload(image, 1e-5),
    "lasso": Workload(lasso, 1e-6),
    "program": Workload(program, 1e-4),
}

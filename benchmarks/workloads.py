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


def program_arrays(size):
    """`A`, `b` and `c`: feasible and bounded by construction, with 20 entries a column."""
    rng, rows = np.random.default_rng(0), round(20_000 * size)
    columns = 3 * rows
    entries = rng.standard_normal(20 * columns), rng.integers(rows, size=20 * columns)
    matrix = scipy.sparse.csc_array((*entries, 20 * np.arange(columns + 1)), (rows, columns))
    x, slack = rng.random((2, columns))
    basic = rng.random(columns) < 1 / 3
    cost = matrix.T @ rng.standard_normal(rows) + slack * ~basic
    return matrix, matrix @ (x * basic), cost


def program(size):
    return problems.constrained(*program_arrays(size), lower=0)


def labels(margins, rng):
    """As the logistic model draws them."""
    return np.where(margins + rng.logistic(size=margins.size) > 0, 1.0, -1.0)


def tall_samples(rows):
    """Sixty features, of which any two have the correlation 0.5."""
    rng = np.random.default_rng(0)
    features = rng.standard_normal((rows, 60))
    features += rng.standard_normal((rows, 1))
    return features, labels(features @ rng.normal(0, 0.2, 60) - 1, rng)


def tall(size):
    return problems.logistic(tall_samples(round(2e6 * size)), l1=1e-4, intercept=True)


def click_samples(rows, columns=2**18, fields=26):
    """Categories with Zipf's law, hashed to columns. A row's class shifts every third of them."""
    rng = np.random.default_rng(0)
    classes, hashed = rng.integers(50, size=rows), np.empty((rows, fields), np.int32)
    for field in range(fields):
        levels = round(10 ** (1 + 5 * field / fields))
        odds = np.arange(1, levels + 1) ** -1.15
        drawn = rng.choice(levels, rows, p=odds / odds.sum()) + classes * (field % 3 == 0)
        hashed[:, field] = rng.integers(columns, size=levels)[drawn % levels]
    stored = np.ones(hashed.size), hashed.ravel(), fields * np.arange(rows + 1)
    features = scipy.sparse.csr_array(stored, (rows, columns))
    features.sum_duplicates()
    return features, labels(features @ rng.normal(0, 0.5, columns), rng)


def clicks(size):
    return problems.logistic(click_samples(round(3e5 * size)), l2=3e-6, intercept=True)


WORKLOADS = {
    "small_game": Workload(lambda size: problems.minimax(2000), 1e-8),
    "game": Workload(game, 1e-8),
    "laplacian": Workload(laplacian, 1e-6),
    "clients": Workload(clients, 1e-8),
    "image": Workload(image, 1e-5),
    "lasso": Workload(lasso, 1e-6),
    "program": Workload(program, 1e-4),
    "tall": Workload(tall, 1e-8),
    "clicks": Workload(clicks, 1e-6),
}

"""A generated problem of each family, whose matrix has about the given number of entries."""

import os
import time
from collections.abc import Callable, Mapping
from functools import partial
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np

from benchmarks import workloads
from rayrbc import problems

DENSE, SPARSE = 8, 12  # bytes an entry


class Case(NamedTuple):
    problem: object
    tol: float
    bytes: float  # of the data, which a pass has to read at least once
    peers: Mapping[
        str, Callable[[], float]
    ] = {}  # those that are installed; each gives its seconds


def game(entries):
    return Case(problems.minimax(2 * round(entries**0.5 / 2)), 1e-8, DENSE * entries)


def laplacian(entries):
    return Case(workloads.laplacian(entries / (5 * 1600**2)), 1e-6, SPARSE * entries)


def matrix_game(entries):
    payoff = np.random.default_rng(0).standard_normal((round(entries**0.5),) * 2)
    return Case(problems.matrix_game(payoff), 1e-4, payoff.nbytes)


def lasso(entries):
    rng, rows = np.random.default_rng(0), round((entries / 4) ** 0.5)
    features = rng.standard_normal((rows, 4 * rows))
    targets = features[:, : rows // 50 + 1].sum(axis=1) + rng.standard_normal(rows)
    return Case(problems.lasso((features, targets), l1=0.1), 1e-8, features.nbytes)


def tall(entries):
    return Case(workloads.tall(entries / (60 * 2e6)), 1e-8, DENSE * entries)


def clicks(entries):
    return Case(workloads.clicks(entries / (26 * 3e5)), 1e-6, SPARSE * entries)


def clients(entries):
    samples = workloads.tall_samples(round(entries / 60))
    return Case(problems.federated_logistic(samples, clients=20, l2=1e-4), 1e-8, DENSE * entries)


def deblur(entries):
    """A separable blur costs about 25 multiply-adds a pixel, and stores no matrix."""
    waves = np.sin(np.arange(round((entries / 25) ** 0.5)) / 7)
    counts = np.random.default_rng(0).poisson(200 + 150 * np.outer(waves, waves)) * 1.0
    return Case(problems.deblur(counts, tv=0.01), 1e-5, counts.nbytes)


def tomography(entries):
    side = round((entries / 2) ** (1 / 3))
    problem = problems.tomography(size=side, angles=side, tv=0.1)
    return Case(problem, 1e-5, SPARSE * problem.plain.columns.entries)


def nmf(entries):
    rng, side = np.random.default_rng(0), round(entries**0.5)
    counts = rng.poisson(rng.gamma(0.5, 2, (side, 5)) @ rng.gamma(0.5, 2, (5, side))) * 1.0
    return Case(problems.nmf(counts), 1e-4, counts.nbytes)


def program(entries):
    """A tenth of the size, since the host would take minutes for its set-up alone."""
    entries /= 10
    arrays, tol = workloads.program_arrays(entries / 1.2e6), 1e-4
    peers = {"MPAX": partial(mpax_seconds, *arrays, tol)} if find_spec("mpax") else {}
    return Case(problems.constrained(*arrays, lower=0), tol, SPARSE * entries, peers)


def mpax_seconds(matrix, rhs, cost, tol):
    """To its own test of the tolerance, in float64, once it is compiled and has its data."""
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    import jax
    import mpax
    from jax.experimental.sparse import BCOO

    jax.config.update("jax_enable_x64", True)
    none, rows = BCOO.from_scipy_sparse(matrix[:0]), BCOO.from_scipy_sparse(matrix.tocsr())
    bounds, solver = (0 * cost, 0 * cost + np.inf), mpax.r2HPDHG(eps_abs=tol, eps_rel=tol)

    def status(rows, rhs, cost):  # XLA would fold constants on the host, for minutes
        posed = mpax.create_lp(cost, rows, rhs, none, rhs[:0], *bounds)
        return solver.optimize(posed).termination_status

    data = jax.block_until_ready(jax.device_put((rows, rhs, cost)))
    compiled = jax.jit(status).lower(*data).compile()
    began = time.perf_counter()
    is_solved = int(compiled(*data)) == mpax.utils.TerminationStatus.OPTIMAL
    return time.perf_counter() - began if is_solved else np.inf


CASES = {
    make.__name__: make
    for make in (
        *(game, laplacian, matrix_game),
        *(lasso, tall, clicks, clients),
        *(deblur, tomography, nmf, program),
    )
}

"""Root finding in one process, on one thread, beside matrix-vector products and GMRES.

A pass is timed inside a run of ARCOG with default settings and no tolerance, reviews included.
Memory is the peak that `tracemalloc` sees during `solve`, plus the matrix.
"""

import tracemalloc

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from threadpoolctl import threadpool_limits

import rayrbc
from benchmarks.measure import best_seconds, report
from rayrbc.core.arrays import Device
from rayrbc.problems import affine, minimax


def pass_seconds(problem, passes):
    runs = [rayrbc.solve(problem, "arcog", tol=0, max_passes=passes) for _ in range(3)]
    return min(run.seconds / run.passes for run in runs)


def product_seconds(matrix):
    x = np.ones(matrix.shape[1])
    return best_seconds(lambda: matrix @ x, repeats=15)


def dense_pass(dimension, blocks, at_most):
    problem = minimax(dimension, blocks=blocks)
    ours, peer = pass_seconds(problem, 80), product_seconds(problem.operator.matrix)
    what = f"dense pass / G @ x, p = {dimension}, {blocks} blocks"
    report(what, ours / peer, at_most=at_most, detail=f"{ours * 1e3:.2f} ms")
    return problem.operator


def banded(dimension):
    """Eleven nonzeros a row, not symmetric."""
    values = [*[-0.7] * 5, 10.5, *[-1.3] * 5]
    shape = (dimension, dimension)
    return scipy.sparse.diags_array(values, offsets=range(-5, 6), shape=shape, format="csr")


def sparse_iterations():
    costs = {}
    for dimension in (10**4, 10**6):
        blocks = dimension // 100
        problem = affine(banded(dimension), np.ones(dimension), blocks=blocks)
        costs[dimension] = pass_seconds(problem, 40) / blocks
    detail = f"{costs[10**4] * 1e6:.1f} µs and {costs[10**6] * 1e6:.1f} µs; 100 if it followed p"
    what = "sparse iteration of 1100 nonzeros, p = 1e6 / p = 1e4"
    report(what, costs[10**6] / costs[10**4], detail=detail)


def peak_memory(operator):
    tracemalloc.start()
    rayrbc.solve(affine(operator.matrix, operator.offset, blocks=80), max_passes=10, tol=0)
    extra, size = tracemalloc.get_traced_memory()[1], operator.matrix.nbytes
    tracemalloc.stop()
    what = f"peak memory / matrix, p = {operator.dimension}"
    report(what, 1 + extra / size, at_most=1.3, detail=f"{extra / 1e6:.1f} MB beside it")


def against_gmres(name, matrix, offset):
    def peer():
        assert scipy.sparse.linalg.gmres(matrix, -offset, rtol=1e-8)[1] == 0

    def ours():
        assert rayrbc.solve(affine(matrix, offset)).converged

    seconds = best_seconds(ours, 2)
    what = f"time to 1e-8 / SciPy's GMRES, {name}"
    report(what, seconds / best_seconds(peer, 2), detail=f"{seconds:.3f} s")


def main():
    with threadpool_limits(1):
        rayrbc.solve(minimax(10))  # loads the compiled code
        large = dense_pass(8000, 80, at_most=1.5)
        dense_pass(2000, 2000, at_most=4)
        sparse_iterations()
        peak_memory(large)
        del large
        for dimension in (1000, 10_000):  # the usual size, and ten times that
            game = minimax(dimension).operator.load(Device())
            against_gmres(f"game, p = {dimension}", game.matrix, game.offset)
        peak_memory(game)
        line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(100, 100))
        grid = scipy.sparse.kronsum(line, line, format="csr")
        against_gmres("Laplacian, p = 10000", grid, np.ones(10_000))


if __name__ == "__main__":
    main()

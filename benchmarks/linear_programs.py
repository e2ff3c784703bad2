"""The primal-dual method on linear programs, on one thread, with default settings.

Programs are random, sparse and in standard form, with ten nonzeros a column. The peer is HiGHS's
interior-point method through SciPy, given at most a minute; both stop at their default accuracy.
A pass is compared with the products `Ax` and `Aᵀy`. Peak memory is what NumPy allocates during a
solve, beside the size of the matrix.
"""

import time
import tracemalloc
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse

import rayrbc
from benchmarks.measure import best_seconds, report
from rayrbc.problems import constrained


def program(rows: int) -> dict[str, Any]:
    rng, shape = np.random.default_rng(0), (rows, 3 * rows)
    matrix = scipy.sparse.random_array(
        shape, density=10 / rows, format="csc", rng=rng, data_sampler=rng.standard_normal
    )
    cost = matrix.T @ rng.standard_normal(rows) + rng.random(3 * rows)
    return {"matrix": matrix, "rhs": matrix @ rng.random(3 * rows), "cost": cost, "lower": 0.0}


def against_highs(rows: int) -> None:
    given = program(rows)
    began = time.perf_counter()
    result = rayrbc.solve(constrained(**given), engine="local")
    seconds = time.perf_counter() - began
    equations = {"A_eq": given["matrix"], "b_eq": given["rhs"]}
    peer = scipy.optimize.linprog(
        given["cost"], **equations, method="highs-ipm", options={"time_limit": 60}
    )
    peer_seconds = time.perf_counter() - began - seconds
    agreement = (
        f"within {abs(result.objective / peer.fun - 1):.0e}" if peer.success else "timed out"
    )
    detail = f"{result.status} in {result.passes:.0f} passes, {seconds:.2f} s; HiGHS {agreement}"
    report(f"{rows} rows: time, over HiGHS", seconds / peer_seconds, detail=detail)


def pass_and_memory(rows: int, blocks: int | None = None) -> tuple[float, int]:
    given = program(rows)
    matrix, problem = given["matrix"], constrained(**given, blocks=blocks)
    result = rayrbc.solve(problem, engine="local", tol=0, max_passes=200)
    seconds, y = result.seconds / result.passes, result.solution["y"]
    products = best_seconds(lambda: (matrix @ result.x, matrix.T @ y), repeats=20)
    name = f"{rows} rows in {problem.blocks} blocks"
    report(f"{name}: a pass, over Ax and Aᵀy", seconds / products)
    tracemalloc.start()
    rayrbc.solve(problem, engine="local", tol=0, max_passes=40)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    size = matrix.data.nbytes + matrix.indices.nbytes
    detail = f"{peak / 1e6:.0f} MB; set-up {result.setup_seconds:.2f} s"
    report(f"{name}: peak memory, over the matrix", peak / size, detail=detail)
    return seconds, peak


def main() -> None:
    rayrbc.solve(constrained(**program(20)))  # compiles
    for rows in (200, 1000):
        against_highs(rows)
    pass_and_memory(5000, blocks=15_000)
    usual, tenfold = pass_and_memory(5000), pass_and_memory(50_000)
    report("ten times the size: time of a pass", tenfold[0] / usual[0])
    report("ten times the size: peak memory", tenfold[1] / usual[1])


if __name__ == "__main__":
    main()

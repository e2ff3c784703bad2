"""`pdhg` with a Hessian's products, beside `pdhg` on the variables that its factor adds.

Times are the processor's on one thread, with the test of convexity and the set-up.
"""

import logging
import time

import numpy as np
import scipy.sparse

import rayrbc
from benchmarks.measure import report
from rayrbc.methods import PrimalDual
from rayrbc.problems import constrained


def sparse_least_squares(width: int, rng: np.random.Generator) -> dict:
    """Its factor fills in."""
    root = scipy.sparse.random_array((width // 2, width), density=10 / width, rng=rng)
    rows = scipy.sparse.random_array((width // 4, width), density=8 / width, rng=rng)
    given = {"matrix": rows, "rhs": rows @ rng.random(width), "cost": rng.normal(size=width)}
    return given | {"lower": 0, "upper": 5, "hessian": root.T @ root}


def portfolio(width: int, rng: np.random.Generator) -> dict:
    factors = 0.1 * rng.normal(size=(width, 20))
    given = {"matrix": np.ones((1, width)), "rhs": [1], "cost": -0.02 * rng.random(width)}
    return given | {
        "lower": 0,
        "curvature": rng.random(width) / 100,
        "hessian": factors @ factors.T,
    }


def ill_conditioned(width: int, rng: np.random.Generator) -> dict:
    """With a condition number of 1e8, which the factor partly undoes."""
    basis, rows = np.linalg.qr(rng.normal(size=(width, width)))[0], rng.normal(size=(15, width))
    hessian, x = basis * np.logspace(0, -8, width) @ basis.T, rng.normal(size=width)
    cost = rows.T @ rng.normal(size=15) / 100 - hessian @ x
    return {"matrix": rows, "rhs": rows @ x, "cost": cost, "hessian": hessian}


def timed(given: dict, is_lifted: bool) -> tuple[float, str]:
    began, problem = time.process_time(), constrained(**given)
    problem = PrimalDual().restated(problem) if is_lifted else problem
    result = rayrbc.solve(problem, "pdhg", engine=rayrbc.Engine("local", threads=1))
    seconds = time.process_time() - began
    return seconds, f"{result.status} in {result.passes:.0f} passes, {seconds:.2f} s"


def main() -> None:
    logging.getLogger("rayrbc").setLevel(logging.ERROR)
    timed(portfolio(30, rng := np.random.default_rng(0)), False)  # compiles
    for make, width in (sparse_least_squares, 2000), (portfolio, 500), (ill_conditioned, 60):
        given = make(width, rng)
        (own, by_products), (other, by_factor) = timed(given, False), timed(given, True)
        what = f"{make.__name__}, {width} variables: time, over the factor's"
        report(what, own / other, detail=f"{by_products}; {by_factor}")


if __name__ == "__main__":
    main()

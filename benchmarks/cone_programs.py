"""Second-order cone programs beside SCS, on one thread, with default settings and to 1e-6.

The random ones have 200 cones, on the variables or on the rows, and a known optimum. Both times
include the set-up. The models go through CVXPY, whose own time does not count, and Clarabel tells
their optima. SCS holds its tolerance against the largest numbers, and we against each row's own.
"""

import logging
import time
import warnings

import numpy as np
import scipy.sparse
import scs
from threadpoolctl import threadpool_limits

import rayrbc
from benchmarks.measure import best_seconds, report
from rayrbc.cvxpy import RayRBC
from tests.primal_dual.cone_programs import ConeCase, random_program
from tests.primal_dual.cvxpy_models import MODELS

TOL, ENGINE = 1e-6, rayrbc.Engine("local", threads=1)
SHAPES = {  # the size of a cone, and the density of the matrix
    "3, sparse": (3, 0.03),
    "5, sparse": (5, 0.03),
    "10, sparse": (10, 0.01),
    "5, dense": (5, 1.0),
}


def by_scs(case: ConeCase, in_rows: bool) -> dict[str, float]:
    """It gets the rows' cones without slacks."""
    sizes = list(map(len, case.cones))
    matrix, rhs, equations, _ = case.conic_form()
    data = {"A": matrix, "b": rhs, "c": case.cost}
    if in_rows:
        free, equations = case.cones[0].start, 0
        data = {"A": case.matrix[:, :free], "b": case.rhs, "c": case.cost[:free]}
    data["A"] = scipy.sparse.csc_matrix(data["A"])
    settings = {"eps_abs": TOL, "eps_rel": TOL, "verbose": False}
    return dict(scs.solve(data, {"z": equations, "q": sizes}, **settings)["info"])


def random_ratio(size: int, density: float, in_rows: bool, seed: int) -> tuple[float, str]:
    case, found, peers = random_program([size] * 200, in_rows, seed, density), [], []
    ours = best_seconds(
        lambda: found.append(rayrbc.solve(case.problem(), engine=ENGINE, tol=TOL)), 2
    )
    theirs = best_seconds(lambda: peers.append(by_scs(case, in_rows)), 2)
    assert found[0].converged
    assert not case.fault(found[0], TOL)
    return ours / theirs, f"{ours:.2f}/{theirs:.2f} s"


def random_programs() -> None:
    for in_rows in (False, True):
        for name, shape in SHAPES.items():
            ratios, times = zip(*(random_ratio(*shape, in_rows, s) for s in range(3)), strict=True)
            what = f"200 cones of {name}, on the {'rows' if in_rows else 'variables'}"
            ratio = float(np.exp(np.mean(np.log(ratios))))
            report(f"{what}: time, over SCS", ratio, at_most=3, detail=", ".join(times))


def models(size: int = 100) -> None:
    ratios = []
    for name, make in MODELS.items():
        model = make(np.random.default_rng(0), size)
        optimum, errors, seconds = model.solve(solver="CLARABEL"), [], []
        if name in ("no_rows", "chebyshev_fit"):  # which CVXPY does not offer to SCS
            continue
        peer = {"solver": "SCS", "eps": TOL}
        for options in ({"solver": RayRBC(), "engine": ENGINE, "tol": TOL}, peer):
            data, chain, inverse = model.get_problem_data(options.pop("solver"))
            began = time.perf_counter()
            found = chain.solve_via_data(model, data, solver_opts=options)
            seconds.append(time.perf_counter() - began)
            model.unpack_results(found, chain, inverse)
            off = abs(model.value - optimum) / (abs(optimum) or 1.0)
            errors.append(f"{model.status} within {off:.0e}")
        ratios.append(seconds[0] / seconds[1])
        detail = f"{seconds[0]:.2f} s, {errors[0]}; SCS {errors[1]}"
        report(f"{name}: time, over SCS", ratios[-1], detail=detail)
    report("CVXPY models: time, over SCS (geometric mean)", float(np.exp(np.mean(np.log(ratios)))))


def main() -> None:
    logging.getLogger("rayrbc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    rayrbc.solve(random_program([3] * 20, density=0.3).problem())  # compiles
    with threadpool_limits(1):
        random_programs()
        models()


if __name__ == "__main__":
    main()

"""Linear-quadratic control problems beside OSQP and SCS, at 1e-6 and on one thread.

Times are the processor's, the least of three, and include the set-up. A peer's time is given twice:
to 1e-6 by its own test, and to 1e-6 by our judge, for which it may have to aim lower.
"""

import logging
import time
from itertools import product
from statistics import geometric_mean

import numpy as np
import scipy.sparse

import rayrbc
from benchmarks.measure import report
from benchmarks.splitting_peers import PEERS, judged
from rayrbc.problems import constrained
from rayrbc.readers.programs import ProgramFile
from tests.primal_dual.control import random_plant

STATES, STEPS = (2, 4, 12), (10, 100, 1000)
TOL, SECONDS, REPEATS = 1e-6, 2.0, 3


def ours(plant: dict) -> tuple[float, rayrbc.Result]:
    began, engine = time.process_time(), rayrbc.Engine("local", threads=1)
    result = rayrbc.solve(constrained(**plant), engine=engine, tol=TOL, max_seconds=10 * SECONDS)
    return time.process_time() - began, result


def peers(plant: dict) -> tuple[float, float]:
    """The better one's seconds, by its own test and by our judge."""
    matrix, limits, bounds = plant["matrix"], (plant["rhs"],) * 2, (plant["lower"], plant["upper"])
    costs = np.zeros(matrix.shape[1]), scipy.sparse.diags_array(plant["curvature"]), 0.0
    given, times = ProgramFile(matrix, limits, bounds, *costs, False, [], [], []), []
    for peer in PEERS.values():
        first = peer(given, TOL, SECONDS)
        if first.is_solved:
            runs = [judged(peer, given, constrained(**plant), TOL, SECONDS) for _ in range(REPEATS)]
            own = min(peer(given, TOL, SECONDS).seconds for _ in range(REPEATS))
            times.append((own, min(run.seconds if e <= TOL else np.inf for run, e in runs)))
    return tuple(np.min(times, axis=0)) if times else (np.inf, np.inf)


def main() -> None:
    logging.getLogger("rayrbc").setLevel(logging.ERROR)
    ours(random_plant(12, 1000, True, True))  # compiles
    ratios, missed = [], 0
    for states, steps, is_stable, is_bounded in product(STATES, STEPS, *[(True, False)] * 2):
        plant = random_plant(states, steps, is_stable, is_bounded)
        seconds, result = min((ours(plant) for _ in range(REPEATS)), key=lambda run: run[0])
        claimed, checked = peers(plant)
        name = f"{states} states, {steps} steps, {'' if is_stable else 'un'}stable, "
        name += "bounded" if is_bounded else "free"
        detail = f"{result.status} in {1e3 * seconds:.1f} ms; "
        detail += f"the peer {1e3 * claimed:.1f} ms, or {1e3 * checked:.1f} by our judge"
        report(f"{name}: time, over the better peer", seconds / claimed, detail=detail)
        missed += bool(claimed < np.inf and not result.converged)
        ratios.append((seconds / claimed, seconds / checked))
    report("control problems that only a peer solves", missed, at_most=0)
    for test, own in zip(("its own test", "our judge"), zip(*ratios, strict=True), strict=True):
        mean = geometric_mean(ratio for ratio in own if ratio)
        report(f"time, over the better peer by {test}: geometric mean", mean, at_most=3)


if __name__ == "__main__":
    main()

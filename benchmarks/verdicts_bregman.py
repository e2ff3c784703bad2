"""A search for false verdicts on composite problems, in awkward units and places.

Each seeded case is solved with default settings, and compared with L-BFGS-B in well-chosen
variables. Give the first and the last seed as arguments.
"""

import logging
import sys
from collections import Counter

import rayrbc
from benchmarks.measure import report
from tests.bregman.disguises import disguised

FALSE_ABOVE = 1e-5  # of the objective


def main(first=0, stop=1000):
    logging.getLogger("rayrbc").setLevel(logging.ERROR)
    endings, false = Counter(), 0
    for seed in range(first, stop):
        case = disguised(seed)
        # One step size serves a user's own map, so more passes would not help uneven columns.
        result = case.solve(max_passes=100 if case.penalty == "own" else 500)
        excess = float(case.excess(result.x))
        refuted = not rayrbc.checks.check_solution(case.problem(), result)
        wrong = result.status == "diverged" or (
            result.converged and (excess > FALSE_ABOVE or refuted)
        )
        endings[f"{result.status}, {'own' if case.penalty == 'own' else 'built-in'} penalty"] += 1
        false += wrong
        if wrong or not result.converged:
            print(
                f"{seed}: {'FALSE ' * wrong}{result.status} at {result.residual:.0e}, "
                f"{excess:.0e} above the peer; {case.loss}, {case.penalty}, {case.matrix.shape}"
                f"{', intercept' * case.intercept}: {' '.join(case.changes)}"
            )
    report("composite problems: false verdicts", false, at_most=0, detail=str(dict(endings)))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

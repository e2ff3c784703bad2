"""A search for false verdicts on composite problems, in awkward units and places.

Two cases in three are harsh: stiff up to 1e13, with placeholders, or with noise in the user's own
pieces. Each is solved with default settings, and a harsh one also without Newton steps, so that the
judge meets points that only look solved. The answers are compared with an independent solver's.
Give the first and the last seed as arguments.
"""

import logging
import sys
from collections import Counter

import rayrbc
from benchmarks.measure import report
from rayrbc.methods import RBCD
from tests.bregman.disguises import disguised

FALSE_ABOVE = 1e-5  # of the objective


def main(first=0, stop=1000):
    logging.getLogger("rayrbc").setLevel(logging.ERROR)
    endings, false = Counter(), 0
    for seed in range(first, stop):
        case = disguised(seed, harsh=seed % 3 > 0)
        kind = "noisy" if case.noise else "own map" if case.penalty == "own" else "built-in"
        runs = {"harsh" if case.is_harsh else "plain": None}
        if case.is_harsh and not case.noise:
            runs["harsh without Newton"] = RBCD(newton=False)
        for name, method in runs.items():
            # One step size serves a user's own map, so more passes would not help uneven columns.
            passes = 500 if kind == "built-in" and not method else 100
            tol = 0.1 if case.noise else None  # which noise could meet by chance
            result = case.solve(method, max_passes=passes, tol=tol)
            wrong, excess = _is_false(case, result)
            endings[name, kind, result.status] += 1
            false += wrong
            if wrong or not (result.converged or method or kind != "built-in"):
                print(
                    f"{seed}, {name}: {'FALSE ' * wrong}{result.status} at {result.residual:.0e}, "
                    f"{excess:.0e} above the peer; {case.loss}, {case.penalty}, {case.matrix.shape}"
                    f"{', intercept' * case.intercept}: {' '.join(case.changes)}",
                    flush=True,
                )
    for ending, count in sorted(endings.items()):
        print(f"{count:>6} {', '.join(ending)}")
    report("composite problems: false verdicts", false, at_most=0)


def _is_false(case, result):
    excess = float(case.excess(result.x))
    if not result.converged:
        return result.status == "diverged" and not case.noise, excess
    tol = 0.1 if case.noise else 1e-8
    refuted = not rayrbc.checks.check_solution(case.problem(), result, tol=tol)
    is_noisy = bool(case.noise and result.x.any())  # a map's relative noise vanishes at 0
    return is_noisy or excess > (tol if case.noise else FALSE_ABOVE) or refuted, excess


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

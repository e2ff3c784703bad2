"""A search for false verdicts among federated problems in odd units.

python -m benchmarks.verdicts_federated KIND FIRST_SEED STOP_SEED [ALGORITHM]

KIND is `regression` or `game`; `hard_regression`, which adds placeholders in the target and nearly
equal columns; or `hard_game`, which adds noise and stiff springs.
"""

import logging
import sys
from collections import Counter

import rayrbc
from tests.federated import disguises

PASSES, PASSES_OUT_OF_REACH = 1100, 140


def outcome(case, method):
    passes = PASSES if case.solvable else PASSES_OUT_OF_REACH
    result = rayrbc.solve(case.problem, method, start=case.start, tol=case.tol, max_passes=passes)
    miss = case.miss(result.x)
    if result.converged:
        word = "solved" if miss < min(100 * case.tol, 0.01) else "FALSE"
    else:
        word = result.status.upper() if case.solvable else f"{result.status}, out of reach"
    return word, f"{result.passes:.0f} passes, residual {result.residual:.0e}, off by {miss:.0e}"


def main():
    logging.getLogger("rayrbc").setLevel(logging.ERROR)
    kind, first, stop, method = [*sys.argv[1:], None][:4]
    counts = Counter()
    for seed in range(int(first), int(stop)):
        case = getattr(disguises, kind)(seed)
        word, detail = outcome(case, method)
        counts[word] += 1
        if word.isupper():
            print(
                seed, word, detail, case.about, "cold" if case.start is None else "warm", sep="; "
            )
    print(dict(counts))


if __name__ == "__main__":
    main()

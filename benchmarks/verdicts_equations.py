"""The long search for false verdicts on equations: `python -m benchmarks.verdicts_equations`.

The arguments are the number of cases and the first seed. Of every five cases, one is only in odd
units, and the others also have noise, a slack or a taut spring, or a placeholder in the offset.
"""

import logging
import sys
from collections import Counter

from rayrbc import InputError
from tests.rootfinding.disguises import TROUBLES, disguised, outcome

PASSES = 1000  # for a case with trouble, which need not be solved


def main(cases=1000, first=0):
    logging.getLogger("rayrbc").setLevel(logging.ERROR)
    counts = {trouble: Counter() for trouble in (None, *TROUBLES)}
    for number in range(first, first + cases):
        seed, trouble = number // len(counts), list(counts)[number % len(counts)]
        case = disguised(seed, trouble)
        try:
            result, faults = outcome(case, max_passes=PASSES if trouble else None)
        except InputError as error:
            counts[trouble]["refused"] += 1
            print(case.name, error, sep="; ")
            continue
        counts[trouble].update({result.status: 1, "false verdicts": len(faults)})
        if faults or (case.is_solvable and not result.converged):
            print(case.name, result.status, f"{case.error(result.x):.0e} off", *faults, sep="; ")
    for trouble, endings in counts.items():
        print(trouble or "odd units", dict(endings))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

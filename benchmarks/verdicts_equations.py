"""The long search for false verdicts on equations: `python -m benchmarks.verdicts_equations`.

The arguments are the number of cases and the first seed.
"""

import logging
import sys
from collections import Counter

from tests.rootfinding.disguises import disguised, outcome


def main(cases=1000, first=0):
    logging.getLogger("rayrbc").setLevel(logging.ERROR)
    counts = Counter()
    for seed in range(first, first + cases):
        case = disguised(seed)
        result, faults = outcome(case)
        counts.update({result.status: 1, "false verdicts": len(faults)})
        if faults or not result.converged:
            print(case.name, result.status, f"{case.error(result.x):.0e} off", *faults, sep="; ")
    print(dict(counts))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

"""A search for false verdicts on programs and grids, against HiGHS and Clarabel.

Small random programs get random sets of the changes that must not matter. Each seed gives six: a
plain one, one with placeholders in its costs and right-hand sides, one with second-order cones, a
control problem, one with a Hessian of low rank, and one whose Hessian has a stiffness of up to 1e13
and may be slightly indefinite. The default method solves each, and so does `pdhg` alone.
Each Netlib program under `programs/` gets each change alone, at a tolerance of 1e-4. Budgets are
bounded, so a run may also end without a verdict.
Arguments: `small FIRST STOP [KIND ...]`, `grids FIRST STOP`, or `netlib [CHANGE ...]`.
"""

import logging
import sys
import tempfile
from collections import Counter
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.measure import data_file
from tests.grids.grid_changes import solve_changed_village
from tests.primal_dual import cone_programs, control
from tests.primal_dual.changes import KINDS, WITH_PLACEHOLDERS, changed_case, from_mps

VERDICTS = ("converged", "infeasible", "unbounded")


def small(first: int = 0, stop: int = 400, *names: str) -> None:
    kinds = KINDS | cone_programs.KINDS | control.KINDS
    for kind, method in product(names or kinds, (None, "pdhg")):
        tally: Counter[str] = Counter()
        for seed in range(first, stop):
            case, changes, tol = changed_case(seed, kind, kinds)
            result = case.solve(method=method, tol=tol, max_passes=10_000)
            fault = case.fault(result, tol)
            tally["false" if fault else result.status] += 1
            if fault or result.status not in VERDICTS:
                print(" ", seed, case.outcome, tol, *changes, "->", fault or result.status)
        print(kind, method or "default", dict(tally), flush=True)


def netlib(*names: str, tol: float = 1e-4) -> None:
    folder = data_file("programs")
    cases = {path.name: from_mps(path) for path in sorted(folder.glob("*.mps*"))} if folder else {}
    changes = {"none": lambda case, rng: case} | {c.__name__: c for c in WITH_PLACEHOLDERS}
    for name in names or changes:
        tally: Counter[str] = Counter()
        passes = []
        for file, original in cases.items():
            case = changes[name](original, np.random.default_rng(0))
            result = case.solve(tol=tol, max_passes=20_000)
            fault = case.fault(result, tol)
            tally["false" if fault else result.status] += 1
            passes.append(result.passes + 1)
            if fault or result.status not in VERDICTS:
                print(f"  {file}: {fault or result.status} at {result.residual:.0e}")
        print(name, dict(tally), f"{np.exp(np.mean(np.log(passes))):.0f} passes (geometric mean)")


def grids(first: int = 0, stop: int = 100) -> None:
    tally: Counter[str] = Counter()
    for seed in range(first, stop):
        with tempfile.TemporaryDirectory() as folder:
            result, fault = solve_changed_village(Path(folder), seed)
        tally["false" if fault else result.status] += 1
        if fault or result.status not in VERDICTS:
            print(seed, fault or result.status)
    print(dict(tally))


def main() -> None:
    logging.getLogger("rayrbc").setLevel(logging.ERROR)
    kind, *arguments = sys.argv[1:] or ["all"]
    if kind in ("small", "all"):
        small(*map(int, arguments[:2]), *arguments[2:])
    if kind in ("grids", "all"):
        grids(*map(int, arguments))
    if kind in ("netlib", "all"):
        netlib(*arguments)


if __name__ == "__main__":
    main()

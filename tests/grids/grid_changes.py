"""The flexible village in other units and with placeholders for limits, beside a central solve."""

import numpy as np

from benchmarks.grids import central
from rayrbc import solve
from rayrbc.problems import grid
from tests.grids.cases import village

CASE = """feeder: village.m
periods: 2
load_profile: [1, 0.6]
substation: {{price: [{high:.9e}, {low:.9e}], quadratic: {unit:.9e}}}
ratings: {{20-12: {rating}, 7-10: {far}}}
aggregators:
  garage:
    loads:
      - {{bus: 20, upper: {far}, energy: {energy}, reactive_ratio: 0.2}}
  farm:
    loads:
      - {{bus: 10, upper: {far}, discomfort: {discomfort:.9e}, preferred: 0.5}}
    generators:
      - {{bus: 3, available: [0.4, 0], price: {unit:.9e}}}
      - {{bus: 3, available: 0.1, price: {penalty:.9e}}}
"""


def _village(folder, unit, far, penalty, **numbers):
    supply = f"7	0	0	{far}	-{far}	1	100	1	{far}	-{far};"
    village(folder, {"7	0	0	10	-10	1	100	1	10	-10;": supply})
    prices = {"high": 50, "low": 20, "unit": 1, "discomfort": 100, "penalty": penalty}
    text = CASE.format(far=far, **{name: unit * p for name, p in prices.items()}, **numbers)
    (folder / "village.yaml").write_text(text)
    return grid(folder / "village.yaml")


def solve_changed_village(folder, seed):
    """The result, and what is false about its verdict, or None."""
    rng = np.random.default_rng(seed)
    feasible = rng.random() < 0.75
    numbers = {"rating": rng.uniform(0.5, 0.8), "energy": rng.uniform(0, 0.4) if feasible else 1.5}
    unit = 10 ** rng.uniform(-6, 6)
    far, penalty = rng.choice([10, 9999, 10**6, 10**9, 10**11]), 10 ** rng.uniform(3, 6)
    problem = _village(folder, unit, far, penalty, **numbers)
    start = (
        {"y": unit * rng.normal(0, 100, problem.public.rhs.size)} if rng.random() < 0.5 else None
    )
    result = solve(problem, start=start, max_iterations=3000)
    if result.status in ("diverged", "infeasible" if feasible else "converged"):
        return result, f"{result.status}, but the case is {'' if feasible else 'in'}feasible"
    if result.converged:
        cost, _ = central(_village(folder, 1.0, 10, 1e3, **numbers))
        if (off := abs(result.objective / unit / cost - 1)) > 1e-5:
            return result, f"the objective is off by {off:.1e}"
    return result, None

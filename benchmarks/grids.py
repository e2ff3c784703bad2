"""PPDLMP beside one central Clarabel solve of the same cone program.

Both start from the built model and run on one thread. PPDLMP has its default settings and stops
at its default tolerance; its time includes its set-up. The central solver sees every aggregator's
costs and limits, which is what PPDLMP pays to avoid. The flexible cases put loads and generators
on the 533-bus feeder. The tenfold feeders are generated; each is solved
in a new process, whose growth in peak resident memory is reported.

Feeders with transformers and generators are also checked against an AC power flow at the dispatch
found, on the bus admittance matrix.
"""

import multiprocessing
import resource
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

import rayrbc
from benchmarks.measure import data_file, report
from rayrbc.forms.market.responses import REMOTE
from rayrbc.pieces.conic import SOLVED, ConicSet, cone_solver
from rayrbc.problems import grid
from tests.grids.power_flow import flow_at_dispatch


def central(problem: Any) -> tuple[float, np.ndarray]:
    """The optimal cost and the prices. Placeholders such as ±1e9 are left out."""
    members, public = problem.participants, problem.public
    identity = scipy.sparse.eye_array(len(public.rhs), format="csc")
    balance = ConicSet()
    balance.equal(scipy.sparse.hstack([identity[:, m.rows] @ m.coupling for m in members]), 0.0)
    sets = [member.feasible.split_at(REMOTE)[0] for member in members]
    limits = scipy.sparse.block_diag([near.matrix for near in sets])
    outcome = cone_solver(
        np.concatenate([member.curvature for member in members]),
        np.concatenate([member.linear for member in members]),
        scipy.sparse.vstack([balance.matrix, limits]),
        np.concatenate([public.rhs, *(near.bounds for near in sets)]),
        balance.cones + [cone for near in sets for cone in near.cones],
        hasty=False,
    ).solve()
    if str(outcome.status) not in SOLVED:
        raise RuntimeError(f"The central solve ended as {outcome.status}.")
    cost = outcome.obj_val + sum(member.constant for member in members)
    prices = np.reshape(outcome.z[: len(public.rhs)], public.shape)
    return cost * public.cost_unit + public.fixed_cost, prices * public.price_unit


def flexible_case(feeder: Path, folder: Path) -> Path:
    """Two periods, and four aggregators with 25 shiftable loads and 5 generators each."""
    text = f"feeder: {feeder.absolute()}\nperiods: 2\nsubstation: {{price: [30, 20], quadratic: 2}}"
    text += "\naggregators:"
    for number in range(4):
        buses = list(range(10 + 130 * number, 135 + 130 * number, 5))
        text += f"""
  aggregator {number + 1}:
    loads: [{{bus: {buses}, upper: 0.05, energy: 0.05, reactive_ratio: 0.2}}]
    generators: [{{bus: {buses[::5]}, available: [0.1, 0.02]}}]"""
    (folder / "flexible.yaml").write_text(text)
    return folder / "flexible.yaml"


def generated_feeder(buses: int, folder: Path) -> Path:
    rng = np.random.default_rng(0)
    loads = rng.random(buses) * 10 / buses
    bus = [
        f"{n + 1} {1 if n else 3} {p} {p / 3} 0 0 1 1 0 11 1 1 {0.9 if n else 1}"
        for n, p in enumerate(loads)
    ]
    branch = [
        f"{rng.integers(n // 2, n) + 1} {n + 1} 0.002 0.002 0 0 0 0 0 0 1" for n in range(1, buses)
    ]
    tables = {"bus": bus, "branch": branch, "gen": ["1 0 0 99 -99 1 10 1 99 0"]}
    text = "".join(f"mpc.{name} = [{';'.join(rows)}];\n" for name, rows in tables.items())
    (folder / f"feeder{buses}.m").write_text(f"mpc.baseMVA = 10;\n{text}")
    return folder / f"feeder{buses}.m"


def compare(name: str, problem: Any, limit: float | None = None) -> float:
    times: list[tuple[float, float]] = []
    while len(times) < 5 and np.sum(times) < 5:  # turn about; a slow case runs once
        began = time.perf_counter()
        result = rayrbc.solve(problem, engine="local", max_seconds=120)
        between, (cost, prices) = time.perf_counter(), central(problem)
        times.append((between - began, time.perf_counter() - between))
    seconds, peer = np.median(times, axis=0).tolist()
    error = abs(result.solution["y"] - prices).max() / abs(prices).max()
    detail = (
        f"{result.status} in {result.iterations} iterations, {seconds:.2f} s against {peer:.3f} s; "
        f"cost within {abs(result.objective / cost - 1):.0e}, prices within {error:.0e}"
    )
    report(f"{name}: time, over a central solve", seconds / peer, detail=detail)
    if limit:
        report(
            f"{name}: seconds to converge", seconds if result.converged else np.inf, at_most=limit
        )
    return seconds


def check_physics(path: Path) -> None:
    result = rayrbc.solve(problem := grid(path), engine="local")
    voltages, prices = abs(flow_at_dispatch(path, result).voltage), central(problem)[1]
    error = abs(result.solution["voltage"][:, 0] - voltages).max() if result.converged else np.inf
    detail = (
        f"{result.status} in {result.iterations} iterations; prices within "
        f"{abs(result.solution['y'] - prices).max() / abs(prices).max():.0e} of a central solve"
    )
    report(f"{path.name}: voltage, off an AC power flow", error, at_most=1e-4, detail=detail)


def peak_growth(path: Path) -> int:
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    rayrbc.solve(grid(path), engine="local")
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before


def main() -> None:
    if exports := data_file("pandapower"):
        for path in sorted(exports.glob("*.mat")):
            check_physics(path)
    if two_generators := data_file("matpower/case4_dist.m"):
        check_physics(two_generators)
    compare("dlmp15", grid(), limit=2)
    with tempfile.TemporaryDirectory() as folder:
        if large := data_file("matpower/case533mt_lo.m"):
            compare("533 buses", grid(large), limit=120)
            compare("533 buses, fixed loads with 4 aggregators", grid(large, blocks=5), limit=120)
            compare("533 buses, flexible", grid(flexible_case(large, Path(folder))), limit=120)
        feeders = {buses: generated_feeder(buses, Path(folder)) for buses in (500, 5000)}
        usual, tenfold = (
            compare(f"{n} generated buses", grid(path)) for n, path in feeders.items()
        )
        report("grid at ten times the buses: time", tenfold / usual)
        with multiprocessing.get_context("forkserver").Pool(1, maxtasksperchild=1) as pool:
            small, big = pool.map(peak_growth, feeders.values(), chunksize=1)
        report("grid at ten times the buses: memory", big / small, detail=f"{big / 1024:.0f} MB")


if __name__ == "__main__":
    main()

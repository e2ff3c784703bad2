"""`program` on the public files under `programs/`, with default settings on one thread.

For linear programs the peer is OR-Tools' PDLP, at 1e-8 and for at most 10 s. `make bench` gives it
an environment; RAYRBC_PDLP names the Python of another. HiGHS gives their optima. For quadratic
programs the peers are OSQP and SCS, and all three have 60 s to satisfy our judge at 1e-6. Times are
the processor's, with the set-up and without reading the file.
Arguments: `linear [METHOD]`, or `quadratic [PEER [SECONDS]]`.
"""

import json
import logging
import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from statistics import geometric_mean, median

import rayrbc
from benchmarks.measure import data_file, report
from benchmarks.splitting_peers import PEERS, judged
from rayrbc.problems.programs import FiledProgram
from rayrbc.readers.programs import read_program
from tests.primal_dual.program_files import highs_optimum, qps_from_mat

PYTHON = Path(os.environ.get("RAYRBC_PDLP", ".venv/pdlp/bin/python"))
SHIFT, REPEATS, LONG = 0.1, 3, 1.0  # a run of more than LONG seconds is not repeated
QUADRATIC_TOL = 1e-6


def ours(given, **options):
    began, engine = time.process_time(), rayrbc.Engine("local", threads=1)
    result = rayrbc.solve(FiledProgram(given, None), engine=engine, **options)
    return result, time.process_time() - began


def race(
    file: Path, method: str | None, peer: subprocess.Popen, folder: Path
) -> tuple[str, float, str, float]:
    """Our status and seconds, and the peer's."""
    given, times = read_program(file), []
    (folder / "program").write_bytes(pickle.dumps(vars(given)))
    while len(times) < REPEATS and not (times and max(times[0]) > LONG):
        result, seconds = ours(given, method=method)
        print(folder / "program", file=peer.stdin, flush=True)
        status, iterations, peer_seconds = json.loads(peer.stdout.readline())
        times.append((seconds, peer_seconds))
    seconds, peer_seconds = map(median, zip(*times, strict=True))
    off = f", {abs(result.objective / highs_optimum(file) - 1):.0e} off" if result.converged else ""
    detail = f"{result.status} in {result.passes:.0f} passes, {seconds:.2f} s{off}; "
    detail += f"PDLP {status} in {iterations}, {peer_seconds:.2f} s"
    report(f"{file.name}: time, over PDLP", seconds / peer_seconds, detail=detail)
    return result.status, seconds, status, peer_seconds


def linear(data: Path, method: str | None = None) -> None:
    if not PYTHON.exists():
        print(f"skipped: {PYTHON} is missing; `make bench ONLY=public_programs` makes it")
        return
    command = [PYTHON, Path(__file__).with_name("pdlp_peer.py")]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with tempfile.TemporaryDirectory() as name, subprocess.Popen(command, **pipes) as peer:
        feasible, infeasible = (
            [race(file, method, peer, Path(name)) for file in sorted(data.glob(pattern))]
            for pattern in ("*.mps.gz", "*.mps")
        )
    solved = sum(race[0] == "converged" for race in feasible)
    report("Netlib: programs solved to 1e-8", solved, at_least=len(feasible))
    own, peers = (geometric_mean(race[at] + SHIFT for race in feasible) - SHIFT for at in (1, 3))
    what = "Netlib: shifted geometric mean of the time, over PDLP"
    report(what, own / peers, at_most=0.3, detail=f"{own:.3f} s against {peers:.3f} s")
    own, peers = (sum(race[at] == "infeasible" for race in infeasible) for at in (0, 2))
    report(f"infeasible programs proved so, of {len(infeasible)}", own, at_least=peers)


def quadratic(data: Path, only: str = "", seconds: str = "60") -> None:
    solved, files = Counter(), sorted(data.glob("*.mat"))
    for file in files:
        with tempfile.TemporaryDirectory() as folder:
            given = read_program(qps_from_mat(file, Path(folder)))
        result, spent = ours(given, tol=QUADRATIC_TOL, max_seconds=float(seconds))
        solved["we"] += result.converged
        detail = result.status
        for name in [only] if only else PEERS:
            problem = FiledProgram(given, None)
            answer, error = judged(PEERS[name], given, problem, QUADRATIC_TOL, float(seconds))
            solved[name] += bool(error <= QUADRATIC_TOL)
            detail += f"; {name} at {error:.0e} in {answer.seconds:.3f} s"
        report(f"{file.stem}: seconds", spent, detail=detail)
    own = solved.pop("we")
    for name, count in solved.items():
        report(f"quadratic programs solved, of {len(files)}, beside {name}", own, at_least=count)


def main() -> None:
    logging.getLogger("rayrbc").setLevel(logging.ERROR)
    kind, *arguments = sys.argv[1:] or ["all"]
    if not (data := data_file("programs")):
        return
    ours(read_program(min(data.glob("*.mps.gz"), key=os.path.getsize)))  # compiles
    if kind in ("linear", "all"):
        linear(data, *arguments)
    if kind in ("quadratic", "all"):
        quadratic(data, *arguments)


if __name__ == "__main__":
    main()

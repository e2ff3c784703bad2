"""`program` on the public files under `programs/`, with default settings on one thread.

The peer is OR-Tools' PDLP, or OSQP where the Hessian is not diagonal, at 1e-8 and for at most 10 s.
`make bench` gives them an environment; RAYRBC_PDLP names the Python of another. Times are the
processor's, with the set-up and without reading the file. HiGHS gives the optima of the LPs.
"""

import json
import logging
import os
import pickle
import subprocess
import tempfile
import time
from pathlib import Path
from statistics import geometric_mean, median

import rayrbc
from benchmarks.measure import data_file, report
from rayrbc.problems.programs import FiledProgram
from rayrbc.readers.programs import read_program
from tests.primal_dual.program_files import highs_optimum, qps_from_mat

PYTHON = Path(os.environ.get("RAYRBC_PDLP", ".venv/pdlp/bin/python"))
SHIFT, REPEATS, LONG = 0.1, 3, 1.0  # a run of more than LONG seconds is not repeated


def ours(given):
    began, engine = time.process_time(), rayrbc.Engine("local", threads=1)
    result = rayrbc.solve(FiledProgram(given, None), engine=engine)
    return result, time.process_time() - began


def race(file: Path, peer: subprocess.Popen, folder: Path) -> tuple[str, float, str, float]:
    """Our status and seconds, and the peer's."""
    given, times = read_program(file), []
    (folder / "program").write_bytes(pickle.dumps(vars(given)))
    while len(times) < REPEATS and not (times and max(times[0]) > LONG):
        result, seconds = ours(given)
        print(folder / "program", file=peer.stdin, flush=True)
        name, status, iterations, peer_seconds = json.loads(peer.stdout.readline())
        times.append((seconds, peer_seconds))
    seconds, peer_seconds = map(median, zip(*times, strict=True))
    checked = result.converged and not given.hessian.nnz
    off = f", {abs(result.objective / highs_optimum(file) - 1):.0e} off" if checked else ""
    detail = f"{result.status} in {result.passes:.0f} passes, {seconds:.2f} s{off}; "
    detail += f"{name} {status} in {iterations}, {peer_seconds:.2f} s"
    report(f"{file.name}: time, over {name}", seconds / peer_seconds, detail=detail)
    return result.status, seconds, status, peer_seconds


def report_share(what: str, races: list, status: str) -> None:
    also = [own == status for own, _, peers, _ in races if peers == status]
    detail = f"{sum(race[0] == status for race in races)} of {len(races)}; the peer {len(also)}"
    report(what, sum(also) / max(len(also), 1), at_least=1, detail=detail)


def main() -> None:
    logging.getLogger("rayrbc").setLevel(logging.ERROR)
    if not (data := data_file("programs")):
        return
    if not PYTHON.exists():
        print(f"skipped: {PYTHON} is missing; `make bench ONLY=public_programs` makes it")
        return
    command = [PYTHON, Path(__file__).with_name("pdlp_peer.py")]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with tempfile.TemporaryDirectory() as name, subprocess.Popen(command, **pipes) as peer:
        folder, netlib = Path(name), sorted(data.glob("*.mps.gz"))
        ours(read_program(min(netlib, key=os.path.getsize)))  # compiles
        quadratic = [qps_from_mat(file, folder) for file in sorted(data.glob("*.mat"))]
        groups = netlib, sorted(data.glob("*.mps")), quadratic
        feasible, infeasible, curved = ([race(f, peer, folder) for f in files] for files in groups)
    solved = sum(race[0] == "converged" for race in feasible)
    report("Netlib: programs solved to 1e-8", solved, at_least=len(feasible))
    own, peers = (geometric_mean(race[at] + SHIFT for race in feasible) - SHIFT for at in (1, 3))
    detail = f"{own:.3f} s against {peers:.3f} s"
    report(
        "Netlib: shifted geometric mean of the time, over PDLP",
        own / peers,
        at_most=1,
        detail=detail,
    )
    report_share("infeasible programs: share of PDLP's proofs", infeasible, "infeasible")
    report_share("quadratic programs: share of those that the peer solves", curved, "converged")


if __name__ == "__main__":
    main()

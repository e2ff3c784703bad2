"""A sweep side by side on an embedded cluster, against the same sweep in one process.

Both are timed as whole commands on a new MLflow store, so the start of Ray, the plots and the
logging all count. The 8 runs are bound by compute: their matrix fits in the cache, and their
passes are set so that each takes about 12 s.
"""

import subprocess
import sys
import tempfile

import rayrbc
from benchmarks.measure import best_seconds, report
from rayrbc.engines.settings import usable_cpus

RUNS = 8
RUN_SECONDS = 12.0
DIMENSION = 250
STEP = 1e-7  # so short that no run converges, and every pass costs the same


def passes_of_one_run() -> int:
    game = rayrbc.problems.minimax(dimension=DIMENSION, blocks=DIMENSION)
    method = rayrbc.methods.RCOG(step=STEP)
    rayrbc.solve(game, method, tol=0, max_passes=1)  # compiles
    return round(RUN_SECONDS * rayrbc.solve(game, method, tol=0, max_seconds=1).passes)


def command_seconds(*words: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "rayrbc", *words, "tracking.uri=mlflow.db"]
        return best_seconds(
            lambda: subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL), 1
        )


def main() -> None:
    sweep = (
        f"-m seed=range({RUNS}) problem=minimax problem.dimension={DIMENSION} "
        f"problem.blocks={DIMENSION} algorithm=rcog algorithm.step={STEP} engine=local "
        f"stop.tol=0 stop.max_passes={passes_of_one_run()}"
    ).split()
    serial, parallel = command_seconds(*sweep, "sweep.parallel=1"), command_seconds(*sweep)
    report(
        f"sweep of {RUNS} runs on {usable_cpus()} CPUs: speed over one process",
        serial / parallel,
        at_least=1.6,
        detail=f"{serial:.1f} s against {parallel:.1f} s",
    )
    report(
        "rayrbc --help, in seconds",
        min(command_seconds("--help") for _ in range(3)),
        at_most=1,
    )


if __name__ == "__main__":
    main()

"""A sweep side by side on an embedded cluster, against the same sweep in one process.

Both are whole commands on a new MLflow store. The first ratio counts everything, with the fixed
cost of starting and ending Ray, so it grows with the sweep. The second counts from the start of the
first run to the end of the last, with the workers' imports, the plots and the logging. The runs are
bound by compute: their matrix fits in the cache.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import rayrbc
from benchmarks.measure import best_seconds, report
from rayrbc.core.cores import usable_cpus

RUNS = 4
DIMENSION = 250
STEP = 1e-7  # so short that no run converges, and every pass costs the same


def passes_in_a_second() -> float:
    game = rayrbc.problems.minimax(dimension=DIMENSION, blocks=DIMENSION)
    method = rayrbc.methods.RCOG(step=STEP)
    return rayrbc.solve(game, method, tol=0, max_seconds=1).passes


def command_seconds(words: list[str], folder: str | None = None) -> float:
    command = [sys.executable, "-m", "rayrbc", *words]
    return best_seconds(
        lambda: subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL), 1
    )


def sweep_seconds(words: list[str]) -> tuple[float, float]:
    """Of the whole command, and from its first run's start to its last run's end."""
    with tempfile.TemporaryDirectory() as folder:
        whole = command_seconds([*words, "tracking.uri=mlflow.db", "output=runs"], folder)
        starts, ends = (
            [file.stat().st_mtime for file in Path(folder).glob(f"runs/*/{name}")]
            for name in ("config.yaml", "result.json")
        )
    return whole, max(ends) - min(starts)


def main(run_seconds: float = 30.0) -> None:
    sweep = (
        f"-m seed=range({RUNS}) problem=minimax problem.dimension={DIMENSION} "
        f"problem.blocks={DIMENSION} algorithm=rcog algorithm.step={STEP} engine=local "
        f"stop.tol=0 stop.max_passes={round(run_seconds * passes_in_a_second())}"
    ).split()
    times = zip(sweep_seconds([*sweep, "sweep.parallel=1"]), sweep_seconds(sweep), strict=True)
    for span, (serial, parallel) in zip(("whole command", "once Ray is up"), times, strict=True):
        report(
            f"{RUNS} runs on {usable_cpus()} CPUs, speed over one process: {span}",
            serial / parallel,
            at_least=1.6,
            detail=f"{parallel:.1f} s against {serial:.1f} s",
        )
    help_seconds = min(command_seconds(["--help"]) for _ in range(3))
    report("rayrbc --help, in seconds", help_seconds, at_most=1)


if __name__ == "__main__":
    main()

"""Store what a release leaves with its users: `python -m tests.promises.store FOLDER`.

Run it with the release's own code, whenever that has a new format.
"""

import os
import shutil
import sqlite3
import sys
import tempfile
from contextlib import chdir, closing
from pathlib import Path

import numpy as np

from rayrbc.app.main import main
from tests.promises.cases import CASES, FURTHER

HOME = "/stored"  # stands for the folder in which the commands were typed
RUN = ("problem=minimax", "problem.dimension=24", "problem.blocks=6", "stop.max_passes=5")


def store_checkpoints(folder):
    """A checkpoint for each case, and its `x` and any `y` at that round and a few rounds later."""
    folder.mkdir(parents=True)
    points = {}
    for name, case in CASES.items():
        with tempfile.TemporaryDirectory() as scratch:
            stored = case.run(tol=0, max_iterations=case.rounds, checkpoint=scratch)
            shutil.copy(max(Path(scratch).iterdir()), folder / f"{name}.npz")
            further = case.rounds + FURTHER
            later = case.run(tol=0, max_iterations=further, checkpoint=scratch, resume=True)
        points[name] = np.stack([stored.x, later.x])
        if "y" in stored.solution:
            points[f"{name}.y"] = np.stack([stored.solution["y"], later.solution["y"]])
    np.savez_compressed(folder.with_name("points.npz"), **points)


def store_run(folder):
    """A run's folder, and the MLflow store that it was logged to, without this machine's paths."""
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        assert main([*RUN, "output=run"]) == 0
        here = os.getcwd()
        with closing(sqlite3.connect("mlflow.db")) as store:
            Path("mlflow.sql").write_text("\n".join(store.iterdump()) + "\n")
        for leftover in [*Path().glob("mlflow.db*"), *Path().rglob(".lock")]:
            leftover.unlink()
        for file in [Path("mlflow.sql"), *Path().rglob("*.yaml")]:
            file.write_text(file.read_text().replace(here, HOME))
        Path("mlartifacts").rename("artifacts")  # which version control would pass over
        shutil.copytree(here, folder)


if __name__ == "__main__":
    target = Path(sys.argv[1]).absolute()
    store_checkpoints(target / "checkpoints")
    store_run(target / "command")

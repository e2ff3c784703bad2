"""What the tests of the command share."""

import json
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np
import yaml

import rayrbc

GAME = ("problem=minimax", "problem.dimension=40", "problem.blocks=8")

OWN_MODULE = """\
import os
import numpy as np
from rayrbc import operators, problems

def cubic(size, fails=False, dies=False):
    target = np.arange(size) / size
    def operator(x):
        if fails and np.any(x):
            raise ZeroDivisionError("deep in my operator")
        if dies and np.any(x):
            os._exit(1)
        return x + np.tanh(x) - target
    return problems.Equation(operators.Function(operator, size, lipschitz=2, cocoercivity=0.5))
"""


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


class Stored:
    """A store, read through MLflow's own client."""

    def __init__(self, uri):
        from mlflow import MlflowClient

        self.uri, self.client = uri, MlflowClient(uri)

    def words(self, experiment):
        return f"tracking.uri={self.uri}", f"tracking.experiment={experiment}"

    def runs(self, experiment):
        found = self.client.get_experiment_by_name(experiment)
        return self.client.search_runs([found.experiment_id]) if found else []

    def steps(self, run, name="residual"):
        history = self.client.get_metric_history(run.info.run_id, name)
        return sorted(metric.step for metric in history)

    def artifacts(self, run):
        return {file.path for file in self.client.list_artifacts(run.info.run_id)}


def run_sql(file, script):
    with closing(sqlite3.connect(file)) as database:
        database.executescript(f"pragma synchronous = off; {script}")


def older_store(file, version):
    """What that version of MLflow made of a user's run `forest`, in the experiment `churn`."""
    run_sql(file, Path(__file__).with_name("stores").joinpath(f"mlflow-{version}.sql").read_text())
    return Path(file)


def record(folder):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(Path(folder, "result.json").read_text(), parse_constant=refuse)


def solution(folder):
    with np.load(Path(folder, "solution.npz")) as arrays:
        return arrays["x"]


def assert_equal_to_lone_runs(folders):
    game = rayrbc.problems.minimax(dimension=40, blocks=8)
    for folder in folders:
        config = yaml.safe_load((folder / "config.yaml").read_text())
        alone = rayrbc.solve(
            game, config["algorithm"]["_name_"], seed=config["seed"], **config["stop"]
        )
        np.testing.assert_allclose(solution(folder), alone.x, rtol=0, atol=1e-10)
        assert record(folder)["iterations"] == alone.iterations


def write_own_problem(folder, module):
    """A problem `cubic`, in a module and a config folder `mine` of the user's own."""
    (folder / f"{module}.py").write_text(OWN_MODULE)
    (folder / "mine" / "problem").mkdir(parents=True)
    config = f"# My own\n_target_: {module}.cubic\nsize: 6\nfails: false\ndies: false\n"
    (folder / "mine" / "problem" / "cubic.yaml").write_text(config)
    return "--config-dir", "mine", "problem=cubic"


def _heed_ctrl_c():
    """Tests that run in the background would pass an ignored SIGINT on."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def start(*words, **options):
    """The command in a process of its own."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen(
        [sys.executable, "-m", "rayrbc", *words], preexec_fn=_heed_ctrl_c, **pipes | options
    )


def wait_until(condition, seconds=120):
    """A condition that takes long to check is checked seldom."""
    deadline, began = time.monotonic() + seconds, time.thread_time()
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(min(1, 0.05 + 20 * (time.thread_time() - began)))
        began = time.thread_time()

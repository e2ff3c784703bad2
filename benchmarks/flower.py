"""FedAvg rounds per second against Flower's simulation, on the same clients and local steps.

Flower pins its own Ray, so it needs its own environment, which `make bench` sets up:

    python -m venv .venv/flower && .venv/flower/bin/pip install "flwr[simulation]==1.42.0" scipy

RAYRBC_FLOWER names another. Flower runs with its telemetry and update check off, and its Ray on
loopback. Start-up and two first rounds are not timed, and Flower evaluates nothing between rounds,
while rayrbc tests for convergence once a pass. Flower's server polls for replies every 0.1 s, which
bounds its rate on clients as light as these, and its clients keep nothing between rounds, so each
reads its small file again. With all clients active the two models must agree.
"""

import json
import logging
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse

import rayrbc
from benchmarks.federated import USUAL_SAMPLES, WIDTH, samples
from benchmarks.measure import report
from rayrbc import Engine
from rayrbc.core.cores import usable_cpus
from rayrbc.engines.ray.cluster import loopback_environment
from rayrbc.methods import FedAvg
from rayrbc.problems import federated_logistic
from rayrbc.samplings import Nice

CLIENTS, ACTIVE, ROUNDS = 20, (4, 20), 30
METHOD = FedAvg(step=0.5, local_steps=5)


def run_flower(python, parts):
    """For each number of active clients, Flower's seconds a round and its last model."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for client, (features, labels) in enumerate(parts):
            signed = features.multiply(labels[:, None]).tocsr()
            scipy.sparse.save_npz(folder / f"{client}.npz", signed, compressed=False)
        job = {"clients": CLIENTS, "active": ACTIVE, "rounds": ROUNDS, "width": WIDTH}
        (folder / "job.json").write_text(json.dumps(job | vars(METHOD) | {"cpus": usable_cpus()}))
        inherited = {key: value for key, value in os.environ.items() if key != "RAY_ADDRESS"}
        switches = {"FLWR_TELEMETRY_ENABLED": "0", "FLWR_DISABLE_UPDATE_CHECK": "1"}
        environment = inherited | switches | loopback_environment(folder / "home")
        command = [python, Path(__file__).with_name("flower_peer.py").absolute()]
        ended = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        if ended.returncode or not (folder / "found.json").exists():
            raise RuntimeError(f"Flower failed:\n{ended.stderr[-3000:]}")
        return json.loads((folder / "found.json").read_text())


def main():
    logging.getLogger("rayrbc").setLevel(logging.ERROR)
    python = Path(os.environ.get("RAYRBC_FLOWER", ".venv/flower")).absolute() / "bin" / "python"
    if not python.exists():
        print(f"skipped: {python} is missing; the top of benchmarks/flower.py says how to make it")
        return
    features, labels = samples(USUAL_SAMPLES)
    parts = [(features[i::CLIENTS], labels[i::CLIENTS]) for i in range(CLIENTS)]
    problem = federated_logistic(parts)
    for active, (seconds, model) in zip(ACTIVE, run_flower(python, parts), strict=True):
        for title, engine in (("default engine", "auto"), ("2 Ray workers", Engine("ray", 2))):
            options = {"sampling": Nice(active), "tol": 0, "max_iterations": ROUNDS}
            result = rayrbc.solve(problem, METHOD, engine=engine, **options)
            if active == CLIENTS:
                np.testing.assert_allclose(result.x, model, atol=1e-10)
            rate = ROUNDS / result.seconds
            what = f"FedAvg rounds a second / Flower's: {active} of {CLIENTS} active, {title}"
            report(what, rate * seconds, at_least=10, detail=f"{rate:.0f} and {1 / seconds:.1f}")


if __name__ == "__main__":
    main()

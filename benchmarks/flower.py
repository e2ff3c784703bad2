"""FedAvg rounds per second against Flower's simulation, on the same clients and local steps.

Flower pins its own Ray, so it needs its own environment, which `make bench` sets up:

    python -m venv .venv/flower
    .venv/flower/bin/pip install "flwr[simulation]==1.42.0" scipy torch==2.13.0

RAYRBC_FLOWER names another. Flower runs with its telemetry and update check off, and its Ray on
loopback with a CPU for each client at a time. Start-up and two first rounds are not timed, and
Flower evaluates nothing between rounds. Its server polls for replies every 0.1 s, which bounds its
rate on light clients, and its clients keep nothing between rounds, so each reads its file again.

On logistic regression rayrbc tests for convergence once a pass, and with all clients active the two
models must agree. The networks learn scikit-learn's digits, over 20 clients with Dirichlet(0.1)
labels and five a round. rayrbc has its default settings, so it pays for finding its step, and
Flower is given the last such step.
"""

import json
import logging
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import rayrbc
from benchmarks.federated import USUAL_SAMPLES, WIDTH, samples
from benchmarks.measure import report
from rayrbc import Engine
from rayrbc.core.cores import usable_cpus
from rayrbc.engines.ray.cluster import loopback_environment
from rayrbc.forms.federated.views import MINIBATCH_STEPS
from rayrbc.methods import FedAvg
from rayrbc.problems import federated_logistic, federated_network
from rayrbc.samplings import Nice

CLIENTS, ACTIVE, ROUNDS = 20, (4, 20), 30
METHOD = FedAvg(step=0.5, local_steps=5)
NETWORK_ROUNDS = {"small": 100, "large": 20}
ENGINES = {"default engine": "auto", "2 Ray workers": Engine("ray", 2)}


def run_flower(python, job, files):
    """For each of the job's runs, Flower's seconds a round and its last model.

    `files` has the arrays of each file that it reads, by the file's name.
    """
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for file, arrays in files.items():
            np.savez(folder / f"{file}.npz", **arrays)
        job = job | {"clients": CLIENTS, "cpus": usable_cpus()}
        (folder / "job.json").write_text(json.dumps(job))
        inherited = {key: value for key, value in os.environ.items() if key != "RAY_ADDRESS"}
        switches = {"FLWR_TELEMETRY_ENABLED": "0", "FLWR_DISABLE_UPDATE_CHECK": "1"}
        switches["PYTHONPATH"] = str(here := Path(__file__).parent.absolute())
        environment = inherited | switches | loopback_environment(folder / "home")
        command = [python, here / "flower_peer.py"]
        ended = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        found = [folder / f"found-{number}.npz" for number in range(len(job["runs"]))]
        if ended.returncode or not found[-1].exists():
            raise RuntimeError(f"Flower failed:\n{ended.stderr[-3000:]}")
        return [(float(one["seconds"]), one["x"]) for one in map(np.load, found)]


def compare_linear_models(python):
    features, labels = samples(USUAL_SAMPLES)
    parts = [(features[i::CLIENTS], labels[i::CLIENTS]) for i in range(CLIENTS)]
    problem, files = federated_logistic(parts), {"linear": {"x": np.zeros(WIDTH)}}
    for client, (own, signs) in enumerate(parts):
        signed = own.multiply(signs[:, None]).tocsr()
        files[client] = {"data": signed.data, "indices": signed.indices, "indptr": signed.indptr}
    runs = [vars(METHOD) | {"model": "linear", "active": n, "rounds": ROUNDS} for n in ACTIVE]
    found = run_flower(python, {"runs": runs}, files)
    for active, (seconds, model) in zip(ACTIVE, found, strict=True):
        for title, engine in ENGINES.items():
            options = {"sampling": Nice(active), "tol": 0, "max_iterations": ROUNDS}
            result = rayrbc.solve(problem, METHOD, engine=engine, **options)
            if active == CLIENTS:
                np.testing.assert_allclose(result.x, model, atol=1e-10)
            rate = ROUNDS / result.seconds
            what = f"FedAvg rounds a second / Flower's: {active} of {CLIENTS} active, {title}"
            report(what, rate * seconds, at_least=10, detail=f"{rate:.0f} and {1 / seconds:.1f}")


def compare_networks(python, rounds=NETWORK_ROUNDS):
    from sklearn.datasets import load_digits

    from benchmarks.flower_networks import MODELS

    pixels, labels = load_digits(return_X_y=True)
    train, test = np.split(np.random.default_rng(0).permutation(len(labels)), [1437])
    data, test = ((pixels[rows] / 16, labels[rows]) for rows in (train, test))
    problems, results, runs, files = {}, {}, [], {}
    for name, model in MODELS.items():
        problems[name] = problem = federated_network(
            model, data, clients=CLIENTS, partition="dirichlet", test=test
        )
        options = {"sampling": Nice(5), "max_iterations": rounds[name]}
        results[name] = {
            title: rayrbc.solve(problem, "fedavg", engine=engine, **options)
            for title, engine in ENGINES.items()
        }
        step = results[name]["default engine"].history["safe_step"][-1]
        settings = {"step": step, "local_steps": MINIBATCH_STEPS, "batch_size": problem.batch_size}
        runs.append(settings | {"model": name, "active": 5, "rounds": rounds[name]})
        files[name] = {"x": problem.handshake.start}
    for client, own in enumerate(problem.examples):
        files[client] = {"inputs": own.inputs, "targets": own.targets}
    found = run_flower(python, {"runs": runs}, files)
    for name, (seconds, x) in zip(MODELS, found, strict=True):
        theirs = problems[name].handshake.scores(x, np.zeros(0))["test_accuracy"]
        for title, result in results[name].items():
            rate, ours = result.iterations / result.seconds, result.summary["test_accuracy"]
            what = f"FedAvg rounds a second / Flower's: network of {len(x):,} weights, {title}"
            detail = f"{rate:.1f} and {1 / seconds:.1f}; accuracies {ours:.1%} and {theirs:.1%}"
            report(what, rate * seconds, at_least=1, detail=detail)


def main():
    logging.getLogger("rayrbc").setLevel(logging.ERROR)
    python = Path(os.environ.get("RAYRBC_FLOWER", ".venv/flower")).absolute() / "bin" / "python"
    if not python.exists():
        print(f"skipped: {python} is missing; the top of benchmarks/flower.py says how to make it")
        return
    compare_linear_models(python)
    compare_networks(python)


if __name__ == "__main__":
    main()

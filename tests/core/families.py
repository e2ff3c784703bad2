"""One short run from each family, and a program that makes it in a process of its own."""

import json
import os
import signal
import sys

import numpy as np

import rayrbc
from rayrbc import Engine, problems


def _samples():
    """Small whole numbers, so that the problems are the same to the bit on every machine."""
    features = (np.arange(1080).reshape(90, 12) ** 3 % 101 % 7 - 2).astype(float)
    return features, np.sign(features[:, :5].sum(axis=1) + np.arange(90) % 11 - 9.5)


def _constrained():
    matrix = _samples()[0][:6]
    return problems.constrained(matrix, matrix @ np.ones(12), np.arange(12.0), lower=0, blocks=6)


FAMILIES = {
    "rootfinding": lambda: problems.minimax(60, blocks=12),
    "federated": lambda: problems.federated_logistic(_samples(), clients=9, l2=1e-3),
    "bregman": lambda: problems.poisson(np.abs(_samples()[0]), np.arange(90) % 7, blocks=12),
    "primal_dual": _constrained,
}
ITERATIONS = 60


def run(family, **options):
    every = {"record_every": 5, "checkpoint_every": 0}
    short = {"sampling": "nice", "tol": 0, "max_iterations": ITERATIONS}
    return rayrbc.solve(FAMILIES[family](), **every, **short, **options)


def halfway(action):
    """A callback that calls `action` once, in the middle of the run."""
    pending = [action]

    def callback(progress):
        if pending and progress.record["iterations"] >= ITERATIONS / 2:
            pending.pop()()

    return callback


def _die():
    os.kill(os.getpid(), signal.SIGKILL)


def _wait_for_the_test():
    import ray

    print("halfway", ray.get_runtime_context().get_node_id(), flush=True)
    sys.stdin.readline()


if __name__ == "__main__":
    ending, family, argument = sys.argv[1:]
    if ending == "killed":
        run(family, engine=Engine("local", 3), checkpoint=argument, callback=halfway(_die))
    try:
        engine = Engine(workers=int(argument), wait_seconds=10)
        result = run(family, engine=engine, callback=halfway(_wait_for_the_test))
        print(json.dumps({"x": result.x.tolist(), "notes": result.notes}))
    except rayrbc.ClusterError as error:
        print(json.dumps({"error": str(error)}))

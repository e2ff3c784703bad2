"""The grid search behind the preset `rcog_figure6`: twelve settings for each method.

It prints the lowest relative gradient norm after 50 rounds, and the settings that gave it, beside
what the method reaches untuned. FedAvg's figure is a geometric mean over three seeds.
"""

import logging
from itertools import product

import numpy as np

import rayrbc
from benchmarks.measure import data_file, report
from rayrbc.methods import AcFedDR, FedAvg, FedOG
from rayrbc.problems import federated_logistic

ROUNDS = 50
CLIENTS = {"a9a": 20, "w7a": 30}

SPLITTINGS = [
    AcFedDR(schedule="arcog", resolvent_step=beta, relaxation=1.9, damping=r, restart=False)
    for beta, r in product((300, 1000, 2000, 3000, 5000, 10_000), (3, 30))
]
OPTIMISTS = [
    FedOG(forward_step=forward, step=step, optimism=optimism)
    for forward, (step, optimism) in product((4, 6, 8, 12, 24, 48), ((1.0, 0.8), (1.8, 0.0)))
]
AVERAGERS = [FedAvg(step=step) for step in (4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192)]


def reached(problem, method, sampling):
    """The gradient after ROUNDS rounds, counting those that set the method up or adapt it."""
    residuals = []
    for seed in range(1 if sampling == "full" else 3):
        options = {"sampling": sampling, "seed": seed, "tol": 0, "max_iterations": ROUNDS}
        result = rayrbc.solve(problem, method, engine="local", record_every=1, **options)
        within = result.history["gradient_norm"][result.history["rounds"] <= ROUNDS]
        residuals.append(np.inf if result.status == "diverged" else within[-1])
    return float(np.exp(np.mean(np.log(residuals))))


def main():
    logging.getLogger("rayrbc").setLevel(logging.ERROR)
    for name, clients in CLIENTS.items():
        if not (path := data_file(f"libsvm/{name}")):
            continue
        problem = federated_logistic(path, clients=clients, normalize=True, intercept=True)
        for title, grid, sampling in (
            ("AcFedDR", SPLITTINGS, "full"),
            ("FedOG", OPTIMISTS, "full"),
            ("FedAvg, a fifth active", AVERAGERS, None),
            ("FedAvg, all active", AVERAGERS, "full"),
        ):
            report(f"{name}: {title}, untuned", reached(problem, type(grid[0])(), sampling))
            found = {method: reached(problem, method, sampling) for method in grid}
            best = min(found, key=found.get)
            report(f"{name}: {title}, best of {len(grid)}", found[best], detail=str(best))


if __name__ == "__main__":
    main()

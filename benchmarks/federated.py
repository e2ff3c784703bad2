"""Federated methods: partial participation, several classes, and many clients.

The samples for the last are generated with the shape of a9a. Times on Ray are those spent
iterating, with the reviews that test for convergence.
"""

import logging
import statistics
import time
import tracemalloc

import numpy as np
import scipy.sparse
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

import rayrbc
from benchmarks.measure import data_file, report
from rayrbc import Engine
from rayrbc.problems import federated_logistic
from rayrbc.readers import read_samples
from rayrbc.samplings import Nice

WIDTH, ENTRIES, USUAL_SAMPLES = 123, 14, 32_000
SKEWED = {"clients": 50, "partition": "dirichlet", "l2": 1e-2, "intercept": True}
PARTICIPATION = [  # the data, what differs from SKEWED, and the active clients
    ("tables/spam.csv", {}, 5),
    ("tables/spam.csv", {"l2": 1e-3, "intercept": False}, 5),
    ("tables/spam.csv", {"l2": 1e-4, "normalize": True}, 5),
    ("tables/spam.csv", {"l2": 0, "l1": 1e-3}, 5),
    ("tables/spam.csv", {"concentration": 0.02}, 5),
    ("tables/spam.csv", {"partition": "even"}, 5),
    ("tables/spam.csv", {}, 1),
    ("tables/spam.csv", {}, 25),
    ("libsvm/a9a", {"l2": 1e-3}, 5),
    ("libsvm/w7a", {"l2": 1e-3, "clients": 200}, 4),
]


def samples(count):
    rng = np.random.default_rng(0)
    frequencies = 1 / np.arange(5, WIDTH + 5)
    columns = rng.choice(WIDTH, count * ENTRIES, p=frequencies / frequencies.sum())
    rows = np.arange(count).repeat(ENTRIES)
    features = scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), (count, WIDTH))
    return features, np.sign(features @ rng.normal(size=WIDTH) + 2 * rng.logistic(size=count))


def participation():
    """The work of the clients to 1e-6, as a median over three ways to deal and to sample."""
    for name, changes, active in PARTICIPATION:
        if not (path := data_file(name)):
            continue
        data, ratios = read_samples(path)[:2], []
        for seed in range(3):
            problem = federated_logistic(data, **SKEWED | changes, seed=seed)
            some, everyone = (
                rayrbc.solve(problem, sampling=sampling, engine="local", tol=1e-6, seed=seed)
                for sampling in (Nice(active), "full")
            )
            assert some.converged
            assert everyone.converged
            kinds = "client_updates", "client_requests"
            ratios.append([some.summary[kind] / everyone.summary[kind] for kind in kinds])
        updates, requests = map(statistics.median, zip(*ratios, strict=True))
        what = f"updates, {active} of {problem.blocks} active / all: {path.name}"
        detail = f"all requests {requests:.2f}, worst seed {np.max(ratios):.2f}; {changes or ''}"
        report(what, updates, at_most=2, detail=detail)


def several_classes():
    features, labels = load_digits(return_X_y=True)
    features, l2 = features / 16, 1e-3
    problem = federated_logistic((features, labels), partition="dirichlet", l2=l2, intercept=True)
    result = rayrbc.solve(problem, engine="local")
    peer = LogisticRegression(C=1 / (l2 * len(labels)), solver="newton-cholesky", tol=1e-12)
    peer.fit(features, labels)
    difference = np.abs(result.x - np.vstack([peer.coef_.T, peer.intercept_]).ravel()).max()
    detail = f"{result.status} in {result.summary['rounds']} rounds and {result.seconds:.2f} s"
    report("ten classes: largest difference from scikit-learn's weights", difference, detail=detail)


def problem_of(clients, each):
    return federated_logistic(samples(clients * each), clients=clients, l2=1e-4)


def many_clients():
    """One whole pass of the larger problem, so that its review is paid for."""
    few, many = problem_of(1000, 30), problem_of(10_000, 30)

    def seconds(problem, active):
        options = {"sampling": Nice(active), "tol": 0, "max_iterations": 200}
        return rayrbc.solve(problem, engine=Engine("ray", 2), **options).seconds / 200

    base, crowded, busier = seconds(few, 50), seconds(many, 50), seconds(many, 500)
    detail = f"{crowded * 1e3:.2f} ms and {base * 1e3:.2f} ms"
    report(
        "a round with 50 active: 10,000 clients / 1,000, 2 workers", crowded / base, detail=detail
    )
    detail = f"{busier * 1e3:.2f} ms"
    report("a round with 10,000 clients: 500 active / 50", busier / crowded, detail=detail)


def cost(clients, each):
    """Seconds and peak bytes of dealing the samples out and solving to 1e-6."""
    data = samples(clients * each)

    def run():
        began = time.perf_counter()
        problem = federated_logistic(data, clients=clients, l2=1e-4)
        assert rayrbc.solve(problem, engine="local", tol=1e-6).converged
        return time.perf_counter() - began

    seconds = run()
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak


def ten_times():
    rayrbc.solve(problem_of(2, 10), max_passes=1)  # loads the compiled code
    each = USUAL_SAMPLES // 20
    seconds, peak = cost(20, each)
    for title, size in (("clients", (200, each)), ("samples a client", (20, 10 * each))):
        more_seconds, higher_peak = cost(*size)
        detail = f"{seconds:.2f} s, {more_seconds:.2f} s"
        report(f"federated: time with ten times the {title}", more_seconds / seconds, detail=detail)
        detail = f"{peak / 1e6:.0f} MB, {higher_peak / 1e6:.0f} MB"
        report(f"federated: memory with ten times the {title}", higher_peak / peak, detail=detail)


def main():
    logging.getLogger("rayrbc").setLevel(logging.ERROR)
    threadpool_limits(1)
    participation()
    several_classes()
    ten_times()
    many_clients()


if __name__ == "__main__":
    main()

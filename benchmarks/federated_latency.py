"""Federated `async` against `sync` on three hosts, with 5 ms each way between server and clients.

Each mode runs its default method with all clients active. The modes take turns, and the figures
are medians. It needs root.
"""

import statistics

from sklearn.datasets import load_digits

import rayrbc
from benchmarks.federated import samples
from benchmarks.measure import report
from rayrbc import Engine
from rayrbc.engines.ray import spares
from rayrbc.problems import federated_logistic, federated_minimax
from tests.hosts import is_possible, running_hosts

LATENCY, TURNS = 5e-3, 5


def problems():
    data, (pictures, digits) = samples(3000), load_digits(return_X_y=True)
    skewed = {"partition": "dirichlet", "l2": 1e-2}
    yield "12 similar clients", federated_logistic(data, clients=12, l2=1e-3)
    yield "12 clients with l1", federated_logistic(data, clients=12, l1=1e-3)
    yield "50 skewed clients", federated_logistic(data, clients=50, **skewed)
    yield "ten classes", federated_logistic((pictures / 16, digits), clients=10, **skewed)
    yield "a game", federated_minimax(40, clients=12)


def seconds(problem, mode):
    spares.IDLE_SECONDS = 600
    result = rayrbc.solve(problem, engine=Engine("ray", 3, mode=mode))
    assert result.converged
    return result.seconds


def main():
    if not is_possible():
        return print("Skipped: it needs the right to make network namespaces, and iproute2.")
    with running_hosts() as hosts, hosts[0].program() as program:
        for host in hosts:  # a packet takes the delays of both its ends
            hosts.router.degrade(host.number, delay=LATENCY / 2)
        for name, problem in problems():
            _, *turns = (  # the first loads the compiled code
                [program.submit(seconds, problem, mode).result() for mode in ("sync", "async")]
                for _ in range(1 + TURNS)
            )
            ratio = statistics.median(free / waiting for waiting, free in turns)
            waiting, free = map(statistics.median, zip(*turns, strict=True))
            detail = f"{free:.2f} and {waiting:.2f} s"
            report(f"time to 1e-8, async / sync, {name}", ratio, at_most=1, detail=detail)


if __name__ == "__main__":
    main()

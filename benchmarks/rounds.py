"""What one exchange with two worker actors costs, by each transport.

The workers send the message back, and do nothing else. The transports take turns, and each figure
is the median of the turns' medians. The peer is Ray's plain calls.
"""

import statistics
import time

import numpy as np
import ray
from ray.dag import InputNode, MultiOutputNode

from benchmarks.measure import report
from rayrbc.core.arrays import Device
from rayrbc.core.collector import keep_freed_memory
from rayrbc.engines.ray import cluster
from rayrbc.engines.ray.actors import WorkerActor
from rayrbc.engines.ray.link import Credentials, Links
from rayrbc.engines.ray.teams import CallingTeam, LinkedTeam
from rayrbc.protocol import Shard

LENGTHS = {"1 kB": (125, 300), "1 MB": (125_000, 30)}  # of the message, and the exchanges a turn


def echoing_workers():
    class Echo(Shard):
        def update(self, message, blocks):
            return message

    workers = [WorkerActor.options(num_cpus=0).remote() for _ in range(2)]
    ray.get([worker.load.remote(Echo(), Device(), 1) for worker in workers])
    return workers


def by_calls():
    team = CallingTeam(echoing_workers(), Device())
    return lambda message: team.ask(Shard.update, message, None)


def by_link():
    workers, credentials = echoing_workers(), Credentials.new(encrypted=False)
    links = Links(2, "127.0.0.1", credentials)
    calls = [worker.listen.remote(at, True, credentials) for at, worker in enumerate(workers)]
    assert links.connect(dict(enumerate(ray.get(calls))))
    assert all(ray.get([worker.connect.remote({2: links.address}) for worker in workers]))
    team = LinkedTeam(links, Device())
    serving = [worker.serve.remote(2, True, None) for worker in workers]
    return lambda message, held=(workers, serving): team.ask(Shard.update, message, None)


def by_compiled_graph():
    @ray.remote(num_cpus=0)
    class Echo:
        def update(self, message):
            return message

    with InputNode() as given:
        outputs = MultiOutputNode([Echo.remote().update.bind(given) for _ in range(2)])
    graph = outputs.experimental_compile(_buffer_size_bytes=2_000_000)
    return lambda message: [len(answer) for answer in ray.get(graph.execute(message))]


def median_seconds(exchange, length, count):
    message, laps = np.ones(length), []
    for _ in range(count):
        began = time.perf_counter()
        exchange(message)
        laps.append(time.perf_counter() - began)
    return statistics.median(laps)


def main():
    cluster.connect()
    keep_freed_memory()  # as the driver actor does
    transports = {"calls": by_calls(), "link": by_link(), "compiled graph": by_compiled_graph()}
    for size, shape in LENGTHS.items():
        turns = [[median_seconds(one, *shape) for one in transports.values()] for _ in range(5)]
        seconds = dict(zip(transports, np.median(turns, axis=0), strict=True))
        for name in ("link", "compiled graph"):
            detail = f"{seconds[name] * 1e3:.3g} and {seconds['calls'] * 1e3:.3g} ms"
            what = f"an exchange of {size} each way with two workers: {name} / calls"
            report(what, seconds[name] / seconds["calls"], detail=detail)


if __name__ == "__main__":
    main()

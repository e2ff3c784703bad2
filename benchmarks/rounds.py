"""What a round on Ray costs beside its work, and the cost model that follows from it.

The overhead is the time of a round on Ray less that of the same round on local shards, reviews
included. The peer is one empty call to each of two actors, awaited together. Both are the best of
several interleaved runs.
"""

import logging

import numpy as np
import ray
import scipy.sparse
from threadpoolctl import threadpool_limits

import rayrbc
from benchmarks.measure import best_seconds, report
from rayrbc import Engine
from rayrbc.engines.ray import cluster
from rayrbc.methods import RCFA
from rayrbc.problems import affine, minimax
from rayrbc.samplings import Sets

BLOCKS_PER_WORKER = 32


@ray.remote(num_cpus=0, enable_task_events=False)
class Bare:
    def ping(self):
        pass


def round_seconds(problem, sampling, engine, rounds):
    """The quickest stretch between two reviews, for each of its rounds."""
    options = {"sampling": sampling, "engine": engine, "tol": 0, "max_iterations": rounds}
    history = rayrbc.solve(problem, RCFA(step=1e-6), **options).history
    return float(np.min(np.diff(history["seconds"]) / np.diff(history["iterations"])))


def overhead(workers, block_size, rounds):
    """Each worker updates one block a round, and hears of the blocks of all."""
    blocks = workers * BLOCKS_PER_WORKER
    size = blocks * block_size
    problem = affine(scipy.sparse.eye_array(size, format="csr"), np.ones(size), blocks=blocks)
    sampling = Sets([range(first, blocks, BLOCKS_PER_WORKER) for first in range(BLOCKS_PER_WORKER)])
    work = round_seconds(problem, sampling, Engine("local"), rounds)
    return round_seconds(problem, sampling, Engine("ray", workers), rounds) - work


def bare_round_trip(actors):
    def hundred():
        for _ in range(100):
            ray.get([actor.ping.remote() for actor in actors])

    return best_seconds(hundred, repeats=10) / 100


def main():
    logging.getLogger("rayrbc").setLevel(logging.ERROR)
    cluster.connect()
    actors = [Bare.remote() for _ in range(2)]
    bare, ours = np.min(
        [(bare_round_trip(actors), overhead(2, 10, 1500)) for _ in range(2)], axis=0
    )
    detail = f"{ours * 1e3:.2f} ms and {bare * 1e3:.2f} ms"
    report(
        "Ray round's overhead / bare round trip, 2 workers", ours / bare, at_most=1.5, detail=detail
    )

    # Beyond the number of cores, workers would also wait for each other.
    per_worker = max(0.0, ours - overhead(1, 10, 1500))
    fixed = max(0.0, ours - 2 * per_worker)
    # A worker gets an index and two values for each coordinate that moved in the last two rounds.
    message_bytes = 2 * (2 * 2 * 24 + 8) * 10_000
    per_byte = (overhead(2, 10_000, 300) - ours) / message_bytes
    with threadpool_limits(1):
        per_entry = round_seconds(minimax(6000), "full", Engine("local"), 12) / 6000**2
    print(
        f"cost model: {fixed * 1e3:.2f} ms + {per_worker * 1e3:.2f} ms a worker + "
        f"{per_byte * 1e9:.2f} ns a byte + {per_entry * 1e9:.2f} ns an entry / workers"
    )
    for dimension in (20_000, 200_000):
        work = per_entry * dimension**2
        for workers in (2, 8, 64):
            sent = (16 * workers + 8) * dimension
            seconds = fixed + per_worker * workers + per_byte * sent + work / workers
            what = f"predicted speed-up, dense p = {dimension}, full sampling, {workers} workers"
            report(what, work / seconds, detail=f"{seconds * 1e3:.0f} ms a round")


if __name__ == "__main__":
    main()

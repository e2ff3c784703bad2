"""Workers sum long vectors by NCCL where each has a GPU of its own, and else through the host."""

import multiprocessing
import os
import queue
import threading
from contextlib import closing

import numpy as np
import pytest

from rayrbc.core.cuda import CudaDevice
from rayrbc.engines.peers import PeerTeam
from rayrbc.engines.ray.link import Credentials, Links
from rayrbc.engines.ray.replicas import LinkedNetwork
from rayrbc.engines.team import ShardHost
from rayrbc.linalg.sharded import each, largest, total
from rayrbc.protocol import Shard
from tests.support import needs_gpu

PARTS = np.random.default_rng(0).standard_normal((2, 60_000))


def work(rank, credentials, addresses, results, environment):
    os.environ.update(environment)
    with closing(Links(rank, "127.0.0.1", credentials)) as links:
        addresses[rank].put(links.address)
        links.connect({1 - rank: addresses[1 - rank].get(timeout=60)})
        device = CudaDevice()
        team = PeerTeam([ShardHost(Shard(), device)], LinkedNetwork(links, 2))
        parts = each(device.put, team.communicator.scatter(PARTS))
        found = [total(parts), *total(each(lambda part: (part[:3], part[::2]), parts))]
        sent = team.usage.bytes
        results.put(([device.get(one) for one in (*found, largest(parts))], sent))
        addresses[2].get(timeout=60)  # a closed link would drop the last message


def bytes_through_the_host(start, make_queue, environments):
    addresses, results = [make_queue() for _ in range(3)], make_queue()
    shared = Credentials.new(False), addresses, results
    workers = [
        start(target=work, args=(rank, *shared, environment), daemon=True)
        for rank, environment in enumerate(environments)
    ]
    for worker in workers:
        worker.start()
    answers, sums = [results.get(timeout=60) for _ in workers], PARTS.sum(axis=0)
    for _ in workers:
        addresses[2].put(None)
    for worker, (found, _) in zip(workers, answers, strict=True):
        worker.join(10)
        for one, right in zip(found, [sums, sums[:3], sums[::2], PARTS.max(axis=0)], strict=True):
            np.testing.assert_array_equal(one, right)
    return answers[0][1]


@pytest.mark.parametrize("trouble", [None, "one GPU", "no NCCL", "no interface", "no route"])
def test_on_the_stand_in(trouble, meter, monkeypatch):
    from cupy.cuda import nccl, runtime

    def refuse(*_):
        raise nccl.NcclError

    monkeypatch.setattr(os, "environ", os.environ.copy())
    monkeypatch.setattr(nccl, "available", trouble != "no NCCL")
    if trouble != "one GPU":
        monkeypatch.setattr(runtime, "getDeviceProperties", lambda _: {"uuid": os.urandom(16)})
    if trouble == "no interface":
        monkeypatch.setattr(nccl, "get_unique_id", refuse)
    if trouble == "no route":
        monkeypatch.setattr(nccl, "NcclCommunicator", refuse)
    sent = bytes_through_the_host(threading.Thread, queue.Queue, [{}, {}])
    assert sent > PARTS[0].nbytes if trouble else sent < 2000


@needs_gpu
@pytest.mark.parametrize("hosts", ["ab", "aa"])
def test_on_a_gpu_that_passes_for_two(hosts):
    context = multiprocessing.get_context("spawn")
    names = [{"NCCL_HOSTID": host} for host in hosts]
    sent = bytes_through_the_host(context.Process, context.Queue, names)
    assert sent < 2000 if hosts == "ab" else sent > PARTS[0].nbytes

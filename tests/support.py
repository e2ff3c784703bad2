"""Helpers that tests of every family share."""

from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import array_api_strict as strict
import numpy as np
import pytest
import scipy.sparse

import rayrbc
from rayrbc.core.arrays import Device

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def data_file(name):
    """The path of a public data set; the test is skipped without it."""
    if not (DATA / name).exists():
        pytest.skip(f"needs the data set {name}")
    return DATA / name


def iterates(problem, method, count, key="x", **options):
    """The starting point and the first `count` iterates of a run."""
    seen = []
    rayrbc.solve(
        problem,
        method,
        tol=0,
        max_iterations=count,
        record_every=1,
        callback=lambda progress: seen.append(progress.solution()[key]),
        **options,
    )
    return np.array(seen)


def drawn_rounds(sampling, blocks, count, seed=0):
    """The blocks of the first `count` rounds of a run."""
    from rayrbc.samplings.stream import Sampler

    sampler = Sampler(sampling, blocks, seed)
    return [sampler.rounds(k, 1).blocks for k in range(count)]


class StrictSparse:
    """Offers only what the array path may use of a sparse matrix on a device."""

    def __init__(self, dense):
        self._dense, self.shape = dense, dense.shape

    def __matmul__(self, other):
        return self._dense @ other

    def diagonal(self, k=0):
        return strict.linalg.diagonal(self._dense, offset=k)

    @property
    def T(self):
        return StrictSparse(self._dense.T)


class StrictDevice(Device):
    """Stands in for a GPU: its arrays refuse to mix with host arrays or to turn into them."""

    on_host = False

    @property
    def xp(self):
        return strict

    def put(self, host):
        if scipy.sparse.issparse(host):
            return StrictSparse(self.put(host.toarray()))
        return strict.asarray(np.array(host), device=strict.Device("device1"))

    def get(self, array):
        return np.array(np.asarray(array.to_device(strict.Device("CPU_DEVICE"))))


def has_gpu():
    try:
        import cupy

        return cupy.cuda.runtime.getDeviceCount() > 0
    except (ImportError, RuntimeError):
        return False


needs_gpu = pytest.mark.skipif(not has_gpu(), reason="needs CuPy and a GPU")


@contextmanager
def through_the_driver():
    """Keeps a simulated run's coordinator apart from its shards, so that all between is pickled."""
    with mock.patch("rayrbc.engines.peers.is_replicated", return_value=False):
        yield

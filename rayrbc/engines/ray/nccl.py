"""Sums of long vectors straight from GPU to GPU, by NCCL.

Ray's collective library wraps the same calls of CuPy, but needs PyTorch, and keeps an actor of its
own that would outlive a killed run.
"""

import os
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from rayrbc.core.arrays import Array
from rayrbc.engines.ray.link import JOINING_SECONDS, uses_tls

ON_ONE_NODE = {"NCCL_SOCKET_IFNAME": "lo", "NCCL_IB_DISABLE": "1", "NCCL_RAS_ENABLE": "0"}


class Nccl:
    """One worker's end. All workers make theirs together, and `gather` lists a value of each."""

    def __init__(self, rank: int, on_one_node: bool, gather: Callable[[Any], list[Any]]) -> None:
        self._communicator: Any = None
        # NCCL does not encrypt, and refuses two ranks on one GPU.
        gpus = gather(_own_gpu() if on_one_node or not uses_tls() else None)
        self.is_joined = all(gpus) and len(set(gpus)) == len(gpus)
        if not self.is_joined:
            return
        os.environ.update(ON_ONE_NODE if on_one_node else {})
        if (key := gather(_new_key() if rank == 0 else None)[0]) is None:
            self.is_joined = False
            return
        # Behind a firewall it would wait for ever.
        joining = threading.Thread(target=self._join, args=(len(gpus), key, rank), daemon=True)
        joining.start()
        joining.join(2 * JOINING_SECONDS)
        self.is_joined = all(gather(self._communicator is not None))

    def total(self, part: Array) -> Array:
        """It is queued like any kernel, and the host does not wait."""
        return _summed(self._communicator, part)

    def _join(self, size: int, key: Any, rank: int) -> None:
        import cupy
        from cupy.cuda import nccl

        with suppress(nccl.NcclError), cupy.cuda.Stream(non_blocking=True):
            communicator = nccl.NcclCommunicator(size, key, rank)
            if float(_summed(communicator, cupy.ones(1))[0]) == size:
                self._communicator = communicator


def _own_gpu() -> tuple[str | None, bytes] | None:
    """How NCCL tells it from the others, if NCCL is installed."""
    import cupy
    from cupy.cuda import nccl

    if not nccl.available:
        return None
    uuid = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.Device().id)["uuid"]
    return os.environ.get("NCCL_HOSTID"), bytes(uuid)


def _new_key() -> Any:
    """None if NCCL finds no network interface to listen on."""
    from cupy.cuda import nccl

    with suppress(nccl.NcclError):
        return nccl.get_unique_id()
    return None


def _summed(communicator: Any, part: Array) -> Array:
    import cupy
    from cupy.cuda import nccl

    total = cupy.array(part, dtype=cupy.float64, order="C")
    place, stream = total.data.ptr, cupy.cuda.get_current_stream().ptr
    communicator.allReduce(place, place, total.size, nccl.NCCL_FLOAT64, nccl.NCCL_SUM, stream)
    return total

"""Ranks are threads, and a pointer is the array itself."""

import secrets
import threading

available, NCCL_FLOAT64, NCCL_SUM = True, 8, 0
_groups = {}


class NcclError(RuntimeError):
    pass


def get_unique_id():
    return secrets.token_bytes(128)


class NcclCommunicator:
    def __init__(self, ndev, commId, rank):
        self._rank = rank
        self._meeting, self._parts = _groups.setdefault(commId, (threading.Barrier(ndev), {}))

    def allReduce(self, sendbuf, recvbuf, count, datatype, op, stream):
        self._parts[self._rank] = sendbuf.copy()
        self._meeting.wait(10)
        recvbuf[...] = sum(self._parts[rank] for rank in sorted(self._parts))
        self._meeting.wait(10)

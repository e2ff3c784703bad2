"""A direct socket between the driver and a worker, which costs a fraction of a call through Ray.

Both ends prove that they know the run's secret, by the standard library's challenge, before
anything else is read. Like Ray's own traffic without TLS, what follows is not encrypted.
"""

import os
import select
import shutil
import socket
import struct
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from multiprocessing import AuthenticationError
from multiprocessing.connection import Connection, answer_challenge, deliver_challenge
from typing import Any, TypeAlias

import numpy as np

Address: TypeAlias = str | tuple[str, int]  # the path of a Unix socket, or a host and a port

PATIENCE = 10.0  # seconds for all ends to join
HANDSHAKE_SECONDS = 2  # for each read of it, so that a silent stranger holds nobody up for long
BUFFER_BYTES = 2**22
_HEAD = struct.Struct("<QQ")  # the size of the first frame, and the number of others
_WHOLE = int(getattr(socket, "MSG_WAITALL", 0))


class LinkBroken(ConnectionError):
    """The other end has gone. Ray knows why."""


class Link:
    """One end. Messages are lists of frames."""

    def __init__(self, connected: socket.socket) -> None:
        self.socket = connected
        if connected.family == socket.AF_UNIX:
            connected.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, BUFFER_BYTES)
        else:
            connected.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connected.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        self._poller = select.poll()
        self._poller.register(connected, select.POLLIN)

    @classmethod
    def to(cls, address: Address, secret: bytes, number: int) -> "Link":
        """Join the listener as the given worker, or raise `OSError`."""
        if isinstance(address, str):
            (end := socket.socket(socket.AF_UNIX)).connect(address)
        else:
            end = socket.create_connection(address, PATIENCE)
        _authenticate(end, secret, (answer_challenge, deliver_challenge), int(PATIENCE))
        end.sendall(number.to_bytes(4, "little"))
        return cls(end)

    def send(self, frames: Sequence[Any]) -> None:
        first, *others = frames
        head = struct.pack(f"<{len(frames) + 1}Q", len(first), len(others), *map(len, others))
        try:
            self.socket.sendall(head + first)
            for frame in others:
                self.socket.sendall(frame)
        except OSError as error:
            raise LinkBroken from error

    def receive(self) -> list[Any]:
        first, others = _HEAD.unpack(self._filled(bytearray(_HEAD.size)))
        rest = self._filled(bytearray(8 * others + first))
        if not others:
            return [rest]
        sizes = struct.unpack_from(f"<{others}Q", rest)
        return [rest[8 * others :], *(self._filled(np.empty(size, np.uint8)) for size in sizes)]

    def stay_awake(self, seconds: float) -> None:
        """Wait a while for a message without sleeping, since a sleeping core wakes late."""
        deadline = time.perf_counter() + seconds
        while not self._poller.poll(0) and time.perf_counter() < deadline:
            os.sched_yield()

    def fileno(self) -> int:
        return self.socket.fileno()

    def close(self) -> None:
        self.socket.close()

    def _filled(self, buffer: Any) -> Any:
        try:
            done = self.socket.recv_into(buffer, 0, _WHOLE)
            while done < len(buffer):  # a signal cut the read short, or the link ended
                if not (more := self.socket.recv_into(memoryview(buffer)[done:], 0, _WHOLE)):
                    raise LinkBroken
                done += more
        except OSError as error:
            raise LinkBroken from error
        return buffer


class Listener:
    """The driver's end while the workers join: on `host`, or else in a private folder."""

    def __init__(self, host: str | None) -> None:
        self._folder = None
        if host is None:
            self._folder = tempfile.mkdtemp(prefix="rayrbc-link-")
            with suppress(OSError):  # the path may be too long for a socket
                path = os.path.join(self._folder, "socket")
                self._socket = socket.create_server(path, family=socket.AF_UNIX)
                self.address: Address = path
                return
        family = socket.AF_INET6 if host and ":" in host else socket.AF_INET
        self._socket = socket.create_server((host or "127.0.0.1", 0), family=family, backlog=1024)
        self.address = self._socket.getsockname()[:2]

    def admit(self, count: int, secret: bytes) -> list[Link] | None:
        """Once: the links of so many workers in their order, or None if some never came."""
        links: dict[int, Link] = {}
        deadline = time.monotonic() + PATIENCE
        while len(links) < count and (left := deadline - time.monotonic()) > 0:
            self._socket.settimeout(left)
            with suppress(OSError):
                end = self._socket.accept()[0]
                _authenticate(end, secret, (deliver_challenge, answer_challenge), HANDSHAKE_SECONDS)
                links[int.from_bytes(end.recv(4, _WHOLE), "little")] = Link(end)
        self._socket.close()
        if self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)
        if sorted(links) == list(range(count)):
            return [links[number] for number in range(count)]
        for link in links.values():
            link.close()
        return None


def _authenticate(end: socket.socket, secret: bytes, steps: Sequence[Any], seconds: int) -> None:
    end.setblocking(True)
    end.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, struct.pack("ll", seconds, 0))
    try:
        with Connection(os.dup(end.fileno())) as connection:
            for step in steps:
                step(connection, secret)
    except (OSError, EOFError, AssertionError, ValueError, AuthenticationError) as error:
        end.close()
        raise ConnectionRefusedError("The other end does not know the run's secret.") from error
    end.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, struct.pack("ll", 0, 0))

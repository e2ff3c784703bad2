"""Telling a process that computes for long from one that is frozen, or cannot be reached.

A heartbeat is an empty connection to the port on which Ray serves that process. Ray's own threads
answer it whatever Python is doing, and any firewall that lets Ray work lets it through.
"""

import logging
import socket
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Any, TypeAlias, TypeVar

import psutil

from rayrbc.core.errors import ClusterError, ProcessLost

log = logging.getLogger("rayrbc")

Address: TypeAlias = tuple[str, int]
Answer = TypeVar("Answer")

BEATS = 10  # that a peer misses before it is lost
SUSPECT = 3  # and before it is named
REACHING_SECONDS = 4.0  # enough for TCP to try three times
QUIET_SECONDS = 25.0  # the longest wait without a word
LOOK_SECONDS = 0.2


def own_port() -> int:
    """Where Ray serves this worker process. Ask before anything else listens."""
    links = psutil.Process().net_connections("tcp")
    return int(next(link.laddr.port for link in links if link.status == psutil.CONN_LISTEN))


class Peer:
    """Beats are counted, not timed, so that a pause of this process is not blamed on the peer."""

    def __init__(self, address: Address) -> None:
        self.address, self.missed = address, 0
        self._socket: socket.socket | None = None
        self._is_connected = self._has_answered = False
        self._connect()

    def has_answered(self) -> bool:
        """The kernel accepts for a frozen process too, but only a live one greets or hangs up."""
        if self._socket and not self._has_answered:
            with suppress(OSError):
                if not self._is_connected:
                    self._socket.getpeername()
                    self._socket.shutdown(socket.SHUT_WR)
                    self._is_connected = True
                with suppress(ConnectionResetError):
                    self._socket.recv(4096)
                self._has_answered = True
        return self._has_answered

    def beat(self) -> None:
        self.missed = 0 if self.has_answered() else self.missed + 1
        if not self.missed or not (self._is_connected or self.missed % 2):
            self._connect()

    def close(self) -> None:
        if self._socket:
            self._socket.close()

    def _connect(self) -> None:
        self.close()
        self._socket, self._is_connected, self._has_answered = None, False, False
        with suppress(OSError):
            self._socket = socket.socket(
                socket.AF_INET6 if ":" in self.address[0] else socket.AF_INET
            )
            self._socket.setblocking(False)
            self._socket.connect(self.address)


def unanswered(addresses: Mapping[str, Address], seconds: float = REACHING_SECONDS) -> set[str]:
    """The names of those that do not answer in time."""
    waiting = {name: Peer(address) for name, address in addresses.items()}
    peers, deadline = list(waiting.values()), time.monotonic() + seconds
    while waiting and time.monotonic() < deadline:
        time.sleep(0.005)
        waiting = {name: peer for name, peer in waiting.items() if not peer.has_answered()}
    for peer in peers:
        peer.close()
    return set(waiting)


class Watch:
    """A run's view of its peers. Whatever waits for the cluster calls `look` meanwhile."""

    kind_of_peer = Peer

    def __init__(self, silent_seconds: float, on_wait: Callable[[bool], None]) -> None:
        self.period, self.on_wait = silent_seconds / BEATS, on_wait
        self.peers: dict[str, Peer] = {}  # hosts come before their actors
        self.head: tuple[str, Peer, float] | None = None  # with the seconds that it may be silent
        self.awaited = "the cluster"  # if empty, only faults are spoken of
        self._beat_at = self._began_at = self._spoke_at = time.monotonic()
        self._named: set[str] = set()

    @property
    def is_headless(self) -> bool:
        return bool(self.head and self.head[1].missed >= SUSPECT)

    def add(self, name: str, address: Address) -> None:
        self.drop(name)
        self.peers[name] = self.kind_of_peer(address)

    def drop(self, *names: str) -> None:
        for name in self.peers.keys() & names:
            self.peers.pop(name).close()

    def begin(self, awaited: str) -> None:
        """A new wait starts."""
        self.awaited = awaited
        self._began_at = self._spoke_at = time.monotonic()

    def look(self) -> None:
        """Raises `ProcessLost`, `ClusterError` if the head is lost, or what `on_wait` does."""
        now = time.monotonic()
        peers = ({self.head[0]: self.head[1]} if self.head else {}) | self.peers
        if now - self._beat_at >= self.period:
            self._beat_at = now
            self.beat(peers)
        silent = [name for name, peer in peers.items() if peer.missed >= SUSPECT]
        if set(silent) - self._named or now - self._spoke_at >= QUIET_SECONDS:
            self._speak(silent, peers, now)
        self._named = set(silent)
        # With no peer to watch, any long wait may be a fault.
        self.on_wait(bool(silent) or (not peers and now - self._began_at > BEATS * self.period))
        if self.head and self.is_headless:  # nothing can be replaced without it
            name, head, seconds = self.head
            if head.missed * self.period >= seconds:
                raise ClusterError(f"Lost the cluster: {name} has not answered for {seconds:g} s.")
        elif lost := [name for name in silent if peers[name].missed >= BEATS]:
            raise ProcessLost(f"{lost[0]} has not answered for {BEATS * self.period:g} s.")

    def beat(self, peers: Mapping[str, Peer]) -> None:
        for peer in peers.values():
            peer.beat()

    def ask(self, call: Callable[..., Answer], *arguments: Any) -> Answer:
        """For a call to the head, which Ray would wait for until it ends this process."""
        self.look()
        if not self.head:
            return call(*arguments)
        answer: Future[Answer] = Future()

        def run() -> None:
            try:
                answer.set_result(call(*arguments))
            except BaseException as error:
                answer.set_exception(error)

        threading.Thread(target=run, daemon=True).start()
        while not wait([answer], LOOK_SECONDS).done:
            self.look()
        return answer.result()

    def close(self) -> None:
        self.drop(*self.peers)
        if self.head:
            self.head[1].close()

    def _speak(self, silent: list[str], peers: Mapping[str, Peer], now: float) -> None:
        self._spoke_at = now
        if silent:
            seconds = peers[silent[0]].missed * self.period
            log.warning(f"Waiting for {listed(silent)}: no answer for {seconds:.0f} s.")
        elif self.awaited:  # while actors answer, they merely compute for long
            say = log.info if self.peers else log.warning
            say(f"Waiting for {self.awaited}, for {now - self._began_at:.0f} s so far.")


def listed(names: list[str], most: int = 4) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")

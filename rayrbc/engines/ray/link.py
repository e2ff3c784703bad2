"""ZeroMQ sockets between a run's actors, which cost a fraction of a call through Ray.

Each listens on a free TCP port: on loopback if all are on one node, and else on its node's address.
An actor is admitted by the run's credentials, before anything that it sends is read. Like Ray's own
traffic, the links are encrypted (by CurveZMQ) only if Ray uses TLS.
"""

import hmac
import logging
import os
import secrets
import time
from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import zmq
from zmq.auth.thread import ThreadAuthenticator
from zmq.utils.monitor import recv_monitor_message

JOINING_SECONDS = 10.0
# ZeroMQ's own thread answers heartbeats, so a long computation is not taken for silence.
SILENT_SECONDS = 20.0
AWAKE_SECONDS = 0.002  # for which an actor with a core of its own expects the next message
_UNHEARD = logging.Logger("", logging.CRITICAL)  # for debugging, pyzmq logs passwords
ENDINGS = zmq.EVENT_DISCONNECTED | zmq.EVENT_CLOSED


class LinkBroken(ConnectionError):
    """Another actor has gone, or has fallen silent. Ray may know why."""


def uses_tls() -> bool:
    return os.environ.get("RAY_USE_TLS", "0").lower() in ("1", "true")


@dataclass(frozen=True, repr=False)
class Credentials:
    """A password, or for encrypted links one pair of CURVE keys, which all actors share."""

    secret: bytes
    public: bytes | None = None

    @classmethod
    def new(cls, encrypted: bool) -> "Credentials":
        if not encrypted:
            return cls(secrets.token_hex(32).encode())
        public, secret = zmq.curve_keypair()
        return cls(secret, public)

    def demand(self, inbox: Any, authenticator: ThreadAuthenticator) -> None:
        if self.public:
            authenticator.configure_curve_callback(credentials_provider=self)
            inbox.curve_secretkey, inbox.curve_server = self.secret, True
        else:
            authenticator.configure_plain(passwords={"rayrbc": self.secret.decode()})
            inbox.plain_server = True

    def present(self, outbox: Any) -> None:
        if self.public:
            outbox.curve_secretkey = self.secret
            outbox.curve_publickey = outbox.curve_serverkey = self.public
        else:
            outbox.plain_username, outbox.plain_password = b"rayrbc", self.secret

    def callback(self, domain: str, key: bytes) -> bool:
        """Whether to admit the holder of this key, as pyzmq asks it."""
        return hmac.compare_digest(key, self.public or b"")


class Links:
    """One actor's end of them all. Actors go by number, and a message is a list of frames."""

    has_own_core = False

    def __init__(
        self, number: int, host: str, credentials: Credentials, silent: float = SILENT_SECONDS
    ) -> None:
        self.number, self._context = number, zmq.Context()
        self._authenticator = ThreadAuthenticator(self._context, log=_UNHEARD)
        self._authenticator.start()
        self._inbox, self._outbox = self._socket(), self._socket()
        credentials.demand(self._inbox, self._authenticator)
        credentials.present(self._outbox)
        self._outbox.routing_id, self._outbox.router_mandatory = _name(number), True
        self._outbox.reconnect_ivl = -1  # another process may have the port by then
        self._outbox.heartbeat_ivl = int(100 * silent)
        self._outbox.heartbeat_timeout = int(1000 * silent)
        self._outbox.tcp_maxrt = int(1000 * silent)  # no heartbeat passes a stuck message
        self._events = self._outbox.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED | ENDINGS)
        self._poller = zmq.Poller()
        for socket in (self._inbox, self._events):
            self._poller.register(socket, zmq.POLLIN)
        self._arrived: dict[int, deque[list[Any]]] = defaultdict(deque)
        self._inbox.ipv6 = self._outbox.ipv6 = ":" in host
        self._inbox.bind(f"tcp://[{host}]:*" if ":" in host else f"tcp://{host}:*")
        self.address: str = self._inbox.last_endpoint.decode()

    def connect(self, addresses: Mapping[int, str]) -> bool:
        """Whether all these actors could be reached, and have admitted this one."""
        for number, address in addresses.items():
            self._outbox.setsockopt(zmq.CONNECT_ROUTING_ID, _name(number))
            self._outbox.connect(address)
        deadline = time.monotonic() + JOINING_SECONDS
        return all(
            self._events.poll(max(0, int(1000 * (deadline - time.monotonic()))))
            and recv_monitor_message(self._events)["event"] == zmq.EVENT_HANDSHAKE_SUCCEEDED
            for _ in addresses
        )

    def send(self, to: int, frames: Sequence[Any]) -> None:
        """The frames are copied, so their arrays may change afterwards."""
        try:
            self._outbox.send_multipart([_name(to), *frames])
        except zmq.ZMQError as error:
            raise LinkBroken(f"The link to actor {to} has ended.") from error

    def receive(self, sender: int) -> list[Any]:
        return self._arrived[self.first_of([sender])].popleft()

    def first_of(self, senders: Sequence[int]) -> int:
        """Wait for a message from any of these, and return the first that has one."""
        while len(senders) > 1 and self._has_mail():
            self._take_in()
        while (sender := next((one for one in senders if self._arrived[one]), None)) is None:
            self._wait()
            self._take_in()
        return sender

    def close(self) -> None:
        if not self._context.closed:
            self._authenticator.stop()
            self._context.destroy(linger=0)

    def _socket(self) -> Any:
        socket = self._context.socket(zmq.ROUTER)
        socket.hwm = 0  # a full queue would drop messages; the protocol keeps them short
        return socket

    def _has_mail(self) -> bool:
        return bool(self._inbox.get(zmq.EVENTS) & 1)

    def _wait(self) -> None:
        """At first without sleeping, since a sleeping core wakes late."""
        deadline = time.perf_counter() + AWAKE_SECONDS * self.has_own_core
        while not self._has_mail():
            if time.perf_counter() < deadline:
                os.sched_yield()
            elif self._inbox not in dict(self._poller.poll()):
                address = recv_monitor_message(self._events)["endpoint"].decode()
                raise LinkBroken(f"The actor at {address} has ended, or has fallen silent.")

    def _take_in(self) -> None:
        sender, frames = int(self._inbox.recv()), [self._inbox.recv(copy=False)]
        while frames[-1].more:
            frames.append(self._inbox.recv(copy=False))
        self._arrived[sender].append([frame.buffer for frame in frames])


def _name(number: int) -> bytes:
    return b"%d" % number

"""The server's calls to its clients, wherever they are, and the traffic that they make."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np

from rayrbc.core.arrays import Indices, Vector, namespace
from rayrbc.core.saved import keys
from rayrbc.forms.blocks.state import State
from rayrbc.linalg.sharded import mapped

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")


class ClientCalls:
    """A question is a method of the clients' group. `call` takes its name to every group."""

    def __init__(
        self, call: Callable[[str, tuple[Any, ...]], list[Any]], groups: Any = None
    ) -> None:
        self.call, self.groups = call, groups  # the latter as a sharded value

    @classmethod
    def of(cls, group: object) -> "ClientCalls":
        """To a single group in this process."""
        return cls(lambda name, arguments: [getattr(group, name)(*arguments)], group)

    def ask(
        self,
        question: Callable[Concatenate[Any, Arguments], Answer],
        *arguments: Arguments.args,
        **never: Arguments.kwargs,
    ) -> Answer:
        """The groups' answers, joined as if one group had all the clients."""
        answer: Answer = _joined(self.call(question.__name__, arguments))
        return answer


@dataclass(frozen=True)
class ByClient:
    """A part of a message with a row for each client."""

    rows: Vector


def addressed(message: Any, clients: Indices | slice) -> Any:
    """What these clients are sent of a message."""
    return mapped(lambda part: part.rows[clients, ...] if type(part) is ByClient else part, message)


@dataclass
class Traffic:
    """What the run would cost if every client were a machine of its own."""

    saved = keys("rounds", "client_updates", "client_requests", "bytes_sent", "monitoring_bytes")

    rounds: int = 0  # with those that set the method up or adapt it
    client_updates: int = 0
    client_requests: int = 0  # with those of the extra rounds
    bytes_sent: int = 0  # in these rounds, both ways
    monitoring_bytes: int = 0  # for the stopping test

    def count_round(self, clients: int, message: Any, replies: Any) -> None:
        self.rounds += 1
        self.client_requests += clients
        self.bytes_sent += clients * count_bytes(message) + count_bytes(replies)

    def count_monitoring(self, clients: int, x: Vector) -> None:
        """Each client is sent `x`, and returns its operator's value and its loss."""
        self.monitoring_bytes += clients * (2 * x.nbytes + 8)


def count_bytes(payload: Any) -> int:
    """Of replies, or of one client's message."""
    if isinstance(payload, np.ndarray):
        return payload.nbytes
    if getattr(payload, "ndim", 0):  # floats on a device
        return int(8 * payload.size)
    if isinstance(payload, tuple | list):
        return sum(map(count_bytes, payload))
    if isinstance(payload, dict | State):
        return count_bytes([*(payload if isinstance(payload, dict) else vars(payload)).values()])
    if isinstance(payload, ByClient):
        return count_bytes(payload.rows[:1, ...])
    return 0 if payload is None else 8


def _joined(answers: list[Any]) -> Any:
    """Arrays or lists with an entry for each client, or tuples of them, put end to end."""
    first = answers[0]
    if first is None or len(answers) == 1:
        return first
    if isinstance(first, tuple):
        return tuple(_joined(list(parts)) for parts in zip(*answers, strict=True))
    if isinstance(first, list):
        return [entry for answer in answers for entry in answer]
    return namespace(first).concat(answers)

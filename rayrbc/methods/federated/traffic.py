"""The rounds and bytes that a federated run takes."""

from dataclasses import dataclass
from typing import Any

from rayrbc.core.saved import keys


@dataclass
class Traffic:
    """What the run would cost if every client were a machine of its own."""

    saved = keys("rounds", "client_updates", "client_requests", "bytes_sent", "monitoring_bytes")

    rounds: int = 0  # with those that set the method up or adapt it
    client_updates: int = 0
    client_requests: int = 0  # with those of the extra rounds, and those to catch up
    bytes_sent: int = 0  # in these rounds, both ways
    monitoring_bytes: int = 0  # for the stopping test


def count_bytes(payload: Any) -> int:
    if isinstance(payload, tuple | list):
        return sum(map(count_bytes, payload))
    return 0 if payload is None else getattr(payload, "nbytes", 8)

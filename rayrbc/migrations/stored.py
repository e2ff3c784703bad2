"""A checkpoint as it was read, whatever its format."""

from typing import Any, NamedTuple

from rayrbc.engines.state import State

FORMAT = 3


class StoredCheckpoint(NamedTuple):
    format: int
    state: State
    history: list[dict[str, float]]
    identity: dict[str, Any]

    @property
    def algorithm(self) -> str:
        return str(self.identity["algorithm"])

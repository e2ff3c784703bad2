"""Hosts by name or address, and paths on them. No name is looked up on the network."""

import re
import socket
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from rayrbc.core.errors import FileNotHere, InputError

SCHEME = "node://"
_NODE_URI = re.compile(rf"{SCHEME}(?:\[([\da-fA-F:.]+)\]|([\w.-]+))(/.+)", re.DOTALL)


@dataclass(frozen=True)
class NodePath:
    """`node://HOST/PATH`. The path is taken as it is written."""

    host: str
    path: Path
    defined_by = ("path.name",)  # to a checkpoint, since a site may return at another address

    @classmethod
    def of(cls, uri: str) -> "NodePath":
        if not (found := _NODE_URI.fullmatch(uri)):
            raise InputError(
                f"{uri} must name a host, without a port, and an absolute path on it, as in "
                f"{SCHEME}clinic-1/data/patients.csv."
            )
        return cls(found[1] or found[2], Path(found[3]))

    def __str__(self) -> str:
        return SCHEME + (f"[{self.host}]" if ":" in self.host else self.host) + str(self.path)

    def is_on(self, name: str, addresses: Collection[str]) -> bool:
        """The URI may leave out the name's domain."""
        return self.host.lower() in (name.lower(), name.lower().partition(".")[0], *addresses)

    def here(self) -> Path:
        """The path, if this is its host."""
        import psutil

        addresses = [one.address for card in psutil.net_if_addrs().values() for one in card]
        if not self.is_on(this_host(), addresses):
            raise FileNotHere(
                f"{self} is not on this host, {this_host()}. Use a cluster that {self.host} has "
                "joined, with engine.address."
            )
        return self.path


def is_on_a_node(text: object) -> bool:
    return isinstance(text, str) and text.startswith(SCHEME)


def this_host() -> str:
    return socket.gethostname()

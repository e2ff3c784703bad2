"""Checkpoint files: atomic, versioned, and plain arrays only."""

import json
import os
import re
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rayrbc.core.errors import InputError
from rayrbc.engines.state import State, prefixed, under

FORMAT = 1
KEPT = 2


@dataclass(frozen=True)
class Snapshot:
    """A run between two rounds."""

    state: State
    history: list[dict[str, float]]
    seconds: float


class CheckpointFolder:
    """The checkpoints of one run. `identity` says what a run must share to resume from them."""

    def __init__(self, path: Path, identity: dict[str, Any]) -> None:
        self.path, self.identity = path, identity

    def files(self) -> list[Path]:
        """The checkpoint files, oldest first."""
        names = self.path.glob("checkpoint-*.npz")
        return sorted(
            (file for file in names if re.fullmatch(r"checkpoint-\d+", file.stem)), key=_number
        )

    def save(self, snapshot: Snapshot) -> None:
        self.path.mkdir(parents=True, exist_ok=True)
        older = self.files()
        target = self.path / f"checkpoint-{_number(older[-1]) + 1 if older else 1:06}.npz"
        header = {
            "format": FORMAT,
            "identity": self.identity,
            "seconds": snapshot.seconds,
            "history": snapshot.history,
        }
        encoded = np.frombuffer(json.dumps(header, default=float).encode(), np.uint8)
        partial = self.path / ".partial-checkpoint"
        try:
            with partial.open("wb") as file:
                np.savez(
                    file, allow_pickle=False, header=encoded, **prefixed("state", snapshot.state)
                )
                file.flush()
                os.fsync(file.fileno())
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
        for outdated in older[: 1 - KEPT]:
            outdated.unlink()

    def load(self) -> tuple[Snapshot, list[str]]:
        """The newest checkpoint that is whole, and a note on each newer one that is not."""
        notes = []
        for file in reversed(self.files()):
            try:
                with file.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
                    arrays = dict(archive)  # reading checks each array's CRC
                header = json.loads(arrays["header"].tobytes())
            except (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile):
                notes.append(f"{file.name} is damaged, and was passed over.")
                continue
            self._check(file, header)
            return Snapshot(under("state", arrays), header["history"], header["seconds"]), notes
        raise InputError(" ".join([f"{self.path} holds no checkpoint to resume from.", *notes]))

    def _check(self, file: Path, header: dict[str, Any]) -> None:
        if header["format"] > FORMAT:
            raise InputError(f"{file} has format {header['format']}, which needs a newer rayrbc.")
        for aspect, value in self.identity.items():
            if header["identity"].get(aspect) != value:
                raise InputError(f"{file} comes from a run with another {aspect}.")


def _number(file: Path) -> int:
    return int(file.stem.removeprefix("checkpoint-"))

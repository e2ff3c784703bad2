"""Checkpoint files: atomic, versioned, and plain arrays only.

A checkpoint is an `.npz` file. Its arrays are what the driver, the coordinator and the shards list
in `saved`, with sharded ones joined in block order. A missing key is refused. `header` is JSON:

- `identity` has digests of the method's settings and of the problem's raw inputs. Nothing computed
  from those is digested, because another processor may round it differently.
- `choices` has the mode, the sampling and the blocks that the run chose.
- `history` has the newest rows. Older ones are written once, to `checkpoint-history-*.npz`, so that
  the cost of a checkpoint does not grow with the run.
"""

import json
import os
import re
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from rayrbc.core.errors import InputError
from rayrbc.engines.state import State, prefixed, under
from rayrbc.migrations.stored import FORMAT, StoredCheckpoint

KEPT = 2
MOST_ROWS_HELD = 1000

Rows: TypeAlias = list[dict[str, float]]
_DAMAGE = (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile)


@dataclass(frozen=True)
class Snapshot:
    """A run between two rounds."""

    state: State
    history: Rows
    seconds: float
    format: int = FORMAT


@dataclass(frozen=True)
class Checkpoint:
    """A file that has been read."""

    file: Path
    snapshot: Snapshot
    identity: dict[str, Any]
    choices: dict[str, Any]
    notes: list[str]

    @property
    def contents(self) -> StoredCheckpoint:
        snapshot = self.snapshot
        return StoredCheckpoint(snapshot.format, snapshot.state, snapshot.history, self.identity)


@dataclass
class CheckpointFolder:
    """The checkpoints of one run."""

    path: Path
    identity: dict[str, Any] = field(default_factory=dict)
    choices: dict[str, Any] = field(default_factory=dict)  # that the run made, and has to keep
    _filed: int = 0  # rows of the history that are in files of their own

    def files(self) -> list[Path]:
        """The checkpoint files, oldest first."""
        names = self.path.glob("checkpoint-*.npz")
        return sorted(
            (file for file in names if re.fullmatch(r"checkpoint-\d+", file.stem)), key=_number
        )

    def save(self, snapshot: Snapshot) -> None:
        self.path.mkdir(parents=True, exist_ok=True)
        history, older = snapshot.history, self.files()
        if len(history) - self._filed > MOST_ROWS_HELD:
            # Not the last row, which a resumed run measures again.
            self._write(self._rows_file(self._filed), {"history": history[self._filed : -1]}, {})
            self._filed = len(history) - 1
        header = {
            "format": FORMAT,
            "identity": self.identity,
            "choices": self.choices,
            "seconds": snapshot.seconds,
            "filed_rows": self._filed,
            "first_row": history[:1],
            "history": history[self._filed :],
        }
        target = self.path / f"checkpoint-{_number(older[-1]) + 1 if older else 1:06}.npz"
        self._write(target, header, prefixed("state", snapshot.state))
        for outdated in older[: 1 - KEPT]:
            outdated.unlink()

    def load(self) -> Checkpoint:
        """The newest checkpoint that is whole, with a note on each newer one that is not."""
        notes: list[str] = []
        for file in reversed(self.files()):
            try:
                header, arrays = _read(file)
                if (version := header["format"]) <= FORMAT:
                    history = self._earlier_rows(header, notes) + header["history"]
                    snapshot = Snapshot(under("state", arrays), history, header["seconds"], version)
                    choices = header.get("choices", {})
                    return Checkpoint(file, snapshot, header["identity"], choices, notes)
            except _DAMAGE:
                notes.append(f"{file.name} is damaged, and was passed over.")
            else:
                raise InputError(f"{file} has format {version}, which needs a newer rayrbc.")
        raise InputError(" ".join([f"{self.path} holds no checkpoint to resume from.", *notes]))

    def _earlier_rows(self, header: dict[str, Any], notes: list[str]) -> Rows:
        rows: Rows = []
        wanted = header.get("filed_rows", 0)
        while len(rows) < wanted:
            try:
                rows += _read(file := self._rows_file(len(rows)))[0]["history"]
            except _DAMAGE:
                notes.append(f"{file.name} is missing or damaged, so the history has a gap.")
                break
        self._filed = len(rows) if len(rows) <= wanted else 0
        return rows[:wanted] or header.get("first_row", [])[:wanted]

    def _rows_file(self, first: int) -> Path:
        return self.path / f"checkpoint-history-{first:09}.npz"

    def _write(self, target: Path, header: dict[str, Any], arrays: State) -> None:
        encoded = np.frombuffer(json.dumps(header, default=float).encode(), np.uint8)
        partial = self.path / ".partial-checkpoint"
        try:
            with partial.open("wb") as file:
                np.savez(file, allow_pickle=False, header=encoded, **arrays)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)


def _read(file: Path) -> tuple[dict[str, Any], State]:
    with file.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
        arrays = dict(archive)  # reading checks each array's CRC
    return json.loads(arrays["header"].tobytes()), arrays


def _number(file: Path) -> int:
    return int(file.stem.removeprefix("checkpoint-"))

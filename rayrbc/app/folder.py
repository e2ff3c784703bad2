"""A run's folder."""

import contextlib
import csv
import itertools
import json
import math
import shutil
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import filelock
import numpy as np
from omegaconf import OmegaConf

from rayrbc.app.catalog import Config, read_yaml
from rayrbc.app.escaping import escaped
from rayrbc.app.interpolation import resolved
from rayrbc.app.tracking.uri import has_password
from rayrbc.core.csv_tables import table_text
from rayrbc.core.errors import InputError
from rayrbc.core.result import Result

FORMAT = 1
RESULTS = ("result.json", "solution.npz", "history.csv", "convergence.png", "checkpoint-*.npz")
TABLES = ("coefficients.csv", "predictions.csv")  # of linear models
CONDITIONS = ".conditions.json"
USERS_FILES = ".not-of-the-run.json"  # what the folder held when the run began
LARGEST_COPIED = 2**20  # bytes of a table
SPARSE = 0.1  # a solution with a smaller share of non-zeros is compressed


class RunFolder:
    """Every file is replaced whole, and `result.json` comes last: it vouches for the others."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._key = path / ".run-key"  # ties the folder to its run in MLflow
        self._was_there = path.exists()

    @classmethod
    def dated(cls, name: str) -> "RunFolder":
        """A new folder under `outputs`."""
        stem = f"{time.strftime('%Y-%m-%d_%H-%M-%S')}_{name}"
        for number in itertools.count(1):
            folder = cls(Path.cwd() / "outputs" / (stem if number == 1 else f"{stem}_{number}"))
            with folder._writable(), contextlib.suppress(FileExistsError):
                folder.path.mkdir(parents=True)
                break
        return folder

    @contextlib.contextmanager
    def held(self, new_run: bool, has_tables: bool = False) -> Iterator[str]:
        """Keeps other processes out, and gives the key of the folder's run."""
        lock = filelock.FileLock(self.path / ".lock")
        with self._writable():
            if new_run:
                self._check_unused(RESULTS + TABLES * has_tables)
            self.path.mkdir(parents=True, exist_ok=True)
            try:
                lock.acquire(timeout=0)
            except filelock.Timeout:
                raise InputError(f"A run is still going on in {self.path}.") from None
        try:
            with self._writable():
                if new_run and (found := [file.name for file in self.path.glob("[!.]*")]):
                    self.write_text(USERS_FILES, json.dumps({"names": found}))
                if new_run or not self._key.exists():
                    self.write_text(self._key.name, uuid.uuid4().hex)
                (self.path / "error.txt").unlink(missing_ok=True)
            yield self._key.read_text()
        finally:
            lock.release()

    def discard(self) -> None:
        """Leave no trace of a run that never began."""
        with contextlib.suppress(OSError):
            for name in ("config.yaml", self._key.name, USERS_FILES, ".lock"):
                (self.path / name).unlink(missing_ok=True)
            if not self._was_there:
                self.path.rmdir()

    def has_results(self) -> bool:
        needed = ("config.yaml", "solution.npz", "history.csv", "result.json")
        return all((self.path / name).exists() for name in needed)

    def has_checkpoint(self) -> bool:
        return any(self.path.glob("checkpoint-*.npz"))

    def small_files(self) -> list[Path]:
        """The files worth a copy in MLflow."""
        ours = ("config.yaml", "result.json", "history.csv", "error.txt")
        since = self._key.stat().st_mtime if self._key.exists() else math.inf
        tables = (file for name in TABLES for file in self.path.glob(name))
        extras = [
            *self.path.glob("*.png"),
            *(t for t in tables if t.stat().st_size < LARGEST_COPIED),
        ]
        fresh = [file for file in extras if file.stat().st_mtime >= since]
        return [*fresh, *(self.path / name for name in ours if (self.path / name).exists())]

    def write_config(self, config: Config) -> None:
        """Without `output`, so that a repeat gets a folder of its own, and without a password."""
        tracking = config["tracking"]
        if has_password(tracking["uri"]):
            tracking = tracking | {"uri": None}
        repeatable = config | {"output": None, "resume": None, "tracking": tracking}
        with self._writable():
            self.write_text("config.yaml", OmegaConf.to_yaml(escaped(repeatable)))

    def write_solution(self, result: Result) -> None:
        (self.path / "result.json").unlink(missing_ok=True)  # that of the run's earlier part
        arrays = result.solution.values()
        # Compressing other numbers would only cost time.
        is_sparse = sum(map(np.count_nonzero, arrays)) < SPARSE * sum(map(np.size, arrays))
        save = np.savez_compressed if is_sparse else np.savez
        with self._replacing("solution.npz") as file:
            save(file, allow_pickle=False, **result.solution)
        self._write_columns("history.csv", result.history)

    def write_tables(self, result: Result) -> None:
        for name, columns in result.tables.items():
            self._write_columns(f"{name}.csv", columns)

    def write_beside_the_users(self, write: Callable[[Path], None]) -> list[str]:
        """Have `write` add files, but none in place of one that was there before the run.

        Returns a note for each file that got a number in its name instead.
        """
        if not (users := (self._json(USERS_FILES) or {}).get("names")):
            write(self.path)
            return []
        notes, taken = [], {name.lower() for name in users}  # some file systems ignore the case
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=self.path) as scratch:
            write(Path(scratch))
            for file in sorted(Path(scratch).iterdir()):
                numbered = (f"{file.stem}-{number}{file.suffix}" for number in itertools.count(2))
                names = itertools.chain([file.name], numbered)
                name = next(name for name in names if name.lower() not in taken)
                if file.is_dir():
                    shutil.copytree(file, self.path / name, dirs_exist_ok=True)
                else:
                    file.replace(self.path / name)
                if name != file.name:
                    notes.append(f"{file.name} is yours, so the run's is {name}.")
        return notes

    def _write_columns(self, name: str, columns: Mapping[str, Any]) -> None:
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        self.write_text(name, table_text(columns, rows))

    def write_record(self, record: Config) -> None:
        self.write_text("result.json", json.dumps(record, indent=2, allow_nan=False) + "\n")

    def write_text(self, name: str, text: str) -> None:
        with self._replacing(name) as file:
            file.write(text.encode(errors="backslashreplace"))

    def config(self) -> Config:
        return resolved(self.config_as_written(), {})

    def config_as_written(self) -> Config:
        if not (self.path / "config.yaml").is_file():
            raise InputError(f"{self.path} is not a run's folder: it has no config.yaml.")
        return read_yaml(self.path / "config.yaml")

    def record(self) -> Config | None:
        """The content of `result.json`, if the run got that far."""
        return self._json("result.json")

    def conditions(self) -> Config | None:
        """What a sweep noted about the run, beyond what the folder's name stands for."""
        return self._json(CONDITIONS)

    def write_conditions(self, conditions: Config) -> None:
        with self._writable():
            self.write_text(CONDITIONS, json.dumps(conditions))

    def history(self) -> dict[str, Any]:
        with (self.path / "history.csv").open(encoding="utf-8") as lines:
            header, *rows = csv.reader(lines)
        names = [
            name.removeprefix("'") for name in header
        ]  # which keeps a spreadsheet from a formula
        return dict(zip(names, np.array(rows, dtype=float).T, strict=True))

    def _json(self, name: str) -> Config | None:
        try:
            return dict(json.loads((self.path / name).read_bytes()))
        except (OSError, ValueError):
            return None

    def _check_unused(self, patterns: tuple[str, ...]) -> None:
        taken = [file.name for pattern in patterns for file in self.path.glob(pattern)]
        if taken and self._key.exists():
            raise InputError(
                f"{self.path} holds an earlier run. Continue it with resume={self.path}, "
                "or name another folder."
            )
        if not self._key.exists():
            taken += [name for name in ("config.yaml", "error.txt") if (self.path / name).exists()]
        if taken:
            raise InputError(
                f"The run would overwrite {self.path / taken[0]}. Name another folder."
            )

    @contextlib.contextmanager
    def _writable(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(f"Cannot write to {self.path}: {error.strerror or error}.") from error

    @contextlib.contextmanager
    def _replacing(self, name: str) -> Iterator[IO[bytes]]:
        partial = self.path / f".partial-{name}"
        try:
            with partial.open("wb") as file:
                yield file
            partial.replace(self.path / name)
        finally:
            partial.unlink(missing_ok=True)


def record_of(result: Result) -> Config:
    """The content of `result.json`. A number that is not finite becomes null."""
    record = {
        "format": FORMAT,
        "status": result.status,
        "iterations": result.iterations,
        "passes": result.passes,
        "seconds": result.seconds,
        "setup_seconds": result.setup_seconds,
        "residual": result.residual,
        **({} if result.objective is None else {"objective": result.objective}),
        "engine": result.engine,
        **result.usage,
    }
    record |= {name: value for name, value in result.summary.items() if name not in record}
    return {name: _strict(value) for name, value in record.items()} | {"notes": result.notes}


def _strict(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value

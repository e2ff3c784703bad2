"""One file for each client, which only the worker that owns the client opens."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rayrbc.core.arrays import Device
from rayrbc.core.errors import InputError
from rayrbc.forms.federated.charter import Charter
from rayrbc.forms.federated.form import Federated
from rayrbc.forms.federated.linear_clients import LinearClients
from rayrbc.forms.federated.panel import Panel
from rayrbc.problems.federated.model import Census, Model, Schema
from rayrbc.readers.files import PathLike, existing_file
from rayrbc.readers.headings import Columns, Heading, each_of
from rayrbc.readers.inputs import coded_samples
from rayrbc.readers.matching import Lead
from rayrbc.readers.samples import Samples

WORK_PER_BYTE = 5.0  # multiply-adds in a local solve, roughly


def client_files(data: PathLike | Sequence[PathLike]) -> list[Path]:
    """The files of a folder in the order of their names, or those of a list as they come."""
    if isinstance(data, str | os.PathLike):
        folder = Path(data).expanduser()
        files = sorted(f for f in folder.iterdir() if f.is_file() and not f.name.startswith("."))
        if not files:
            raise InputError(f"The folder {folder} holds no files; it needs one for each client.")
    else:
        files = [Path(path).expanduser() for path in data]
    for file in files:
        # A folder that is not here may be on the workers, and `file:name` picks a stored array.
        if file.parent.is_dir() and ":" not in file.name:
            existing_file(file)
    return [file.absolute() for file in files]


class FilesOfClients(Federated):
    """The server learns each file's header, its numbers of samples and features, and its labels."""

    def __init__(
        self,
        files: list[Path],
        target: str | int | None,
        drop: Columns,
        model: Model,
        test: Samples | None,
    ) -> None:
        self.files, self.target, self.model, self.blocks = files, target, model, len(files)
        self.drop, self.convener = each_of(drop), Handshake(model, test)
        # The sizes let a checkpoint notice most changes to files that it may not open.
        self.sizes = [file.stat().st_size if file.exists() else 0 for file in files]
        self.work = WORK_PER_BYTE * sum(self.sizes)

    def inputs(self) -> dict[str, object]:
        inputs = {"files": (self.files, self.sizes, self.target), "model": self.model}
        return inputs | {"drop": self.drop} if self.drop else inputs

    def client_group(self, owned: range) -> "FileClients":
        files = self.files[owned.start : owned.stop]
        return FileClients(files, self.target, self.drop, self.model, owned.start)


@dataclass(frozen=True)
class Handshake:
    """The server's side of the handshake."""

    model: Model
    test: Samples | None

    def convene(self, panel: Panel) -> Charter:
        sources = dict(panel.ask(FileClients.headings))
        censuses = panel.ask(FileClients.census, Lead.among(sources))
        schema = self.model.schema(censuses, len(censuses))
        panel.ask(FileClients.adopt, schema)
        counts = np.array([census.samples for census in censuses])
        return self.model.charter(counts, schema, sources, self.test)


class FileClients(LinearClients):
    """The clients' side. It has holdings only after `adopt`."""

    def __init__(
        self, files: list[Path], target: str | int | None, drop: Columns, model: Model, first: int
    ) -> None:
        self.files, self.target, self.drop = files, target, drop
        self.model, self.first = model, first

    def load(self, device: Device, threads: int = 1) -> None:
        self.device, self.threads = device, threads
        numbered = enumerate(self.files, self.first)
        self.samples = [coded_samples(file, self.target, self.drop, i > 0) for i, file in numbered]

    def headings(self) -> list[tuple[str, Heading]]:
        return [(str(f), own.heading) for f, own in zip(self.files, self.samples, strict=True)]

    def census(self, lead: Lead) -> list[Census]:
        self.samples = list(map(lead.arrange, map(str, self.files), self.samples))
        return list(map(self.model.census, map(str, self.files), self.samples))

    def adopt(self, schema: Schema) -> None:
        counts = np.array([len(samples.targets) for samples in self.samples])
        self.holdings, self.samples = self.model.holdings(self.samples, counts, schema), []
        super().load(self.device, self.threads)

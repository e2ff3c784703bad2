"""One file for each client, which only the worker that owns the client opens."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rayrbc.arrays import Device
from rayrbc.errors import InputError
from rayrbc.methods.federated.linear_models import LinearCohort
from rayrbc.methods.federated.problem import Charter, Federated
from rayrbc.problems.federated.model import Census, Layout, Model
from rayrbc.protocol import Team
from rayrbc.readers.files import PathLike, existing_file
from rayrbc.readers.samples import Samples, read_samples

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
    """The server learns each file's numbers of samples and features and its labels, no more."""

    def __init__(
        self, files: list[Path], target: str | int | None, model: Model, test: Samples | None
    ) -> None:
        self.files, self.target, self.model, self.blocks = files, target, model, len(files)
        self.convener = Survey(model, test)
        # The sizes let a checkpoint notice most changes to files that it may not open.
        self.sizes = [file.stat().st_size if file.exists() else 0 for file in files]
        self.work = WORK_PER_BYTE * sum(self.sizes)

    def cohort(self, owned: range) -> "FileCohort":
        return FileCohort(self.files[owned.start : owned.stop], self.target, self.model)


@dataclass(frozen=True)
class Survey:
    """The server's side of the handshake."""

    model: Model
    test: Samples | None

    def convene(self, team: Team) -> Charter:
        censuses = [one for answer in team.ask("tell_cohort", "census") for one in answer]
        layout = self.model.layout(censuses, len(censuses))
        team.ask("tell_cohort", "adopt", layout)
        counts = np.array([census.samples for census in censuses])
        return self.model.charter(counts, layout, self.test)


class FileCohort(LinearCohort):
    """The clients' side. It has holdings only after `adopt`."""

    def __init__(self, files: list[Path], target: str | int | None, model: Model) -> None:
        self.files, self.target, self.model = files, target, model

    def load(self, device: Device) -> None:
        self.device = device
        self.samples = [read_samples(file, self.target) for file in self.files]

    def census(self) -> list[Census]:
        return list(map(self.model.census, map(str, self.files), self.samples))

    def adopt(self, layout: Layout) -> None:
        counts = np.array([len(samples.targets) for samples in self.samples])
        self.holdings, self.samples = self.model.holdings(self.samples, counts, layout), []
        super().load(self.device)

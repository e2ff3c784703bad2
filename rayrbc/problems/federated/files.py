"""One file for each client, which only the worker that owns the client opens."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from rayrbc.core.arrays import Device
from rayrbc.core.errors import InputError
from rayrbc.core.hosts import NodePath, is_on_a_node, this_host
from rayrbc.core.locations import Location, located
from rayrbc.forms.federated.calls import ClientCalls
from rayrbc.forms.federated.federation import Federation
from rayrbc.forms.federated.form import Federated
from rayrbc.forms.federated.linear_clients import LinearClients
from rayrbc.problems.federated.disclosure import (
    TARGET,
    PartNames,
    declared_columns,
    told_of,
    withheld,
)
from rayrbc.problems.federated.model import Census, Model, Schema
from rayrbc.readers.copies import StoredFiles
from rayrbc.readers.files import existing_file, is_path
from rayrbc.readers.headings import Column, Heading
from rayrbc.readers.incomplete import RowRules
from rayrbc.readers.inputs import coded_samples
from rayrbc.readers.matching import Lead
from rayrbc.readers.parts import is_in_parts, members, stored_bytes
from rayrbc.readers.privacy import private
from rayrbc.readers.samples import Samples

ClientFile: TypeAlias = Location | NodePath

WORK_PER_BYTE = 5.0  # multiply-adds in a local solve, roughly


def client_files(data: Any) -> list[ClientFile] | None:
    """One for each client, if the data are divided so: a list, a pattern, or a folder's files.

    A folder without files has a folder of parts for each client, and a list may name such too.
    """
    files: Sequence[ClientFile]
    data = [data] if is_on_a_node(data) else data
    if isinstance(data, list) and data and all(map(is_path, data)):
        files = [NodePath.of(one) if is_on_a_node(one) else located(one) for one in data]
    elif is_path(data) and is_in_parts(data) and not located(data).is_file():
        held = members(located(data))
        if not (files := [one for one in held if one.is_file()] or held):
            raise InputError(f"The folder {data} holds no files; it needs one for each client.")
    else:
        return None
    # An absolute path may be another host's, and `file:name` picks a stored array.
    for file in (one for one in files if isinstance(one, Path) and not one.is_absolute()):
        if file.parent.is_dir() and ":" not in file.name and not is_in_parts(file):
            existing_file(file)
    return [file.absolute() if isinstance(file, Path) else file for file in files]


class Reading(NamedTuple):
    """How the user's tables are to be read."""

    target: Column | None
    drop: list[Column]
    rules: RowRules
    categories: list[Column]

    def samples(self, data: Any, follows: bool = False) -> Samples:
        return coded_samples(data, self.target, self.drop, follows, self.rules)


class FilesOfClients(Federated):
    """The server learns each file's header and size, and the levels of its true categories."""

    files: list[ClientFile]

    def __init__(
        self, files: list[ClientFile], reading: Reading, model: Model, test: Samples | None
    ) -> None:
        self.files, self.reading, self.model, self.blocks = files, reading, model, len(files)
        self.default_tol = model.default_tol
        self.handshake: FileHandshake = FileHandshake(model, test)
        self.sizes = [0 if isinstance(file, NodePath) else stored_bytes(file) for file in files]
        self.work = WORK_PER_BYTE * sum(self.sizes)

    def inputs(self) -> dict[str, object]:
        target, drop, rules, _ = self.reading
        inputs = {"files": (self.files, self.sizes, target), "model": self.model}
        given = {"drop": drop or None, "header": rules.header, "missing": rules.drops or None}
        return inputs | {key: value for key, value in given.items() if value is not None}

    def client_group(self, owned: range) -> "FileClients":
        files = self.files[owned.start : owned.stop]
        return FileClients(files, self.reading, self.model, owned.start)


@dataclass(frozen=True)
class FileHandshake:
    """The server's side of the handshake."""

    model: Model
    test: Samples | None
    most_kept: int = 0  # weights, if many are those of empty columns

    def complete(self, calls: ClientCalls) -> Federation:
        sources = dict(calls.ask(FileClients.headings))
        censuses = calls.ask(FileClients.census, lead := Lead.among(sources))
        known: dict[int, set[Any]] = defaultdict(set)
        for census in censuses:
            known[TARGET].update(census.labels)
            for at, levels in census.levels.items():
                known[at].update(levels.plain_names)
        calls.ask(FileClients.confirm, known)
        schema = self.model.schema(censuses, len(censuses), self.most_kept)
        calls.ask(FileClients.adopt, schema)
        counts = np.array([census.samples for census in censuses])
        federation = self.model.federation(counts, schema, lead, sources, self.test)
        return replace(federation, notes=[*federation.notes, *_notes_on_repeats(censuses)])


def _notes_on_repeats(censuses: Sequence[Census]) -> list[str]:
    """One path may be meant for each host's own file, of which only one was found."""
    return [
        f"{name} is listed {count} times, so {count} clients have the same samples. If each host "
        "has its own under this path, name each as node://HOST/PATH."
        for name, count in Counter(census.name for census in censuses).items()
        if count > 1
    ]


class FileClients(LinearClients):
    """The clients' side. It has holdings only after `adopt`."""

    def __init__(self, files: list[ClientFile], reading: Reading, model: Model, first: int) -> None:
        self.files, self.reading, self.model, self.first = files, reading, model, first
        self.home = this_host()  # of the command

    @private
    def load(self, device: Device, threads: int = 1) -> None:
        self.device, self.threads = device, threads
        self.samples, self.copies_read, self.part_names = [], [], PartNames()
        with self._errors_for_the_server():
            for at, file in enumerate(self.files, self.first):
                place = file.here() if isinstance(file, NodePath) else file
                self.part_names.add(place, (stored := StoredFiles(place)).keys)
                self.copies_read.append(copy := stored.copy())
                samples = self.reading.samples(place, at > 0)
                self.samples.append(samples.under(self.part_names.in_heading(samples.heading)))
                if StoredFiles(place).unread().stamp != copy.stamp:
                    raise InputError(f"{place} was written to while it was being read.")

    def headings(self) -> list[tuple[str, Heading]]:
        told = []
        for file, samples in zip(self.files, self.samples, strict=True):
            levels = {at: own._replace(names=()) for at, own in samples.heading.levels.items()}
            told.append((str(file), samples.heading._replace(levels=levels, incomplete=())))
        return told

    @private
    def census(self, lead: Lead) -> list[Census]:
        declared = declared_columns(self.reading.categories, lead.heading)
        self.withheld, censuses, classifies = [], [], self.model.classifies
        with self._errors_for_the_server():
            self.samples = list(map(lead.arrange, map(str, self.files), self.samples))
            for name, samples in zip(map(str, self.files), self.samples, strict=True):
                self.withheld.append(own := withheld(name, samples, classifies, declared))
                censuses.append(told_of(self.model.census(name, samples), own))
        return censuses

    @private
    def confirm(self, known: Mapping[int, Collection[Any]]) -> None:
        """A client with few rows may have the categories that others have disclosed."""
        with self._errors_for_the_server():
            for columns in self.withheld:
                for at, column in columns.items():
                    column.refuse_unless_among(known[at])

    def adopt(self, schema: Schema) -> None:
        counts = np.array([len(samples.targets) for samples in self.samples])
        with self._errors_for_the_server():
            self.holdings = private(self.model.holdings)(self.samples, counts, schema)
        self.samples, self.withheld = [], []
        super().load(self.device, self.threads)

    @contextmanager
    def _errors_for_the_server(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            host = f"On {this_host()}: " * (this_host() != self.home)
            raise type(error)(host + self.part_names.in_text(str(error))) from None

"""A network's samples, from tables, arrays, tensors or PyTorch's data sets."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset

from rayrbc.core.arrays import Indices, as_real, dense
from rayrbc.core.errors import InputError
from rayrbc.core.hosts import NodePath
from rayrbc.problems.federated.data_sets import are_repeatable, as_numpy, batch_of, read_through
from rayrbc.problems.federated.files import Reading, client_files
from rayrbc.problems.federated.model import Model
from rayrbc.problems.federated.regression import is_divided
from rayrbc.problems.reporting.design import aligned
from rayrbc.readers.inputs import held_out
from rayrbc.readers.limits import MAX_DIMENSION
from rayrbc.readers.matching import Lead
from rayrbc.readers.samples import sample_notes

UNSEEDED = (
    "The data set gives other items each time, even under the same seed. So runs do not repeat, "
    "and a checkpoint cannot tell its inputs from others. To avoid that, let its transforms draw "
    "from the global generator of PyTorch, NumPy or Python."
)


@dataclass(frozen=True)
class Examples:
    """A data set is read a batch at a time, so its random transforms are drawn anew each time."""

    inputs: Any  # an array, a sparse matrix, or a data set of pairs
    targets: NDArray[Any]
    rows: Indices | None = None  # of the data set, if not all of them
    digest: str | None = None  # of the data set's items, unless they do not repeat

    def __len__(self) -> int:
        return len(self.targets)

    @property
    def is_stored(self) -> bool:
        return isinstance(self.inputs, np.ndarray) or scipy.sparse.issparse(self.inputs)

    @property
    def known_by(self) -> tuple[Any, ...]:
        """To a checkpoint. A data set's larger targets may be random, as its inputs are."""
        if self.is_stored:
            return self.inputs, self.targets
        return self.rows, self.digest, self.targets if self.targets[0].size == 1 else None

    def only(self, rows: Indices) -> "Examples":
        if self.is_stored:
            return Examples(self.inputs[rows], self.targets[rows])
        return replace(self, targets=self.targets[rows], rows=rows)

    def batch(self, rows: Indices) -> tuple[Any, Any]:
        """The inputs and the targets, as tensors."""
        targets = torch.from_numpy(self.targets[rows])
        if self.is_stored:
            return torch.from_numpy(dense(self.inputs[rows])), targets
        places = rows if self.rows is None else self.rows[rows]
        inputs, own = batch_of(self.inputs, places.tolist())
        # A transform may change a target that is an image along with its input.
        if targets.ndim > 1:
            targets = torch.from_numpy(own).to(targets.dtype).view_as(targets)
        return inputs, targets


class Corpus(NamedTuple):
    parts: list[Examples]  # one for each client, if they are divided
    is_divided: bool
    test: Examples | None
    notes: list[str]


def read(data: Any, test: Any, reading: Reading) -> Corpus:
    is_listed = isinstance(data, list | tuple) and len(data) > 0 and all(map(_is_no_table, data))
    if not (is_listed or _is_no_table(data)):
        return _from_tables(data, test, reading)
    if reading.target is not None or reading.drop:
        raise InputError("target and drop pick columns of a table, and the data are none.")
    names = [f"client {i}" for i in range(len(data))] if is_listed else ["the data"]
    parts = list(map(_as_given, names, data if is_listed else [data]))
    tested, notes = None if test is None else _as_given("the test data", test), []
    if not are_repeatable([part.inputs for part in parts if not part.is_stored]):
        parts, notes = [replace(part, digest=None) for part in parts], [UNSEEDED]
    return Corpus(parts, is_listed, tested, notes)


def _is_no_table(data: Any) -> bool:
    if isinstance(data, tuple) and len(data) == 2 and hasattr(data[0], "ndim"):
        return any(map(torch.is_tensor, data)) or data[0].ndim > 2 or _has_columns(data[1])
    return isinstance(data, Dataset | DataLoader)


def _has_columns(targets: Any) -> bool:
    return isinstance(targets, np.ndarray) and targets.size > len(targets)


def _as_given(name: str, data: Any) -> Examples:
    if type(data) is TensorDataset:
        data = data.tensors
    if isinstance(data, DataLoader):
        raise InputError(f"Clients draw their own minibatches, so give {name} as loader.dataset.")
    if isinstance(data, IterableDataset):
        raise InputError(f"Minibatches are drawn by index, so {name} cannot be an IterableDataset.")
    if isinstance(data, Dataset):
        inputs, (targets, digest) = data, read_through(data, range(len(data)), name)
    elif isinstance(data, tuple | list) and len(data) == 2:
        inputs, targets, digest = _inputs(name, data[0]), as_numpy(data[1]), None
    else:
        raise InputError(f"Give {name} as a pair (inputs, targets), or a data set of such pairs.")
    if not len(targets) or len(targets) != len(inputs):
        raise InputError(f"There are {len(inputs)} inputs and {len(targets)} targets in {name}.")
    return Examples(inputs, np.array(targets), digest=digest)


def _inputs(name: str, values: Any) -> NDArray[Any]:
    """Only a tensor keeps its integers, as an embedding needs."""
    if torch.is_tensor(values) and values.dtype in (torch.int32, torch.int64, torch.bool):
        return as_numpy(values)
    return _single(name, as_real(f"The inputs of {name}", as_numpy(values)))


def _single(name: str, inputs: Any) -> Any:
    with np.errstate(over="ignore"):
        inputs = inputs.astype(np.float32)
    if not np.isfinite(inputs.data if scipy.sparse.issparse(inputs) else inputs).all():
        raise InputError(f"The inputs of {name} hold a value that is not finite in float32.")
    return inputs


def _from_tables(data: Any, test: Any, reading: Reading) -> Corpus:
    """Their columns are matched, and their text becomes indicators, as for a linear model."""
    files: Sequence[Any] = client_files(data) or ()
    if any(isinstance(file, NodePath) for file in files):
        raise InputError("A network's samples are read on this host, so node:// is not supported.")
    given = files or (data if is_divided(data) else [data])
    names = [f"client {i}" for i in range(len(given))] if given[0] is not data else ["the data"]
    tables = [reading.samples(part, i > 0) for i, part in enumerate(given)]
    sources = {name: table.heading for name, table in zip(names, tables, strict=True)}
    lead = Lead.among(sources)
    tables = list(map(lead.arrange, names, tables))
    model = Model(tables[0].targets.dtype.kind == "U", 0.0, 0.0, False, False)
    schema = model.schema(list(map(model.census, names, tables)), 1, most_kept=MAX_DIMENSION)
    schema = schema._replace(sparse=any(scipy.sparse.issparse(table[0]) for table in tables))
    design, parts = model.design(schema, lead, sources), []
    for name, table in zip(names, tables, strict=True):
        coded = table.with_indicators(schema.levels)
        inputs = aligned(coded, schema.width, bool(schema.zero_based), schema.sparse)
        parts.append(Examples(_single(name, inputs), table.targets))
    notes, tested = sample_notes(design.lead.heading) + lead.notes(sources), None
    if (samples := held_out(test, reading.target, reading.drop, reading.rules)) is not None:
        features, targets, more, _ = design.matched(samples)
        if targets is None:
            raise InputError("The test samples have no targets, so they cannot be scored.")
        tested, notes = Examples(_single("the test data", features), targets), notes + more
    return Corpus(parts, given[0] is not data, tested, notes)

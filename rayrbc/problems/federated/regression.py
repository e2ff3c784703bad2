"""Logistic regression and least squares, with the samples held by clients."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Indices, is_frame
from rayrbc.core.blocks import shares_by_cost
from rayrbc.core.errors import InputError
from rayrbc.forms.federated.form import Federated
from rayrbc.forms.federated.linear_clients import LinearClients
from rayrbc.problems.federated.files import FilesOfClients, Reading, client_files
from rayrbc.problems.federated.model import Model
from rayrbc.problems.federated.partitions import deal
from rayrbc.readers.arrow_part import is_arrow
from rayrbc.readers.files import PathLike
from rayrbc.readers.headings import Columns, each_of
from rayrbc.readers.incomplete import RowRules
from rayrbc.readers.inputs import held_out
from rayrbc.readers.matching import Lead
from rayrbc.readers.samples import Samples

Data: TypeAlias = PathLike | Sequence[Any]

DEFAULT_CLIENTS = 10
PRODUCTS_PER_SOLVE = 30  # with a client's samples, roughly


def federated_logistic(
    data: Data,
    *,
    clients: int | None = None,
    partition: str = "even",
    concentration: float = 0.1,
    l1: float = 0.0,
    l2: float = 0.0,
    intercept: bool = False,
    normalize: bool = False,
    target: str | int | None = None,
    drop: Columns = None,
    header: bool | None = None,
    missing: str = "refuse",
    categories: Columns = None,
    test: Data | None = None,
    seed: int = 0,
) -> Federated:
    """`min mean(log(1 + exp(-y·Xw))) + l1·‖w‖₁ + l2/2·‖w‖²` over all the clients' samples.

    With more than two classes the loss is multinomial, and `x.reshape(-1, classes)` has a row for
    each feature, and a column for each class in the order of their labels.

    Args:
        data: Samples to deal out: a file, a DataFrame, or a pair `(X, y)`. Or samples that are
            divided already: a folder of files, or a list of any of these, one for each client.
            Named columns are matched to the first client's. Of two labels, the larger is positive.
        clients: How many clients to deal to; by default 10.
        partition: `even`, or `dirichlet` for clients that differ in size and in their labels.
        concentration: Of the Dirichlet distribution; the smaller, the more the clients differ.
        intercept: Adds a last coordinate, which is not penalised.
        normalize: Scales each sample to unit norm.
        target: The column of the labels in a table; by default the last.
        drop: The columns of a table to leave out, by name or number.
        header: Whether a table's first row is one; by default the rows below it must tell.
        missing: `refuse` tables with missing values, or `drop` the rows that have any.
        categories: Columns of clients' files whose words the server may learn, though they
            repeat too seldom to be told from identifiers.
        test: Samples to predict, with `test_loss` and `test_accuracy` in the history.
        seed: Seeds the dealing.
    """
    model = Model(True, l1, l2, intercept, normalize)
    reading = Reading(target, each_of(drop), RowRules(header, missing), each_of(categories))
    return _problem(model, data, clients, (partition, concentration, seed), reading, test)


def federated_least_squares(
    data: Data,
    *,
    clients: int | None = None,
    partition: str = "even",
    concentration: float = 0.1,
    l1: float = 0.0,
    l2: float = 0.0,
    intercept: bool = False,
    normalize: bool = False,
    target: str | int | None = None,
    drop: Columns = None,
    header: bool | None = None,
    missing: str = "refuse",
    categories: Columns = None,
    test: Data | None = None,
    seed: int = 0,
) -> Federated:
    """`min mean((Xw - y)²)/2 + l1·‖w‖₁ + l2/2·‖w‖²` over all the clients' samples.

    The arguments are those of `federated_logistic`. A Dirichlet split goes by deciles of `y`.
    """
    model = Model(False, l1, l2, intercept, normalize)
    reading = Reading(target, each_of(drop), RowRules(header, missing), each_of(categories))
    return _problem(model, data, clients, (partition, concentration, seed), reading, test)


def _problem(
    model: Model,
    data: Any,
    clients: int | None,
    dealing: tuple[str, float, int],
    reading: Reading,
    test: Data | None,
) -> Federated:
    tested = held_out(test, reading.target, reading.drop, reading.rules)
    if files := client_files(data):
        check_divided(len(files), clients, dealing[0])
        return FilesOfClients(files, reading, model, tested)
    if is_divided(data):
        check_divided(len(data), clients, dealing[0])
        parts = [reading.samples(part, i > 0) for i, part in enumerate(data)]
        counts = np.array([len(part.targets) for part in parts])
        return SamplesOfClients(model, parts, counts, tested, movable=False)

    features, targets, zero_based = pooled = reading.samples(data)
    clients = min(DEFAULT_CLIENTS, len(targets)) if clients is None else clients
    owners = deal(targets, clients, *dealing, by_class=model.classifies)
    order = np.argsort(owners, kind="stable")
    dealt = Samples(features[order], targets[order], zero_based).under(pooled.heading)
    return SamplesOfClients(model, [dealt], np.bincount(owners), tested, movable=True)


def is_divided(data: Any) -> bool:
    """Whether it lists the samples of each client."""
    listed = isinstance(data, list | tuple) and len(data) > 0
    return listed and (all(isinstance(part, tuple) for part in data) or _are_clients_frames(data))


def _are_clients_frames(data: Sequence[Any]) -> bool:
    """Two tables are features and targets if the second has one column."""
    are_tables = all(is_frame(part) or is_arrow(part) for part in data)
    return are_tables and all(1 not in getattr(part, "shape", ())[1:] for part in data)


def check_divided(count: int, clients: int | None, partition: str) -> None:
    if clients not in (None, count) or partition != "even":
        raise InputError(
            f"The data is divided among {count} clients already, so leave out problem.clients and "
            "problem.partition."
        )


class SamplesOfClients(Federated):
    """Samples in this process's memory. Each worker is sent only those of its clients."""

    def __init__(
        self,
        model: Model,
        parts: list[Samples],
        counts: Indices,
        test: Samples | None,
        movable: bool,
        most_kept: int = 0,
    ) -> None:
        given = model, parts, counts, test, movable
        names = ["the data"] if len(parts) == 1 else [f"client {i}" for i in range(len(parts))]
        sources = {name: part.heading for name, part in zip(names, parts, strict=True)}
        lead = Lead.among(sources)
        parts = list(map(lead.arrange, names, parts))
        schema = model.schema(list(map(model.census, names, parts)), len(counts), most_kept)
        self.arguments = None if schema.filled is None else given  # if `holdings` lacks columns
        self.holdings = model.holdings(parts, counts, schema)
        self.handshake = model.federation(counts, schema, lead, sources, test)
        self._model, self.default_tol = model, model.default_tol
        self._unscaled = [part.features for part in parts] if model.normalize else None
        self.blocks, self.movable = len(counts), movable
        features, bounds = self.holdings.features, self.holdings.bounds
        width = features.shape[1]
        entries = features.indptr[bounds] if scipy.sparse.issparse(features) else bounds * width
        self._work_of_each = PRODUCTS_PER_SOLVE * schema.outputs * (2.0 * np.diff(entries) + width)
        self.work = float(self._work_of_each.sum())

    def inputs(self) -> dict[str, object]:
        features, targets, bounds, *_ = self.holdings
        samples = self._unscaled or features, targets
        return {"samples": samples, "clients": bounds, "model": self._model}

    def client_group(self, owned: range) -> LinearClients:
        return LinearClients(self.holdings.of(owned))

    def shares(self, workers: int) -> list[range]:
        """Equal work rather than equal numbers of clients, whose sizes may differ widely."""
        return shares_by_cost(self._work_of_each, workers)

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
    """Logistic regression on samples that are held by clients.

        min mean(log(1 + exp(-y·Xw))) + l1·‖w‖₁ + l2/2·‖w‖²

    The mean is over all samples, so the solution does not depend on how they are divided. Empty
    rows are allowed, and so are clients with one sample or one class. Of two labels, the larger is
    the positive class. If the classes are separable and there is no penalty, no minimiser exists,
    and the result has a note that says so.

    **Several classes.** With `K` > 2 labels, a sample's loss is `log Σ_k exp(x·w_k) - x·w_label`,
    as in scikit-learn with `C = 1/(l2·samples)`. `result.x.reshape(-1, K)` has a row for each
    feature, then any intercepts, and a column for each class in the order of the labels. Adding a
    number to a row changes no prediction, so each row is shifted to minimise its penalty. Without
    `l1`, it then adds up to zero. Labels are refused as classes if they are fractions, or differ
    only in letter case, blanks or final punctuation. There may be up to 1,000 classes, but more
    than 20 need two samples each on average.

    **Scaling.** Columns need no scaling or centring under the default method. With an intercept,
    the Douglas-Rachford methods centre each column that lies far from zero, such as dates, and
    sparse samples stay sparse. Without any penalty, a constant column may stand in for the
    intercept. FedOG, FedAvg and a given `resolvent_step` use the columns as they are, and seldom
    converge on such data.

    **Accuracy.** `tol` bounds how far the objective is above its minimum, relative to it, as for
    [`logistic`][rayrbc.problems.logistic]. The summary has this error as `duality_gap`, or as
    `estimated_gap` if it comes from a Newton step. Units, shifted or nearly dependent columns, and
    placeholders such as 1e9 do not loosen the test. The default `tol` is 1e-10. With `l2` and no
    intercept it is 1e-13, because the weights' error is then proportional to the square root of
    `tol`.

    **History.** `residual`, `duality_gap` and `bregman_gap` are those of `logistic`, and
    `gradient_norm` is the norm of the gradient, relative to that at zero. The other columns are
    listed under [`Federated`][rayrbc.problems.Federated].

    **Cores and memory.** Clients are shared among workers and threads by their sizes. A client
    stays on one thread, so more cores than clients do not help. The numbers of workers and threads
    change the iterates only by rounding. A worker holds its samples twice. On a GPU, one matrix
    product serves all its clients, and sparse samples need a further copy if a column is centred.

    **Resuming.** A checkpoint recognises a client's file by its name and a digest of its content.
    In object storage it uses the ETag instead, or the size and date if there is none. So a run
    cannot resume on a copy in another kind of storage.

    Args:
        data: Samples to split: a file, a DataFrame, or a pair `(X, y)`. Or samples that are divided
            already: a list with one of these for each client, a folder, or a pattern. A folder's
            files are taken in the order of their names, without hidden ones. A list may hold
            `node://HOST/PATH`, which names one client's file, or folder of files, on one node.
            `HOST` is the node's address or its name, which may lack the domain and is not looked up
            in DNS. Columns are matched by name, and text becomes the same indicator columns for all
            clients. LIBSVM files count from 0 if any of them does.
        clients: How many clients to split the samples among, by default 10. Leave it and
            `partition` out if the data are divided already.
        partition: `even` splits at random into equal parts. `dirichlet` divides each label's
            samples in random proportions, so that clients differ in size and in their labels.
        concentration: The parameter of that Dirichlet distribution. Smaller is more skewed.
        l1: The weight of the `l1` penalty.
        l2: The weight of the `l2` penalty.
        intercept: Whether to add an unpenalised intercept, as the last coordinate.
        normalize: Whether to scale each sample to unit norm.
        target: The name or number of a table's target column, by default the last.
        drop: The columns of a table to leave out, by name or number.
        header: Whether a table's first row is a header, where its content leaves that open.
        missing: `refuse` a table with missing values, or `drop` the rows that have any.
        categories: Columns of clients' files whose values the server may learn, although they could
            be identifiers. See "What leaves a site" in docs/federated.md.
        test: Samples that the server predicts, for `test_loss`, `test_accuracy` and other scores. A
            LIBSVM file may be narrower or wider than the training data.
        seed: The seed for splitting the samples.

    Returns:
        A [`Federated`][rayrbc.problems.Federated] problem whose `x` holds the weights.

    Examples:
        >>> import numpy as np
        >>> import rayrbc
        >>> X = np.random.default_rng(0).normal(size=(40, 2))
        >>> data = X, X[:, 0] > 0
        >>> problem = rayrbc.problems.federated_logistic(data, clients=4, l2=0.1, test=data)
        >>> result = rayrbc.solve(problem)
        >>> result.status, bool(result.summary["test_accuracy"] > 0.9)
        ('converged', True)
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
    """Least squares on samples that are held by clients.

        min mean((Xw - y)²)/2 + l1·‖w‖₁ + l2/2·‖w‖²

    The mean is over all samples. What [`federated_logistic`][rayrbc.problems.federated_logistic]
    says about scaling, accuracy, the history and cores holds here too.

    Args:
        data: Samples to split, or each client's own, as for `federated_logistic`.
        clients: How many clients to split the samples among, by default 10. Leave it and
            `partition` out if the data are divided already.
        partition: `even` splits at random into equal parts. `dirichlet` divides each decile of the
            targets in random proportions, so that clients differ in size and in their targets.
        concentration: The parameter of that Dirichlet distribution. Smaller is more skewed.
        l1: The weight of the `l1` penalty.
        l2: The weight of the `l2` penalty.
        intercept: Whether to add an unpenalised intercept, as the last coordinate.
        normalize: Whether to scale each sample to unit norm.
        target: The name or number of a table's target column, by default the last.
        drop: The columns of a table to leave out, by name or number.
        header: Whether a table's first row is a header, where its content leaves that open.
        missing: `refuse` a table with missing values, or `drop` the rows that have any.
        categories: Columns of clients' files whose values the server may learn, although they could
            be identifiers. See "What leaves a site" in docs/federated.md.
        test: Samples that the server predicts, for `test_loss` and other scores.
        seed: The seed for splitting the samples.

    Returns:
        A [`Federated`][rayrbc.problems.Federated] problem whose `x` holds the weights.

    Examples:
        >>> import numpy as np
        >>> import rayrbc
        >>> X = np.random.default_rng(0).normal(size=(40, 2))
        >>> y = X @ [2.0, -1.0]
        >>> problem = rayrbc.problems.federated_least_squares([(X[:10], y[:10]), (X[10:], y[10:])])
        >>> rayrbc.solve(problem).x.round(3)
        array([ 2., -1.])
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

"""Training a PyTorch model on samples that are held by clients. Only a call loads PyTorch."""

import importlib.util
import pkgutil
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from rayrbc.core.errors import InputError, check_count
from rayrbc.problems.federated.files import Reading
from rayrbc.problems.federated.partitions import deal
from rayrbc.problems.federated.regression import DEFAULT_CLIENTS, check_divided
from rayrbc.readers.files import PathLike
from rayrbc.readers.headings import Columns, each_of
from rayrbc.readers.incomplete import RowRules

if TYPE_CHECKING:
    from rayrbc.problems.federated.network_problem import FederatedNetwork


def federated_network(
    model: Callable[[], Any] | str,
    data: PathLike | Any,
    *,
    loss: Callable[[Any, Any], Any] | str | None = None,
    clients: int | None = None,
    partition: str = "even",
    concentration: float = 0.1,
    batch_size: int = 32,
    target: str | int | None = None,
    drop: Columns = None,
    header: bool | None = None,
    missing: str = "refuse",
    test: PathLike | Any = None,
    seed: int = 0,
) -> "FederatedNetwork":
    """Train a PyTorch model on minibatches of samples that are held by clients.

    It minimises the mean loss over all samples, on CPUs, and needs the `torch` extra.

    **Data.** Inputs become float32, except tensors of integers, which an embedding needs. Targets
    of the same size as the outputs are values to fit. Other targets are classes, and get a
    `test_accuracy`. Labels other than 0, 1, 2, ... are assigned to the outputs in sorted order, and
    a note lists them.

    **Data sets.** A data set is read through once, for its targets and for a digest by which a
    checkpoint recognises it. After that it is read a batch at a time, so random transforms are
    drawn anew. They follow the run's seed if they use the global generator of PyTorch, NumPy or
    Python. If they have a generator of their own, runs do not repeat, a checkpoint does not notice
    changed inputs, and the result has a note that says so. The digest is exact, so a run cannot
    resume on a processor on which the transforms round differently. In that case, begin a new run
    with the old result as its `start`.

    **Weights and buffers.** `x` holds the parameters that require a gradient, in float32. A shared
    one counts once, and frozen ones are not sent. Buffers that training changes, such as batch
    statistics, are in `solution["buffers"]`. Under every method, the server averages them over the
    active clients. If fewer than ten are active, it also averages over several rounds. A client
    with one sample uses the running statistics.

    **History.** `objective` and `residual` are the loss and the relative norm of its gradient, on
    all samples and in evaluation mode.

    **Threads.** A batch runs on one thread if its forward pass has under 20 million multiply-adds,
    and otherwise on all of the worker's threads. With the same threads, the result is the same for
    any number of workers.

    Args:
        model: A function without arguments that returns a `torch.nn.Module`, or its dotted name.
            Training begins at that module's weights.
        data: As for [`federated_logistic`][rayrbc.problems.federated_logistic], but your own
            process reads all files, so `node://` is refused. Also a pair of tensors or arrays of
            any shape, a PyTorch data set of pairs `(input, target)`, or a list with one such pair
            or data set for each client.
        loss: A function of a batch's outputs and targets that returns their mean loss, or its
            dotted name. The default is the cross-entropy.
        clients: How many clients to split the samples among, by default 10. Leave it and
            `partition` out if the data are divided already.
        partition: `even` splits at random into equal parts. `dirichlet` divides each label's
            samples in random proportions, so that clients differ in size and in their labels.
        concentration: The parameter of that Dirichlet distribution. Smaller is more skewed.
        batch_size: How many samples a client draws for one gradient. A smaller client uses all.
        target: The name or number of a table's target column, by default the last.
        drop: The columns of a table to leave out, by name or number.
        header: Whether a table's first row is a header, where its content leaves that open.
        missing: `refuse` a table with missing values, or `drop` the rows that have any.
        test: Samples for `test_loss` and `test_accuracy`, of the same kind as `data`.
        seed: The seed for splitting the samples and initialising the model. The run's own `seed`
            draws the clients, the minibatches and dropout.

    Returns:
        A [`Federated`][rayrbc.problems.Federated] problem. Its method `trained(result)` returns the
        trained module, and also accepts the arrays that a `metrics` function is given.

    Examples:
        >>> import torch
        >>> import rayrbc
        >>> inputs = torch.linspace(-1, 1, 20)[:, None]
        >>> data = inputs, (inputs[:, 0] > 0).long()
        >>> def model():
        ...     return torch.nn.Linear(1, 2)
        >>> problem = rayrbc.problems.federated_network(model, data, clients=2)
        >>> module = problem.trained(rayrbc.solve(problem, max_iterations=2))
        >>> module(torch.tensor([[-1.0], [1.0]])).argmax(dim=1)
        tensor([0, 1])
    """
    if importlib.util.find_spec("torch") is None:
        raise InputError("federated_network needs PyTorch. Install the `torch` extra.")
    from rayrbc.problems.federated.examples import read
    from rayrbc.problems.federated.network_problem import FederatedNetwork

    check_count("problem.batch_size", batch_size)
    check_count("problem.seed", seed, least=0)
    build, criterion = _function("model", model), None if loss is None else _function("loss", loss)
    if hasattr(build, "state_dict") and not isinstance(build, type):
        raise InputError("model must be a function that returns a module, such as `lambda: net`.")
    corpus = read(data, test, Reading(target, each_of(drop), RowRules(header, missing), []))
    if corpus.is_divided:
        check_divided(len(corpus.parts), clients, partition)
    else:
        (pooled,) = corpus.parts
        labels = pooled.targets.reshape(len(pooled), -1)
        if labels.shape[1] > 1 and partition == "dirichlet":
            raise InputError("partition=dirichlet needs one target for each sample.")
        clients = min(DEFAULT_CLIENTS, len(pooled)) if clients is None else clients
        by_class = loss is None or labels.dtype.kind in "iU"
        owners = deal(labels[:, 0], clients, partition, concentration, seed, by_class)
        shares = np.split(np.argsort(owners, kind="stable"), np.bincount(owners).cumsum()[:-1])
        corpus = corpus._replace(parts=list(map(pooled.only, shares)))
    criterion = criterion() if isinstance(criterion, type) else criterion
    return FederatedNetwork(build, criterion, corpus, batch_size, seed)


def _function(name: str, given: Any) -> Callable[..., Any]:
    try:
        function = pkgutil.resolve_name(given) if isinstance(given, str) else given
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"Cannot import the {name} {given}: {error}") from error
    if not callable(function):
        raise InputError(f"{name} must be a function or its dotted name, not {given!r:.60}.")
    return function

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
    """Minimise the mean loss of a PyTorch model over all the clients' samples, by minibatches.

    `problem.trained(result)` is the trained module. The other arguments are those of
    `federated_logistic`.

    Args:
        model: A function that returns a `torch.nn.Module`, or its dotted name.
        data: As for `federated_logistic`. Also a pair of tensors or arrays of any shape, a PyTorch
            data set of pairs `(input, target)`, or a list of either with one for each client.
        loss: A function of a batch's outputs and targets that returns their mean loss, or its
            dotted name. The default is the cross-entropy.
        batch_size: The samples that a client draws for one gradient, if it has so many.
        test: Samples for `test_loss` and `test_accuracy`, of the same kind as `data`.
        seed: Seeds the dealing and the model's initialisation.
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

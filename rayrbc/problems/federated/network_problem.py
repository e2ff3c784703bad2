"""A PyTorch module, its loss and its samples, checked against each other."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from rayrbc.core.arrays import Device, Vector
from rayrbc.core.errors import InputError
from rayrbc.core.result import Result
from rayrbc.forms.federated.federation import Federation
from rayrbc.forms.federated.form import Federated
from rayrbc.pieces.prox import Zero
from rayrbc.problems.classes import ordered
from rayrbc.problems.federated.examples import Corpus, Examples
from rayrbc.problems.federated.module import Network
from rayrbc.problems.federated.network_clients import NetworkClients, Training
from rayrbc.problems.federated.seeds import seeded
from rayrbc.readers.limits import check_memory
from rayrbc.readers.samples import label_text


class FederatedNetwork(Federated):
    """`x` holds the weights, in float32 and in the order of the module's `parameters()`."""

    handshake: Federation

    def __init__(
        self,
        build: Callable[[], Any],
        loss: Callable[..., Any] | None,
        corpus: Corpus,
        batch_size: int,
        seed: int,
    ) -> None:
        self.expect_noise()
        self.blocks, self.batch_size, self._seed = len(corpus.parts), batch_size, seed
        with seeded(seed):
            module = _built(build)
            outputs = _tried(module.eval(), corpus)
            corpus = _with_targets_for(outputs, corpus, has_own_loss=loss is not None)
            self.network = Network(module, loss or torch.nn.functional.cross_entropy, [])
            self.network.learning = _learning_buffers(self.network, max(corpus.parts, key=len))
            work = self.network.work_on(corpus.parts[0].batch(np.arange(1))[0])
        self.examples, start = corpus.parts, self.network.weights()
        self._loss: Any = loss
        check_memory("The server", "a vector for each client", start.nbytes * self.blocks)
        sizes = np.array(list(map(len, self.examples)))
        work *= min(batch_size, sizes.max())
        self._training = Training(self.network, batch_size, work, float(sizes.mean()))
        scores = None if corpus.test is None else Scores(self.network, corpus.test)
        given = len(start), sizes / sizes.sum(), Zero(), scores, corpus.notes
        self.handshake = Federation(
            *given, start=start, buffers=self.network.buffers(), flattens=True
        )

    def inputs(self) -> dict[str, object]:
        module, loss = self.network.module, self._loss
        shapes = [
            (name, tuple(one.shape), one.requires_grad) for name, one in module.named_parameters()
        ]
        frozen = [one.numpy() for one in module.parameters() if not one.requires_grad]
        if isinstance(loss, torch.nn.Module):
            loss = loss, [one.numpy() for one in loss.state_dict().values()]
        return {
            "samples": [one.known_by for one in self.examples],
            "model": (repr(module), shapes, frozen, self._seed),
            "loss and batch size": (loss, self.batch_size),
        }

    def client_group(self, owned: range) -> NetworkClients:
        examples = self.examples[owned.start : owned.stop]
        return NetworkClients(self._training, examples, owned.start)

    def check_device(self, device: str | Device) -> None:
        if device != "cpu" and not getattr(device, "on_host", False):
            raise InputError("federated_network trains on CPUs only. Use engine.device=cpu.")

    def trained(self, solution: Result | Mapping[str, Any]) -> Any:
        """A module of its own with the weights and buffers of a result, in evaluation mode."""
        arrays = solution.solution if isinstance(solution, Result) else solution
        network, federation = self.network.copy(), self.handshake
        network.take(federation.coordinates("x", arrays["x"]), federation.buffers_in(arrays))
        return network.module.eval()

    def write_outputs(self, result: Result, folder: Path) -> None:
        torch.save(self.trained(result).state_dict(), folder / "state_dict.pt")


@dataclass(frozen=True)
class Scores:
    network: Network
    test: Examples

    def __call__(self, x: Vector, buffers: Vector) -> dict[str, float]:
        network = self.network.copy()
        network.take(x, buffers)
        with seeded(0):
            return network.scores(self.test)


def _built(build: Callable[[], Any]) -> Any:
    """A copy, since the function may hand out one module again and again."""
    try:
        module = build()
    except TypeError as error:
        raise InputError(f"model is called without arguments, and raised: {error}") from error
    if not isinstance(module, torch.nn.Module):
        raise InputError(f"model must return a torch.nn.Module, not a {type(module).__name__}.")
    return Network(module, len, []).copy().module.to("cpu", torch.float32)


def _tried(module: Any, corpus: Corpus) -> tuple[int, ...]:
    """The shape of one sample's outputs. Lazy modules get their sizes here."""
    named = {f"client {client}": part for client, part in enumerate(corpus.parts)}
    named = named if corpus.is_divided else {"the data": max(corpus.parts, key=len)}
    named |= {} if corpus.test is None else {"the test data": corpus.test}
    shapes = [_outputs_on(module, name, examples) for name, examples in named.items()]
    return shapes[0]


def _outputs_on(module: Any, name: str, examples: Examples) -> tuple[int, ...]:
    rows = np.arange(min(len(examples), 2))
    inputs = replace(examples, targets=np.zeros(len(examples))).batch(rows)[0]
    try:
        with torch.no_grad():
            outputs = module(inputs)
    except (RuntimeError, ValueError, IndexError) as error:
        shape = tuple(getattr(inputs, "shape", ()))
        cause = f"The model fails on a batch of shape {shape} from {name}: {error}"
        raise InputError(cause) from error
    if not torch.is_tensor(outputs) or outputs.shape[:1] != rows.shape:
        raise InputError("The model must return one tensor, with a row for each sample.")
    return tuple(outputs.shape[1:])


def _with_targets_for(outputs: tuple[int, ...], corpus: Corpus, has_own_loss: bool) -> Corpus:
    """Targets as large as the outputs become floats of that shape, and others classes' numbers."""
    labels = np.concatenate([part.targets for part in corpus.parts])
    is_text, width = labels.dtype.kind == "U", outputs[0] if outputs else 1
    are_values = labels[0].size == np.prod(outputs)
    if not has_own_loss and width == 1:
        raise InputError(
            "The default loss is the cross-entropy, which needs an output for each class. For a "
            "model with one output, give a loss, such as torch.nn.functional.mse_loss."
        )
    if not are_values and labels[0].size * width != np.prod(outputs):
        raise InputError(f"Targets of shape {labels.shape[1:]} do not fit outputs of {outputs}.")
    classes, notes = None, corpus.notes
    if is_text or not (are_values or np.isin(labels, range(width)).all()):
        classes = ordered(set(np.unique(labels).tolist()), labels.size)
        if len(classes) > max(width, 2):
            raise InputError(
                f"There are {len(classes)} classes, but the model has {width} outputs."
            )
        notes = [*notes, f"Counted from 0, the classes are {', '.join(map(label_text, classes))}."]

    def converted(examples: Examples) -> Examples:
        targets = examples.targets
        if targets[0].size != labels[0].size:
            raise InputError(
                f"The test targets have the shape {targets.shape[1:]}, unlike the others."
            )
        if classes or not are_values:
            targets = _numbered(targets, classes or list(range(width)))
        elif targets.dtype.kind not in "biuf" or not np.isfinite(targets).all():
            raise InputError("The targets must be finite numbers.")
        shape, kind = (outputs, np.float32) if are_values else (outputs[1:], np.int64)
        return replace(examples, targets=targets.reshape(-1, *shape).astype(kind))

    test = None if corpus.test is None else converted(corpus.test)
    return corpus._replace(parts=list(map(converted, corpus.parts)), test=test, notes=notes)


def _numbered(labels: NDArray[Any], classes: list[Any]) -> NDArray[Any]:
    found, places = np.unique(labels, return_inverse=True)
    numbers = {label: number for number, label in enumerate(classes)}
    if strays := [label for label in found.tolist() if label not in numbers]:
        raise InputError(f"The test label {label_text(strays[0])} is none of the classes.")
    return np.array([numbers[label] for label in found.tolist()])[places]


def _learning_buffers(network: Network, examples: Examples) -> list[str]:
    """Those that a step of training changes. It also tries the loss."""
    if not network.parameters:
        raise InputError("The model has no parameter that requires a gradient.")
    trial, rows = network.copy(), np.arange(min(len(examples), 2))
    trial.train_on(len(rows))
    inputs, targets = examples.batch(rows)
    outputs = trial.module(inputs)
    try:
        loss = trial.loss(outputs, targets)
    except (RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"The loss fails on outputs of shape {tuple(outputs.shape)} and targets of shape "
            f"{tuple(targets.shape)}: {error}"
        ) from error
    if not (torch.is_tensor(loss) and loss.numel() == 1 and loss.requires_grad):
        raise InputError("The loss must return the mean over a batch, as a tensor with a gradient.")
    buffers = network.module.named_buffers()
    return [name for name, old in buffers if not torch.equal(old, trial.module.get_buffer(name))]

"""A PyTorch module as a function of one vector of weights and one of buffers."""

from collections.abc import Callable, Iterator
from copy import deepcopy
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch.nn.modules.batchnorm import _BatchNorm

from rayrbc.core.arrays import Vector
from rayrbc.problems.federated.examples import Examples

CHUNK = 256  # samples at a time, where all are evaluated


class Network:
    """The weights are the parameters that need a gradient, and a shared one counts once.

    `learning` names the buffers that training changes. The others stay as they are.
    """

    def __init__(self, module: Any, loss: Callable[..., Any], learning: list[str]) -> None:
        self.module, self.loss, self.learning = module, loss, learning

    def __getstate__(self) -> dict[str, Any]:
        return {"module": self.module, "loss": self.loss, "learning": self.learning}

    def copy(self) -> "Network":
        return deepcopy(self)

    @cached_property
    def parameters(self) -> list[Any]:
        return [parameter for parameter in self.module.parameters() if parameter.requires_grad]

    def weights(self, out: Vector | None = None) -> Vector:
        return _joined(self.parameters, out)

    def buffers(self) -> Vector:
        return _joined(list(map(self.module.get_buffer, self.learning)))

    def take(self, weights: Vector, buffers: Vector) -> None:
        _fill(self.parameters, weights)
        _fill(list(map(self.module.get_buffer, self.learning)), buffers)

    def work_on(self, example: Any) -> int:
        """The multiply-adds for a batch of one, roughly. A convolution reuses its weights."""
        counts = [sum(parameter.numel() for parameter in self.module.parameters())]

        def count(layer: Any, _: Any, outputs: Any) -> None:
            weight: Any = getattr(layer, "weight", None)
            if getattr(weight, "ndim", 0) > 2:
                counts.append(outputs.numel() * weight[0].numel())

        trial = self.copy().module.eval()
        for layer in trial.modules():
            layer.register_forward_hook(count)
        with torch.no_grad():
            trial(example)
        return sum(counts)

    def train_on(self, samples: int) -> None:
        """A single sample has no batch statistics, so it is normalised by the running ones."""
        self.module.train()
        if samples == 1:
            for part in self.module.modules():
                if isinstance(part, _BatchNorm):
                    part.eval()

    def gradient(self, inputs: Any, targets: Any, out: Vector) -> float:
        """Write that of the loss to `out`, and return the loss."""
        loss, parts = self._loss_and_gradients(inputs, targets)
        torch.cat([part.to_dense().reshape(-1) for part in parts], out=torch.from_numpy(out))
        return float(loss.detach())

    def descend(self, inputs: Any, targets: Any, step: float) -> None:
        _, parts = self._loss_and_gradients(inputs, targets)
        for parameter, part in zip(self.parameters, parts, strict=True):
            parameter.detach().add_(part, alpha=-step)

    def _loss_and_gradients(self, inputs: Any, targets: Any) -> tuple[Any, Any]:
        with torch.enable_grad():
            loss = self.loss(self.module(inputs), targets)
            return loss, torch.autograd.grad(loss, self.parameters, materialize_grads=True)

    def totals(self, examples: Examples, out: Vector) -> float:
        """The same for all samples, without dropout and with the running statistics."""
        self.module.eval()
        loss, part, out[:] = 0.0, np.empty_like(out), 0
        for share, inputs, targets in _chunks(examples):
            loss += share * self.gradient(inputs, targets, part)
            out += share * part
        return loss

    def scores(self, examples: Examples) -> dict[str, float]:
        self.module.eval()
        loss, hits, classifies = 0.0, 0, examples.targets.dtype.kind == "i"
        with torch.no_grad():
            for share, inputs, targets in _chunks(examples):
                loss += share * float(self.loss(outputs := self.module(inputs), targets))
                hits += int((outputs.argmax(dim=1) == targets).sum()) if classifies else 0
        accuracy = {"test_accuracy": hits / examples.targets.size} if classifies else {}
        return {"test_loss": loss} | accuracy


def _chunks(examples: Examples) -> Iterator[tuple[float, Any, Any]]:
    count = len(examples)
    for rows in np.array_split(np.arange(count), -(-count // CHUNK)):
        yield len(rows) / count, *examples.batch(rows)


def _joined(tensors: list[Any], out: Vector | None = None) -> Vector:
    parts = [tensor.detach().numpy().ravel() for tensor in tensors]
    out = np.empty(sum(map(len, parts)), np.float32) if out is None else out
    return np.concatenate([np.zeros(0), *parts], out=out)


def _fill(tensors: list[Any], vector: Vector) -> None:
    at = 0
    for tensor in tensors:
        held = tensor.detach().numpy()
        part, at = vector[at : at + held.size].reshape(held.shape), at + held.size
        held[...] = part if held.dtype.kind == "f" else part.round()

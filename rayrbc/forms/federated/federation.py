"""What the server knows of a federated problem."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from rayrbc.core.arrays import Array, Device, Indices, Vector, as_vector
from rayrbc.core.result import Tables
from rayrbc.forms.federated.calls import ClientCalls
from rayrbc.pieces.prox import Product, Prox
from rayrbc.protocol import Solution

NO_STEP = 1e-200  # with which a proximal map only projects
ON_ANY_DEVICE = "rayrbc.pieces.prox.separable", "rayrbc.pieces.prox.sets"  # their proximal maps


class ModelTerms(NamedTuple):
    """The terms of a linear model. The penalties have a weight for each coordinate."""

    samples: int
    intercept: bool
    l1: Vector
    l2: Vector
    names: Sequence[str] | None  # of the features
    classes: Sequence[str] = ()  # their names, if there are more than two
    columns: Indices | None = None  # the user's numbers of the features, if empty ones are left out

    @property
    def outputs(self) -> int:
        return len(self.classes) or 1

    def by_column(self, x: Vector) -> Vector:
        """A view with a row of weights for each column of the samples."""
        return x.reshape(-1, self.outputs)

    def name_of(self, coordinate: int) -> str:
        column, output = divmod(int(coordinate), self.outputs)
        if self.intercept and coordinate >= len(self.l1) - self.outputs:
            name = "the intercept"
        elif self.names:
            name = repr(self.names[column])
        else:
            column = column if self.columns is None else int(self.columns[column])
            name = f"column {column}" if self.classes else f"x[{column}]"
        return f"{name} in the class {self.classes[output]}" if self.classes else name

    def balanced(self, x: Vector) -> Vector:
        """Adding to a column's weights in all classes fits alike, so add what is penalised least.

        Without `l1` they then add up to zero. With it, the best shift is a median of the weights
        and of the shifts that would be best for each number of negative ones.
        """
        if not self.classes:
            return x
        weights, count = self.by_column(x), self.outputs
        pulls = self.by_column(self.l1)[:, :1] * np.arange(-count, count + 1, 2)
        l2 = count * self.by_column(self.l2)[:, :1]
        with np.errstate(divide="ignore"):
            best = np.divide(pulls, l2, out=np.zeros_like(pulls), where=pulls != 0)
        best += np.where(pulls[:, :1] * (l2 == 0), 0.0, weights.mean(axis=1, keepdims=True))
        return (weights - np.sort(np.hstack([weights, best]))[:, [count]]).ravel()


@dataclass(frozen=True)
class Federation:
    dimension: int
    weights: Vector  # they add up to 1
    prox: Prox
    scores: Callable[..., dict[str, float]] | None = None  # on test samples, of `x` and any buffers
    notes: Sequence[str] = ()  # on how the data were read
    regression: ModelTerms | None = None
    tables: Callable[[Vector], Tables] | None = None  # of a model, as the user sees it
    kept: Indices | None = None  # the coordinates' places in the user's `x`, if that is longer
    full_dimension: int = 0  # of that `x`
    device: Device = Device()  # noqa: RUF009  # where the server keeps its method's arrays
    placed_weights: Array = None  # there
    start: Vector | None = None  # of a cold run, if not zero. Its precision is the run's.
    buffers: Vector | None = None  # at that start: what a model learns beside its weights
    flattens: bool = False  # whether the curvature at the start may be far above all that follows

    @property
    def dtype(self) -> Any:
        return np.float64 if self.start is None else self.start.dtype

    def buffers_in(self, arrays: Mapping[str, Any]) -> Vector:
        """Those of a solution, or else the start's."""
        own = np.zeros(0) if self.buffers is None else self.buffers
        return as_vector("buffers", arrays.get("buffers", own), len(own)).astype(self.dtype)

    def complete(self, calls: ClientCalls) -> "Federation":
        return self

    def served_on(self, device: Device) -> "Federation":
        """A proximal map of the user's own keeps the server on the host."""
        if device.on_host or not _runs_anywhere(self.prox):
            return replace(self, placed_weights=self.weights)
        prox = copy.deepcopy(self.prox)  # which will keep its terms on the device
        return replace(self, prox=prox, device=device, placed_weights=device.put(self.weights))

    def fetched(self, *arrays: Array) -> list[Vector]:
        """Vectors or numbers on the host, as flat arrays. Those of the device come in one copy."""
        xp, found = self.device.xp, list(arrays)
        there = [at for at, one in enumerate(found) if not isinstance(one, np.ndarray | np.generic)]
        if there:
            flat = [xp.reshape(found[at], (-1,)) for at in there]
            parts = np.split(self.device.get(xp.concat(flat)), np.cumsum([a.size for a in flat]))
            for at, part in zip(there, parts, strict=False):
                found[at] = part
        return [np.array(one, float, ndmin=1) for one in found]

    def solution(self, x: Vector, summary: Mapping[str, float]) -> Solution:
        if self.kept is not None:
            own, x = x, np.zeros(self.full_dimension)
            x[self.kept] = own
        tables = self.tables(x) if self.tables else {}
        return Solution({"x": x}, {**summary}, list(self.notes), tables)

    def coordinates(self, name: str, x: Any) -> Vector:
        """Of an `x` as the user sees it."""
        return self.own(
            as_vector(name, x, self.dimension if self.kept is None else self.full_dimension)
        )

    def own(self, x: Vector) -> Vector:
        """The same without checks, of a solution's `x`."""
        return x if self.kept is None else x[self.kept]

    def pooled(self, rows: Array, clients: Indices | slice = slice(None)) -> Any:
        weights = self.weights if isinstance(rows, np.ndarray) else self.placed_weights
        return weighted_sum(weights[clients], rows)

    def proximal(self, x: Array, step: Any = NO_STEP) -> Any:
        return proximal(self.prox, x, step) if isinstance(x, np.ndarray) else self.prox(x, step)


class Handshake(Protocol):
    """The way to a `Federation`, whose facts may have to come from the clients."""

    def complete(self, calls: ClientCalls) -> Federation: ...


def weighted_sum(weights: Array, rows: Array) -> Array:
    """On the host without BLAS, whose rounding may depend on its number of threads."""
    if isinstance(rows, np.ndarray):
        return np.einsum("c,c...->...", weights.astype(_precision(rows), copy=False), rows)
    return weights @ rows


def _runs_anywhere(prox: Prox) -> bool:
    if type(prox) is Product:
        return all(map(_runs_anywhere, prox.maps))
    return type(prox).__module__ in ON_ANY_DEVICE


def proximal(prox: Prox, x: Vector, step: Any = NO_STEP) -> Vector:
    """On copies, since a user's map may write to its argument or reuse its result."""
    return np.array(prox(x.copy(), step), dtype=_precision(x))


def _precision(array: Array) -> Any:
    return np.float32 if array.dtype == np.float32 else np.float64

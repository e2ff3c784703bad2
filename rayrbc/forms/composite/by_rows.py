"""A linear model split by rows. Only sums over a shard's samples ever leave it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from rayrbc.core.arrays import Device, Indices, Matrix, Vector
from rayrbc.core.collector import keep_freed_memory
from rayrbc.core.cuda import CudaDevice
from rayrbc.forms.composite.by_columns import centred_away, typical_curvatures
from rayrbc.forms.composite.centring import Centring, unpenalised
from rayrbc.linalg.columns import Columns, Stored
from rayrbc.linalg.data_matrix import HOST, DataMatrix, MatrixPart
from rayrbc.linalg.per_class import PerClass
from rayrbc.linalg.resident import resident
from rayrbc.linalg.sharded import each, gather, largest, total
from rayrbc.linalg.storage import thinned
from rayrbc.pieces.divergences import LEAST_CONSTANT
from rayrbc.pieces.losses import LeastSquares, MeanLoss
from rayrbc.pieces.prox import Coordinatewise
from rayrbc.pieces.regulariser import Regulariser
from rayrbc.protocol import Shard
from rayrbc.solvers.linear_model import LinearModel


class SampleSource(Protocol):
    """Some samples, or the recipe for them. This is what travels to a worker."""

    def load(self) -> tuple[Stored, MeanLoss]:
        """Their features as the user gave them, and their part of the mean over all samples."""

    def carrying(self) -> "SampleSource":
        """One that needs no file, for a worker that cannot find it."""


@dataclass(frozen=True)
class SomeSamples:
    """A `SampleSource` that is cut from a whole problem."""

    features: Callable[[], Stored]
    loss: MeanLoss

    def load(self) -> tuple[Stored, MeanLoss]:
        return self.features(), self.loss

    def carrying(self) -> "SomeSamples":
        return SomeSamples(partial(Stored, self.features().matrix), self.loss)


class RowShard(Shard):
    """It only loads. From then on, its rows are parts of the model's sharded values."""

    def __init__(self, source: SampleSource) -> None:
        self.source = source

    def with_its_data(self) -> Any:
        return RowShard(self.source.carrying())

    def load(self) -> None:
        keep_freed_memory()
        self._held = vars(self).pop("source").load()
        self._held[0].threads = self.threads

    def hand_over(self) -> Any:
        """The features and the loss. It keeps neither, since centring may replace them."""
        return vars(self).pop("_held")


def model_of_rows(
    features: Any,
    loss: Any,
    terms: Coordinatewise,
    origin: Vector,
    groups: Indices | None = None,
    device: Any = HOST,
) -> tuple[LinearModel, Centring]:
    """The centred model, and its change of variables.

    Args:
        features: Sharded `Stored` rows, as the user gave them.
        loss: Sharded `MeanLoss`es, which add up to the mean over all samples.
        terms: The penalty, with the bounds of its `groups` if `l1` is on those.
        origin: The cold start, in the user's variables.
        device: Sharded. A GPU gets the rows and the loss, and any other device just multiplies.
    """
    heights, kinds = zip(*gather(each(_height_and_kind, features, loss)), strict=True)
    centring, (kind, classes) = Centring(), kinds[0]
    features = each(_placed, features, device)
    if (free := unpenalised(terms)).size:
        targets = _moments(each(_targets, loss)) if kind is LeastSquares else None
        centring = Centring.of(_moments(features), sum(heights), free, classes, targets)
    centres = centring.centres_of(slice(0, len(origin)))
    columns = each(_centred, features, centres, classes)
    loss = loss.less(centring.level) if centring.level else loss
    loss = each(_beside, loss, columns, device)
    metric = total(each(typical_curvatures, columns, loss)) + LEAST_CONSTANT
    taken = 0.0 if centres is None else total(each(centred_away, centres, columns, loss))
    terms = Coordinatewise(*map(thinned, terms))
    penalty = Regulariser(terms, groups, metric, thinned(np.zeros(len(origin))), taken)
    matrix = DataMatrix(each(MatrixPart, columns, device))
    return LinearModel(matrix, loss, penalty, centring.start(origin)), centring


def _placed(features: Stored, device: Device) -> Columns:
    is_to_move = isinstance(device, CudaDevice) and not features.is_resident
    return resident(features, device) if is_to_move else features


def _beside(loss: MeanLoss, columns: Columns, device: Device) -> MeanLoss:
    return loss.on_rows(slice(None), device) if columns.is_resident else loss


def _height_and_kind(features: Stored, loss: MeanLoss) -> tuple[int, tuple[type, int]]:
    return features.shape[0], (type(loss), loss.rows_a_sample)


def _targets(loss: MeanLoss) -> Stored:
    return Stored(loss.targets[:, None])


def _moments(features: Any) -> Matrix:
    """As `Stored.moments` gives them, but about the largest of the shards' means."""
    own = each(_own_moments, features)
    about = largest(own[0])
    return np.array([about, *total(each(_moments_about, about, own))])


def _own_moments(features: Stored) -> tuple[Any, ...]:
    """The means, the height, and the moments."""
    height, (entries, sums, squares) = features.shape[0], features.moments()
    return entries + sums / height, height, entries, sums, squares


def _moments_about(about: Vector, own: tuple[Any, ...]) -> tuple[Vector, Vector]:
    _, height, entries, sums, squares = own
    apart = entries - about
    return sums + height * apart, squares + apart * (2 * sums + height * apart)


def _centred(features: Stored, centres: Vector | None, classes: int) -> Columns:
    columns = features if centres is None else features.centred(centres[::classes])
    each_class = columns if classes == 1 else PerClass(columns, classes)
    columns.threads = each_class.threads = features.threads
    return each_class

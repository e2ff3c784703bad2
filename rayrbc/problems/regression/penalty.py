"""The penalty of a linear model: as the user states it, and as it falls on the columns."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from rayrbc.core.arrays import Indices, Vector
from rayrbc.core.errors import InputError, check_count, check_flags, check_positive
from rayrbc.pieces.losses import checked_weights
from rayrbc.pieces.prox import Coordinatewise, ElasticNet, Grouped, Groups, Prox, from_terms
from rayrbc.readers.headings import Heading
from rayrbc.readers.indicators import origins, widened
from rayrbc.readers.inputs import is_path, vector_from


class Charges(NamedTuple):
    """Where a penalty falls. The features are taken in an `order` that keeps groups together."""

    width: int
    factors: Vector | None  # for each group, or without groups for each feature
    positive: bool
    sizes: Indices | None = None  # of the groups
    order: Indices | None = None

    def on(self, kept: Indices) -> "Charges":
        """On some features alone, if there are no groups."""
        factors = None if self.factors is None else self.factors[kept]
        return Charges(len(kept), factors, self.positive)

    def prox(self, l1: float, l2: float, intercept: bool, classes: int) -> Prox:
        if self.factors is None and self.sizes is None and not (intercept or self.positive):
            return ElasticNet(l1, l2)
        sizes = np.ones(self.width, int) if self.sizes is None else self.sizes
        factors = np.ones(len(sizes)) if self.factors is None else self.factors
        charged = np.append(np.repeat(factors, sizes * classes), np.zeros(intercept * classes))
        if self.sizes is None and not self.positive:
            return ElasticNet(l1 * charged, l2 * charged)
        lower = np.full(len(charged), -np.inf)
        lower[: self.positive * self.width * classes] = 0.0
        terms = Coordinatewise(l1 * charged, l2 * charged, lower, np.full(len(charged), np.inf))
        if self.sizes is None:
            return from_terms(terms)
        return Groups(Grouped(terms, np.cumsum([0, *sizes, *[1] * intercept]) * classes))

    def largest_l1(self, gradient: Vector, classes: int) -> float:
        """The least `l1` that holds all penalised weights at zero against this gradient."""
        pulls = gradient[: self.width * classes].reshape(self.width, classes)
        pulls = np.maximum(-pulls, 0) if self.positive else np.abs(pulls)
        if self.sizes is None:
            pulls = pulls.max(axis=1)
        else:
            firsts = np.cumsum(self.sizes) - self.sizes
            pulls = np.sqrt(np.add.reduceat(np.sum(pulls**2, axis=1), firsts))
        if self.factors is not None:
            pulls = pulls / np.where(self.factors > 0, self.factors, np.inf)
        return float(pulls.max())


@dataclass(frozen=True)
class Penalty:
    """The arguments of `lasso` that concern it."""

    l1: float | None
    l2: float
    weights: Any
    positive: bool
    groups: Any

    def __post_init__(self) -> None:
        check_flags(positive=self.positive)
        check_positive("l2", self.l2, or_zero=True)
        if self.l1 is not None:
            check_positive("l1", self.l1, or_zero=True)

    def charges(self, width: int, heading: Heading) -> Charges:
        if self.groups is None:
            factors = self._factors(width, "feature", heading.features)
            return Charges(width, factors, bool(self.positive))
        labels = _labels(self.groups, width, heading)
        unique, firsts, members, sizes = np.unique(labels, True, True, True)
        names = (heading.coded or heading).features if _are_columns(self.groups) else unique
        met = np.argsort(firsts)  # groups that are in one piece stay where they are
        order = np.argsort(firsts[members], kind="stable")
        factors = self._factors(len(met), "group", names)
        return Charges(
            width,
            None if factors is None else factors[met],
            bool(self.positive),
            sizes[met],
            order if np.any(np.diff(order) < 0) else None,
        )

    def _factors(self, count: int, of: str, names: Any) -> Vector | None:
        if self.weights is None:
            return None
        given = vector_from("penalty_weights", _by_name(self.weights, names))
        factors = checked_weights("penalty_weights", given)
        if len(factors) != count:
            raise InputError(
                f"penalty_weights has {len(factors)} entries, but needs {count}: one for each {of}."
            )
        return factors


def _by_name(values: Any, names: Any) -> Any:
    """A Series in the order of the names, if they are its index. `value_counts` has another."""
    if names is None or not hasattr(values, "iloc"):
        return values
    keys = [str(key).strip() for key in values.index] if isinstance(names, tuple) else values.index
    places = {key: at for at, key in enumerate(keys)}
    if not (len(keys) == len(places) == len(names) and places.keys() == set(names)):
        return values
    return values.iloc[[places[name] for name in names]]


def _are_columns(groups: Any) -> bool:
    return isinstance(groups, str) and groups == "columns"


def _labels(groups: Any, width: int, heading: Heading) -> Any:
    groups = _by_name(groups, heading.features)
    if _are_columns(groups):
        levels = heading.coded.levels if heading.coded else {}
        return origins(width - widened(0, levels), levels)
    if isinstance(groups, Integral):
        check_count("groups", groups)
        if width % (size := int(groups)):
            raise InputError(f"{width} features do not make groups of {size}. Label each feature.")
        return np.arange(width) // size
    labels = vector_from("groups", groups) if is_path(groups) else np.asarray(groups, object)
    if labels.shape != (width,) or not all(map(np.isscalar, labels)):
        raise InputError(
            f"groups must be a label for each of the {width} features, one size for all groups, "
            "or 'columns'."
        )
    are_words = np.array([isinstance(label, str) for label in labels])
    if not are_words.any():
        return vector_from("groups", list(labels))
    if not are_words.all():  # such as the NaN of a missing label
        at = int(are_words.argmin())
        raise InputError(f"groups holds {labels[at]} among words, at entry {at + 1}.")
    return labels.astype(str)

"""Bringing the columns of several sources of samples into one order, by their names."""

from collections.abc import Mapping, Sequence, Set
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse

from rayrbc.core.arrays import dense
from rayrbc.core.errors import InputError
from rayrbc.readers.cells import is_word, may_be_level
from rayrbc.readers.headings import Heading, folded, order_like
from rayrbc.readers.levels import Levels
from rayrbc.readers.privacy import quoted
from rayrbc.readers.samples import Samples

# Of a source's columns, with the target last. What was read as the target has the number after the
# features'. An empty order changes nothing.
Order: TypeAlias = Sequence[int | None]


class Lead(NamedTuple):
    """The source whose order of columns, and whose target, the others follow."""

    name: str
    heading: Heading

    @classmethod
    def among(cls, sources: Mapping[str, Heading]) -> "Lead":
        """The first that names its columns."""
        return cls(*max(sources.items(), key=lambda source: bool(source[1].features)))

    def notes(self, sources: Mapping[str, Heading]) -> list[str]:
        """A warning of the sources that can only be matched by position."""
        unnamed = [
            name for name, heading in sources.items() if not heading.is_comparable(self.heading)
        ]
        if not (unnamed and self.heading.features):
            return []
        others = f" and {len(unnamed) - 1} more" * (len(unnamed) > 1)
        return [
            f"The columns of {unnamed[0]}{others} have no names, so they are taken to be in the "
            f"order of {self.name}."
        ]

    def arrange(self, name: str, samples: Samples) -> Samples:
        """The samples with the lead's columns: by name if both have names, else by position.

        Their text is still in codes.
        """
        return self._taken(name, samples, self._order(name, samples, needs_target=True))

    def arrange_test(self, name: str, samples: Samples, width: int) -> Samples:
        """They may lack the target, and are then as wide as the lead's `width` features.

        A target that is missing in every row is none either.
        """
        own, count = samples.heading, samples.features.shape[1]
        if own.column is not None and not own.is_comparable(self.heading) and count + 1 == width:
            self._check_dropped(name, own, self.heading.dropped_without_target)
            order: Order = [*_file_order(own, count), None]
        else:
            order = self._order(name, samples, needs_target=False) or range(count + 1)
        if own.target_fault and order[-1] == count and not any(map(is_word, samples.targets)):
            samples = samples._replace(targets=np.empty(0)).under(own._replace(target_fault=""))
        return self._taken(name, samples, order)

    def spare(self, other: Heading) -> list[str]:
        """The names of its columns that are none of the lead's features."""
        known = set(map(folded, self.heading.features or ()))
        return [name for name in other.names if folded(name) not in known]

    def _order(self, name: str, samples: Samples, needs_target: bool) -> Order:
        own, width = samples.heading, samples.features.shape[1]
        if not own.is_comparable(self.heading):
            self._check_dropped(name, own, self.heading.dropped)
            return self._by_position(samples)
        wanted, mine, theirs = self.heading.target, own.features or (), self.heading.features or ()
        if own.target is None:
            return [*order_like(mine, name, theirs, self.name), width]
        spare = self.spare(own)
        if not needs_target and not spare and len(mine) < len(theirs):
            return [*order_like((*mine, own.target), name, theirs, self.name), None]
        if wanted is None:  # it is the one that is no feature
            wanted = spare[0] if len(spare) == 1 else own.target
        return order_like((*mine, own.target), name, (*theirs, wanted), self.name)

    def _check_dropped(self, name: str, own: Heading, wanted: Set[int]) -> None:
        """Tables that are matched by position must lose the same columns."""
        if own.numbers and self.heading.numbers and own.dropped != wanted:
            raise InputError(
                f"problem.drop does not leave the same columns out of {name} as out of "
                f"{self.name}. Give both a header, and name the columns."
            )

    def _by_position(self, samples: Samples) -> list[int]:
        own, wanted, width = samples.heading, self.heading, samples.features.shape[1]
        if own.column is None or not own.numbers:
            return []
        order = _file_order(own, width)
        if wanted.column is not None and wanted.column <= width:
            return [*order[: wanted.column], *order[wanted.column + 1 :], order[wanted.column]]
        if len(own.levels) == 1 and not wanted.levels and samples.targets.dtype.kind == "f":
            return sorted(order, key=own.levels.__contains__)  # the only text is the labels
        return []

    def _taken(self, name: str, samples: Samples, order: Order) -> Samples:
        features, targets, _ = samples
        own, width = samples.heading, features.shape[1]
        if own.target_fault and (not order or order[-1] == width or not targets[0]):
            raise InputError(own.target_fault)
        if not order or order == range(width + 1) or order == list(range(width + 1)):
            return samples
        *columns, target = order
        levels = dict(own.levels)
        if target != width:  # what was read as the target is a feature
            if targets.dtype.kind != "f":
                targets, levels[width] = Levels.of(targets, f"The column {own.target!r} of {name}")
            features = np.column_stack([dense(features), targets])
            targets = np.empty(0) if target is None else features[:, target].copy()
            if target in levels:
                targets = _labels(levels[target])[targets.astype(int)]
        moved = {at: levels[column] for at, column in enumerate(columns) if column in levels}
        taken = features[:, columns] if issparse(features) else features.take(columns, axis=1)
        heading = self.heading._replace(levels=moved, notes=own.notes, incomplete=own.incomplete)
        return Samples(taken, targets).under(heading)


def _labels(levels: Levels) -> NDArray[Any]:
    """Of a target that was read as a feature."""
    if not any(map(may_be_level, levels.names)):  # categories that are numbers
        return np.array(levels.names, float)
    if not levels.declared and (marks := [name for name in levels.names if not is_word(name)]):
        raise InputError(f"{levels.place}: this target has the missing label {quoted(marks[0])}.")
    return np.array(levels.names)


def _file_order(heading: Heading, width: int) -> list[int]:
    """The numbers of `width` features, with the target's, which is `width`, in its place."""
    column = width if heading.column is None else heading.column
    return [*range(column), width, *range(column, width)]

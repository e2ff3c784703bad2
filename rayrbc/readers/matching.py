"""Bringing the columns of several sources of samples into one order, by their names."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rayrbc.core.errors import InputError
from rayrbc.readers.headings import Heading, order_like, places_of
from rayrbc.readers.samples import Samples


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
        """The samples with the lead's columns: by name if both have names, else by position."""
        own, wanted = samples.heading, self.heading
        features, targets, _ = samples
        if not own.is_comparable(wanted):
            fits = len(wanted.names) == features.shape[1] + 1 and wanted.target is not None
            if not fits or own.column in (None, wanted.column):
                return samples
            own = Heading.of(wanted.names, len(wanted.names), own.column or 0)
        mine, theirs = own.features or (), wanted.features or ()
        if own.target is not None and wanted.target is None:  # it is the one that is no feature
            spare = [other for other in own.names if not places_of(other, theirs)]
            wanted = wanted._replace(target=spare[0]) if len(spare) == 1 else wanted
        if own.target is None or wanted.target is None:
            order = order_like(mine, name, theirs, self.name)
        else:
            *order, target = order_like(
                (*mine, own.target), name, (*theirs, wanted.target), self.name
            )
            if target < len(order):  # what was read as the target is a feature
                if targets.dtype.kind != "f":
                    raise InputError(
                        f"The column {own.target!r} of {name} holds text, but only the target, "
                        f"{wanted.target!r}, may."
                    )
                features, targets = np.column_stack([features, targets]), features[:, target].copy()
        if order != list(range(features.shape[1])):
            features = features.take(order, axis=1)
        return Samples(features, targets).under(self.heading)

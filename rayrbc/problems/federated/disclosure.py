"""Which of a client's words and labels may be told to the server: those of true categories."""

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from rayrbc.core.errors import InputError
from rayrbc.problems.classes import FEW_CLASSES, MOST_CLASSES
from rayrbc.readers.cells import is_missing
from rayrbc.readers.headings import Column, Heading, folded
from rayrbc.readers.levels import Levels, why_no_categories
from rayrbc.readers.samples import Samples

TARGET = -1  # among the numbers of features
_ANSWERS = {"true", "false", "yes", "no"}


class Withheld(NamedTuple):
    """What a column holds, until other clients turn out to have the same categories."""

    place: str
    values: list[Any]
    rows: int

    def refuse_unless_among(self, known: Collection[Any]) -> None:
        if not set(self.values).issubset(known):
            raise InputError(
                f"{self.place}: {len(self.values)} different values in {self.rows} rows may be "
                "identifiers, such as people's names, so they stay with the client. Leave the "
                "column out with problem.drop or, if they are categories that the server may "
                "learn, name it in problem.categories."
            )


def withheld(
    name: str, samples: Samples, classifies: bool, declared: Collection[int]
) -> dict[int, Withheld]:
    """By the numbers of the features, and under `TARGET` for the labels."""
    rows = len(samples.targets)
    columns = {
        at: Withheld(levels.place, levels.plain_names, rows)
        for at, levels in samples.heading.levels.items()
    }
    if classifies:
        columns[TARGET] = Withheld(
            f"The labels of {name}", np.unique(samples.targets).tolist(), rows
        )
    return {
        at: column
        for at, column in columns.items()
        if at not in declared and not _are_categories(column.values, rows)
    }


def declared_columns(categories: Collection[Column], lead: Heading) -> set[int]:
    """The features, and `TARGET`, that are named, or numbered as in the lead's file."""
    names = {folded(str(one)) for one in categories}
    declared = {at for at, name in enumerate(lead.features or ()) if folded(name) in names}
    declared |= {at for at, number in enumerate(lead.numbers) if number in categories}
    others = set(categories).difference(lead.numbers, lead.dropped)
    if folded(lead.target or "") in names or any(isinstance(one, int) for one in others):
        declared.add(TARGET)
    return declared


def without_words(levels: Mapping[int, Levels], columns: Collection[int]) -> dict[int, Levels]:
    return {at: own._replace(names=()) if at in columns else own for at, own in levels.items()}


def _are_categories(values: list[Any], rows: int) -> bool:
    """The number of identifiers grows with the rows, even where each has several of them."""
    if not isinstance(values[0], str):
        are_class_numbers = all(value % 1 == 0 and abs(value) <= MOST_CLASSES for value in values)
        if are_class_numbers and len(values) <= max(FEW_CLASSES, rows / 2):
            return True
    elif all(value.casefold() in _ANSWERS or is_missing(value) for value in values):
        return True
    elif why_no_categories(values, rows):
        return False
    return len(values) < rows and len(values) <= min((rows + 1) / 2, 1.5 * math.sqrt(rows))

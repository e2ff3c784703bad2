"""Which of a client's words and labels may be told to the server: those of true categories."""

import math
import re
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
# Headers such as `Patient`, `patient_id`, `First name` or `E-mail`, with only their letters.
_PERSON = "patient|person|subject|participant|customer|client|employee|student|user|member|doctor"
_ABOUT_PERSONS = re.compile(
    rf"({_PERSON})?(s|(first|last|full|given|family|sur|fore|nick)?names?|initials|id|no|number)?"
    r"|.*(email|phone|ssn|mrn)(address|number)?|(home|street)?address"
)
_FEW_LABELS = 5  # so few may be spelled like names: `Not Spam`, `Junk Mail`


class Withheld(NamedTuple):
    """What a column holds, until other clients turn out to have the same categories."""

    place: str
    values: list[Any]
    rows: int
    name: str | None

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
    heading = samples.heading
    columns = {
        at: Withheld(levels.place, levels.plain_names, rows, heading.name_of(at))
        for at, levels in heading.levels.items()
    }
    if classifies:
        labels = np.unique(samples.targets).tolist()
        columns[TARGET] = Withheld(f"The labels of {name}", labels, rows, heading.target)
    return {
        at: column
        for at, column in columns.items()
        if at not in declared and not _is_category(column, are_labels=at == TARGET)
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


def _is_category(column: Withheld, are_labels: bool) -> bool:
    """The number of identifiers grows with the rows, even where each has several of them.

    A few persons with many rows each repeat as levels do, so header and spelling count too.
    """
    _, values, rows, name = column
    if not isinstance(values[0], str):
        are_class_numbers = all(value % 1 == 0 and abs(value) <= MOST_CLASSES for value in values)
        if are_class_numbers and len(values) <= max(FEW_CLASSES, rows / 2):
            return True
    elif all(value.casefold() in _ANSWERS or is_missing(value) for value in values):
        return True
    elif why_no_categories(values, rows) or _are_spelled_like_persons(values, are_labels):
        return False
    letters = "".join(filter(str.isalpha, name or "")).lower()
    if len(letters) > 1 and _ABOUT_PERSONS.fullmatch(letters):
        return False
    return len(values) < rows and len(values) <= min((rows + 1) / 2, 1.5 * math.sqrt(rows))


def _are_spelled_like_persons(values: list[str], are_labels: bool) -> bool:
    if are_labels and len(values) <= _FEW_LABELS:
        return False
    return 3 * sum(map(_may_name_a_person, values)) > 2 * len(values)


def _may_name_a_person(value: str) -> bool:
    """`Anna Keller`, `KELLER, A.`, an e-mail address, or a record's number such as `P-004711`."""
    words = value.replace(",", " ").split()
    are_capitalised = len(words) > 1 and words[0][0].isupper() and words[-1][0].isupper()
    is_name = are_capitalised and len(words[-1]) > 1 and not any(map(str.isdigit, value))
    return is_name or bool(re.search(r"\w@\w|^[^\W\d]+[-_ ]?\d{5}", value))

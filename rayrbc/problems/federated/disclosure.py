"""Which of a client's words and labels may be told to the server: those of true categories."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from rayrbc.core.arrays import dense
from rayrbc.core.errors import InputError
from rayrbc.core.locations import Location, fixed_part
from rayrbc.problems.classes import FEW_CLASSES, MOST_CLASSES
from rayrbc.problems.federated.model import Census
from rayrbc.readers.cells import is_missing
from rayrbc.readers.headings import Column, Heading, folded
from rayrbc.readers.levels import plain_name, why_no_categories
from rayrbc.readers.samples import Samples

TARGET = -1  # among the numbers of features
_ANSWERS = {"true", "false", "yes", "no"}
# Headers such as `Patient`, `patient_id`, `First name` or `E-mail`, with only their letters.
_PERSON = "patient|person|subject|participant|customer|client|employee|student|user|member|doctor"
_ABOUT_PERSONS = re.compile(
    rf"({_PERSON})?(s|(first|last|full|given|family|sur|fore|nick|vor|nach)?names?|initials|id|no|number)?"
    r"|.*(email|phone|ssn|mrn)(address|number)?|(home|street)?address|(pr[eé])?nom|nombre|apellidos?"
)
_FEW_LABELS = 5  # so few may be spelled like names: `Not Spam`, `Junk Mail`


class Withheld(NamedTuple):
    """Values of a column that stay with the client, unless other clients turn out to have them."""

    place: str
    values: list[Any]
    rows: int

    def refuse_unless_among(self, known: Collection[Any]) -> None:
        if not set(self.values).issubset(known):
            raise InputError(
                f"{self.place}: {len(self.values)} different value(s) in {self.rows} rows may be "
                "identifiers, such as people's names, so they stay with the client. Leave the "
                "column out with problem.drop or, if they are categories that the server may "
                "learn, name it in problem.categories."
            )


class PartNames:
    """A folder such as `patient=Keller` holds a cell, so the path of a part in it is not told."""

    def __init__(self) -> None:
        self._told: dict[str, str] = {}

    def add(self, place: Location, parts: Iterable[Location]) -> None:
        """Of one client. The user has written the path up to `place`."""
        known = len(str(fixed_part(place)))
        for number, path in enumerate(map(str, parts), 1):
            rest, keys = re.subn(r"=[^/]*/", "=(withheld)/", path[known:])
            if keys:
                self._told[path] = f"{path[:known]}{rest} (part {number})"

    def in_text(self, text: str) -> str:
        for path, told in self._told.items():
            text = text.replace(path, told)
        return text

    def in_heading(self, heading: Heading) -> Heading:
        levels = {
            at: own._replace(place=self.in_text(own.place)) for at, own in heading.levels.items()
        }
        fault, *notes = map(self.in_text, (heading.target_fault, *heading.notes))
        return heading._replace(levels=levels, target_fault=fault, notes=tuple(notes))


def withheld(
    name: str, samples: Samples, classifies: bool, declared: Collection[int]
) -> dict[int, Withheld]:
    """By the numbers of the features, and under `TARGET` for the labels."""
    (features, targets, _), heading, columns = samples, samples.heading, {}
    for at, levels in heading.levels.items():
        if at not in declared:
            counts = Counter[Any]()
            found = np.bincount(dense(features[:, [at]]).ravel().astype(int)).tolist()
            for word, count in zip(levels.names, found, strict=False):
                counts[plain_name(word)] += count
            values = _private_values(counts, heading.name_of(at), are_labels=False)
            columns[at] = Withheld(levels.place, values, len(targets))
    if classifies and TARGET not in declared:
        values = _private_values(Counter(targets.tolist()), heading.target, are_labels=True)
        columns[TARGET] = Withheld(f"The labels of {name}", values, len(targets))
    return columns


def declared_columns(categories: Collection[Column], lead: Heading) -> set[int]:
    """The features, and `TARGET`, that are named, or numbered as in the lead's file."""
    names = {folded(str(one)) for one in categories}
    declared = {at for at, name in enumerate(lead.features or ()) if folded(name) in names}
    declared |= {at for at, number in enumerate(lead.numbers) if number in categories}
    others = set(categories).difference(lead.numbers, lead.dropped)
    if folded(lead.target or "") in names or any(isinstance(one, int) for one in others):
        declared.add(TARGET)
    return declared


def told_of(census: Census, columns: Mapping[int, Withheld]) -> Census:
    """Without the withheld values."""
    held = defaultdict(set, {at: set(column.values) for at, column in columns.items()})
    levels = {
        at: own._replace(names=tuple(word for word in own.plain_names if word not in held[at]))
        for at, own in census.levels.items()
    }
    labels = [label for label in census.labels if label not in held[TARGET]]
    return census._replace(levels=levels, labels=labels)


def _private_values(counts: Counter[Any], header: str | None, are_labels: bool) -> list[Any]:
    """All of a column that is no category. Of a category, a name or a remark that strayed in."""
    if not _is_category(sorted(counts), counts.total(), header, are_labels):
        return list(counts)
    single = (value for value, count in counts.items() if count == 1 and isinstance(value, str))
    return [word for word in single if len(word.split()) > 3 or _may_name_a_person(word)]


def _is_category(values: list[Any], rows: int, header: str | None, are_labels: bool) -> bool:
    """The number of identifiers grows with the rows, even where each has several of them.

    A few persons with many rows each repeat as levels do, so header and spelling count too.
    """
    if not isinstance(values[0], str):
        are_class_numbers = all(value % 1 == 0 and abs(value) <= MOST_CLASSES for value in values)
        if are_class_numbers and len(values) <= max(FEW_CLASSES, rows / 2):
            return True
    elif all(value.casefold() in _ANSWERS or is_missing(value) for value in values):
        return True
    elif why_no_categories(values, rows) or _are_spelled_like_persons(values, are_labels):
        return False
    letters = "".join(filter(str.isalpha, header or "")).lower()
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

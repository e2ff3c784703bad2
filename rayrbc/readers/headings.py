"""The names of the columns of samples, and matching those of one source to another's."""

import unicodedata
from collections import Counter
from collections.abc import Sequence
from numbers import Integral
from typing import NamedTuple

from rayrbc.core.errors import InputError, suggestion

NAMES_LISTED = 6


class Heading(NamedTuple):
    """What is known of the columns that samples were taken from."""

    features: tuple[str, ...] | None = None
    target: str | None = None  # its name, if it is a column of the same table
    choice: str = ""  # what became the target, in the words of a note; empty if nothing else could
    column: int | None = None  # the target's, in that table

    @classmethod
    def of(cls, names: Sequence[str] | None, width: int, column: int) -> "Heading":
        """Of a table whose target is `column`."""
        place = "the last column" if column == width - 1 else f"column {column} (counting from 0)"
        if names is None:
            return cls(choice=place, column=column)
        features = [name or f"unnamed column {at}" for at, name in enumerate(names)]
        target = features.pop(column)
        return cls(tuple(features), target, f"{target!r}, {place}", column)

    @property
    def names(self) -> tuple[str, ...]:
        """Of the source's columns in their own order, with the target if it is one of them."""
        features = self.features or ()
        if self.target is None:
            return features
        return (*features[: self.column], self.target, *features[self.column :])

    def is_comparable(self, other: "Heading") -> bool:
        """The numbers that pandas gives to unnamed columns say nothing of those with words."""
        both = self.names, other.names
        numbered = any(names == tuple(map(str, range(len(names)))) for names in both)
        return all(both) and (not numbered or all(map(str.isdigit, sum(both, ()))))


def target_column(
    where: object, target: str | int | None, width: int, names: Sequence[str] | None = None
) -> int:
    """The column that `target` names, or numbers from 0; by default the last."""
    if width < 2:
        raise InputError(f"{where} has one column, but samples need features and a target.")
    if target is None:
        return width - 1
    if found := places_of(str(target), names or ()):
        if len(found) > 1:
            raise InputError(f"{where} has several columns named {target!r}.")
        return found[0]
    if isinstance(target, Integral) and not isinstance(target, bool):
        if not -width <= target < width:
            raise InputError(f"{where} has columns 0 to {width - 1}, so no target {target}.")
        return int(target) % width
    if not names:
        raise InputError(
            f"{where} has no header, so no column {target!r}. Give its number, counted from 0."
        )
    raise InputError(f"{where} has no column {target!r}. {suggestion(str(target), names)}")


def places_of(name: str, names: Sequence[str]) -> list[int]:
    """Where the name stands as it is spelled, or else in any spelling."""
    exact = [at for at, other in enumerate(names) if other == name]
    return exact or [at for at, other in enumerate(names) if folded(other) == folded(name)]


def folded(name: str) -> str:
    """The same for names that differ only in letter case, blanks or the coding of accents."""
    return unicodedata.normalize("NFC", " ".join(name.split()).casefold())


def order_like(names: Sequence[str], where: str, wanted: Sequence[str], lead: str) -> list[int]:
    """The place in `names` of each of the names that `lead` has. Any other set is refused."""
    spelled_alike = set(names) == set(wanted)  # then `x` and `X` may be two columns
    own, theirs = ([n if spelled_alike else folded(n) for n in side] for side in (names, wanted))
    for source, given, known in ((lead, wanted, theirs), (where, names, own)):
        key, count = Counter(known).most_common(1)[0]
        if count > 1:
            raise InputError(
                f"{source} has {count} columns named {given[known.index(key)]!r}. Columns are "
                "matched by name, so give each a name of its own."
            )
    places, expected = {key: at for at, key in enumerate(own)}, set(theirs)
    missing = [name for name, key in zip(wanted, theirs, strict=True) if key not in places]
    extra = [name for name, key in zip(names, own, strict=True) if key not in expected]
    if missing or extra:
        faults = [f"lacks {_listed(missing)}"] * bool(missing)
        faults += [f"has {_listed(extra)} in addition"] * bool(extra)
        raise InputError(
            f"The columns of {where} must be those of {lead}, in any order, but it "
            f"{' and '.join(faults)}."
        )
    return [places[key] for key in theirs]


def _listed(names: list[str]) -> str:
    more = len(names) - NAMES_LISTED
    return ", ".join(map(repr, names[:NAMES_LISTED])) + f" and {more} more" * (more > 0)

"""The names of the columns of samples, and matching those of one source to another's."""

import unicodedata
from bisect import bisect
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any, NamedTuple, TypeAlias

from rayrbc.core.errors import InputError, suggestion
from rayrbc.readers.levels import Levels, listed

Column: TypeAlias = str | int  # a name, or a number counted from 0
Columns: TypeAlias = Column | Sequence[Column] | None


class Heading(NamedTuple):
    """What is known of the columns that samples were taken from."""

    features: tuple[str, ...] | None = None
    target: str | None = None  # its name, if it is a column of the same table
    choice: str = ""  # what became the target, in the words of a note; empty if nothing else could
    column: int | None = None  # the target's, among the columns that were not left out
    numbers: Sequence[int] = ()  # of the features, in a table
    dropped: frozenset[int] = frozenset()  # the numbers of the columns that were left out
    zero_based: bool | None = None  # of a LIBSVM file
    levels: Mapping[int, Levels] = {}  # of the features that hold codes for text
    target_fault: str = ""  # the refusal of a provisional target, should it stay the target
    notes: tuple[str, ...] = ()  # on rows that were left out; they repeat no cell
    incomplete: tuple[int, ...] = ()  # the rows that were left out for their missing values
    coded: "Heading | None" = None  # of the same samples, before their text became indicators

    @classmethod
    def of(
        cls,
        names: Sequence[str] | None,
        width: int,
        column: int | None,
        dropped: Collection[int] = (),
    ) -> "Heading":
        """Of a table whose target is `column`, if it has one."""
        numbers = [at for at in range(width) if at != column and at not in dropped]
        own = [name or f"unnamed column {at}" for at, name in enumerate(names or ())]
        features = tuple(own[at] for at in numbers) if own else None
        if column is None:
            return cls(features, numbers=numbers, dropped=frozenset(dropped))
        target = own[column] if own else None
        choice = f"{target!r}, " * bool(own) + place_of(column, width)
        return cls(features, target, choice, bisect(numbers, column), numbers, frozenset(dropped))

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

    @property
    def dropped_without_target(self) -> set[int]:
        """The numbers that the columns left out would have, if the table lacked its target."""
        taken = self.dropped.union(self.numbers)
        target = next(at for at in range(len(taken) + 1) if at not in taken)
        return {at - (at > target) for at in self.dropped}

    def name_of(self, feature: int) -> str:
        """Without a header, its number in the file."""
        if self.features:
            return self.features[feature]
        if self.zero_based is not None:
            return f"feature {feature + (not self.zero_based)}"
        if self.numbers:
            return f"column {self.numbers[feature]}"
        return f"column {feature + (self.column is not None and feature >= self.column)}"

    def with_indicators(self, agreed: Mapping[int, Levels], width: int) -> "Heading":
        """Once the text among its `width` features has become indicators of these levels."""
        coded = self._replace(levels=agreed)
        if not agreed:
            return coded
        features = tuple(
            self.name_of(at) + ending
            for at in range(width)
            for ending in ([f"={name}" for name in agreed[at].names] if at in agreed else [""])
        )
        return self._replace(features=features, levels={}, coded=coded)


def table_heading(
    where: object,
    width: int,
    names: Sequence[str] | None,
    target: Column | None,
    drop: Columns,
    follows: bool,
    stored: int | None = None,
) -> tuple[Heading, int]:
    """With the number of the target's column, which is provisional in a table that `follows`.

    By default it is the last of the first `stored` columns: the others are keys of folders.
    """
    dropped = dropped_columns(where, drop, width, names, follows)
    if follows and _is_absent(target, width, names):
        target = None
    column = target_column(where, target, width, names, dropped, stored)
    return Heading.of(names, width, column, dropped), column


def place_of(column: int, width: int) -> str:
    return "the last column" if column == width - 1 else f"column {column} (counting from 0)"


def target_column(
    where: object,
    target: Column | None,
    width: int,
    names: Sequence[str] | None = None,
    dropped: Collection[int] = (),
    stored: int | None = None,
) -> int:
    """The column that `target` names, or numbers from 0; by default the last that is kept."""
    if width - len(dropped) < 2:
        kept = "keeps one column or none" if dropped else "has one column"
        raise InputError(f"{where} {kept}, but samples need features and a target.")
    if target is None:
        return max(set(range(width)).difference(dropped), key=lambda at: (at < (stored or 0), at))
    column = single_column(where, target, width, names, "target")
    if column in dropped:
        raise InputError(f"The column {target!r} is the target, so it cannot be left out.")
    return column


def single_column(
    where: object, wanted: Column, width: int, names: Sequence[str] | None, role: str = "column"
) -> int:
    column, *others = _columns(where, wanted, width, names, role)
    if others:
        raise InputError(f"{where} has several columns named {wanted!r}.")
    return column


def dropped_columns(
    where: object, drop: Columns, width: int, names: Sequence[str] | None, follows: bool = False
) -> set[int]:
    """A source that `follows` another need not have the columns that are left out by name."""
    wanted = each_of(drop)
    if follows:
        wanted = [
            one
            for one in wanted
            if not (names or isinstance(one, str)) or not _is_absent(one, width, names)
        ]
    return {at for one in wanted for at in _columns(where, one, width, names, "column")}


def _is_absent(wanted: Any, width: int, names: Sequence[str] | None) -> bool:
    is_beyond = isinstance(wanted, Integral) and int(wanted) >= width
    return (isinstance(wanted, str) or is_beyond) and not places_of(str(wanted), names or ())


def each_of(drop: Any) -> list[Column]:
    if drop is None:
        return []
    return list(drop) if isinstance(drop, Iterable) and not isinstance(drop, str) else [drop]


def _columns(
    where: object, wanted: Column, width: int, names: Sequence[str] | None, role: str
) -> list[int]:
    if found := places_of(str(wanted), names or ()):
        return found
    if isinstance(wanted, Integral) and not isinstance(wanted, bool):
        if not -width <= wanted < width:
            raise InputError(f"{where} has columns 0 to {width - 1}, so no {role} {wanted}.")
        return [int(wanted) % width]
    if not names:
        raise InputError(
            f"{where} has no header, so no column {wanted!r}. Give its number, counted from 0."
        )
    raise InputError(f"{where} has no column {wanted!r}. {suggestion(str(wanted), names)}")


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
        faults = [f"lacks {listed(missing)}"] * bool(missing)
        faults += [f"has {listed(extra)} in addition"] * bool(extra)
        raise InputError(
            f"The columns of {where} must be those of {lead}, in any order, but it "
            f"{' and '.join(faults)}."
        )
    return [places[key] for key in theirs]

"""What the user says of a table's rows, and leaving out those with missing values."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from rayrbc.core.arrays import Matrix
from rayrbc.core.errors import InputError, check_choice, check_flags
from rayrbc.readers.cells import is_gap
from rayrbc.readers.headings import Column, Heading, each_of
from rayrbc.readers.levels import listed


@dataclass(frozen=True)
class RowRules:
    """`problem.header` and `problem.missing`."""

    header: bool | None = None
    missing: str = "refuse"
    named: tuple[Column, ...] = ()  # by the user, so a row that has such a name is a header
    lacking: tuple[int, ...] = ()  # rows whose weight or exposure is missing

    def __post_init__(self) -> None:
        check_flags(or_none=True, **{"problem.header": self.header})
        check_choice("problem.missing", self.missing, ("refuse", "drop"))

    @property
    def drops(self) -> bool:
        return self.missing == "drop"

    def naming(self, *columns: Any) -> Self:
        """Each of the `columns` may be one, several or None."""
        return replace(self, named=(*self.named, *(c for some in columns for c in each_of(some))))

    def after(self, names: list[str] | None) -> Self:
        """For the parts that follow one with this header, or with none."""
        return self.naming(names) if names else replace(self, header=False)


DEFAULT_RULES = RowRules()


def complete_rows(
    where: object, features: Matrix, targets: NDArray[Any], heading: Heading, rules: RowRules
) -> tuple[Matrix, NDArray[Any], Heading]:
    """Of samples with codes for text, in which what is missing is NaN or a mark such as `NA`.

    There may be no `targets`, or provisional ones that are all missing.
    """
    if not rules.drops:
        return features, targets, heading
    lacks = np.zeros(features.shape[0], bool)
    lacks[list(rules.lacking)] = True
    names, lacks_targets = [], False
    if isinstance(features, np.ndarray):
        gaps = np.isnan(features)
        lacks |= gaps.any(axis=1)
        names = [heading.name_of(at) for at in np.flatnonzero(gaps.any(axis=0)).tolist()]
    if len(targets) and not heading.target_fault:
        lacks |= (unlabelled := _are_gaps(targets))
        lacks_targets = bool(unlabelled.any())
    if not lacks.any():
        return features, targets, heading
    note = note_on_incomplete(where, lacks.sum(), len(lacks), rules.lacking, names, lacks_targets)
    features, levels = features[~lacks], dict(heading.levels)
    for at, own in levels.items():
        left, features[:, at] = np.unique(features[:, at].astype(int), return_inverse=True)
        levels[at] = own._replace(names=tuple(own.names[code] for code in left))
    incomplete = tuple(np.flatnonzero(lacks).tolist())
    heading = heading._replace(levels=levels, notes=(*heading.notes, note), incomplete=incomplete)
    return features, targets[~lacks] if len(targets) else targets, heading


def note_on_incomplete(
    where: object, lacking: Any, rows: int, in_factors: Any, features: list[str], in_target: Any
) -> str:
    """It names the columns with gaps. If no row is left, it is a refusal."""
    causes = ["the weights or the exposure"] * bool(in_factors)
    causes += [listed(features)] * bool(features) + ["the target"] * bool(in_target)
    columns = f"Values are missing in {' and in '.join(causes)}."
    if lacking == rows:
        raise InputError(f"{where} has no complete row. {columns} problem.drop leaves columns out.")
    return f"{where}: {lacking} of {rows} rows are left out as incomplete. {columns}"


def _are_gaps(targets: NDArray[Any]) -> NDArray[np.bool_]:
    if targets.dtype.kind == "f":
        return np.isnan(targets)
    return np.isin(targets, list(filter(is_gap, np.unique(targets).tolist())))

"""From the labels of samples to classes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rayrbc.core.arrays import Vector
from rayrbc.core.errors import InputError
from rayrbc.readers.levels import lookalikes
from rayrbc.readers.samples import binary_labels, label_order, label_text

MOST_CLASSES = 1000
FEW_CLASSES = 20  # more of them must have two samples each, on average


def ordered(labels: set[Any], samples: int) -> list[Any]:
    """Labels that are more likely a quantity, an identifier or a slip are refused."""
    if len({isinstance(label, str) for label in labels}) > 1:
        raise InputError("Some clients' labels are numbers, and others' are text.")
    classes = sorted(labels, key=label_order)
    if len(classes) <= 2:
        binary_labels(classes)  # refuses a single one
        return classes
    is_text, too_many = isinstance(classes[0], str), max(FEW_CLASSES, samples / 2)
    if len(classes) > min(too_many, MOST_CLASSES) or not (is_text or all(np.mod(classes, 1) == 0)):
        raise InputError(
            f"The labels {_listed(classes)} are too many or too fine to be classes. Name another "
            "column as problem.target, or fit a quantity by least squares."
        )
    if is_text and (pair := lookalikes(classes)):
        raise InputError(f"The labels {pair[0]!r} and {pair[1]!r} would be two classes. Use one.")
    return classes


def as_targets(labels: NDArray[Any], classes: list[Any]) -> Vector:
    """±1 for two classes, and else each label's place among them."""
    if len(classes) == 2:
        return binary_labels(labels, classes)
    found, positions = np.unique(labels, return_inverse=True)
    places = {label: place for place, label in enumerate(classes)}
    if strays := [label for label in found.tolist() if label not in places]:
        raise InputError(
            f"The label {label_text(strays[0])} is none of the classes {_listed(classes)}."
        )
    return np.array([places[label] for label in found.tolist()], float)[positions]


def class_note(names: Sequence[str]) -> str:
    return (
        f"The {len(names)} classes are {', '.join(names)}. In that order they are the columns of "
        f"x.reshape(-1, {len(names)}), which has a row for each feature."
    )


def _listed(classes: list[Any]) -> str:
    return ", ".join(map(label_text, classes[:6])) + ", ..." * (len(classes) > 6)

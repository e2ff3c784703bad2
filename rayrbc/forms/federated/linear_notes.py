"""What the judge of linear models tells the user about the samples."""

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.forms.federated.charter import Regression
from rayrbc.forms.federated.linear_clients import LinearClients
from rayrbc.forms.federated.panel import Panel

ON_THE_PLANE = 1e-4  # a margin, relative to the greatest
LEAST_MARGIN = 0.1  # a Newton step adds about 1 to the margins of separated samples, else nothing
NAMES_LISTED = 5

UNCENTRED = (
    "A column or the target varies little around its mean, which is hard to fit without an "
    "intercept. Set intercept=true, or subtract the mean."
)
UNFINISHED = (
    "The columns are too many and too nearly dependent for a full check of the objective, which "
    "may be further above its least than gap_found. A small l2 makes the check complete."
)


def dependence_notes(terms: Regression, hidden: Vector | None, finished: bool) -> list[str]:
    """`hidden` is a step, in units of the columns, that gains much though the gradient is small."""
    if hidden is None:
        return [] if finished else [UNFINISHED]
    sizes = np.abs(hidden)
    largest = [at for at in np.argsort(-sizes)[:NAMES_LISTED] if sizes[at] > 0.1 * sizes.max()]
    return [
        f"The columns of {', '.join(map(terms.name_of, sorted(largest)))} are nearly dependent, "
        "and much larger weights would fit better. Drop one of them, or give a small l2."
    ]


def separation_notes(terms: Regression, panel: Panel, directions: list[Vector]) -> list[str]:
    """`directions` are the weights, and any Newton step from them."""
    if not terms.classifies or terms.l1.any() or terms.l2.any():
        return []
    (least, _), *steps = (panel.ask(LinearClients.margins, v) for v in directions)
    above, below = panel.ask(LinearClients.label_signs).max(axis=0)
    hence = "so"
    if least.min() > 0:
        cause = "The classes are separable"
    elif len(telling := np.flatnonzero(above != below)):
        first = terms.name_of(int(telling[0]))
        others = f" and {len(telling) - 1} more" * (len(telling) > 1)
        cause = f"Some samples are separable by the feature {first}{others}"
    elif any(
        high.max() > LEAST_MARGIN and low.min() > -ON_THE_PLANE * high.max() for low, high in steps
    ):
        cause, hence = "Some samples appear to be separable from the other class", "in which case"
    else:
        return []
    return [
        f"{cause}, {hence} there is no minimiser: the loss keeps falling as weights grow, and "
        "their size means nothing. Give a penalty, such as l2=1e-4."
    ]

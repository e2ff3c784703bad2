"""Noticing classes that a plane separates, for which the logistic loss has no minimiser."""

from collections.abc import Callable

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.forms.federated.charter import Regression
from rayrbc.forms.federated.linear_clients import LinearClients
from rayrbc.forms.federated.panel import Panel

ON_THE_PLANE = 1e-4  # a margin, relative to the greatest
LEAST_MARGIN = 0.1  # a Newton step adds about 1 to the margins of separated samples, else nothing


def separation_notes(
    terms: Regression, panel: Panel, directions: list[Vector], name_of: Callable[[int], str]
) -> list[str]:
    """`directions` are the weights, and any Newton step from them."""
    if not terms.classifies or terms.l1.any() or terms.l2.any():
        return []
    (least, _), *steps = (panel.ask(LinearClients.margins, v) for v in directions)
    above, below = panel.ask(LinearClients.leanings).max(axis=0)
    hence = "so"
    if least.min() > 0:
        cause = "The classes are separable"
    elif len(telling := np.flatnonzero(above != below)):
        others = f" and {len(telling) - 1} more" * (len(telling) > 1)
        cause = f"Some samples are separable by the feature {name_of(int(telling[0]))}{others}"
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

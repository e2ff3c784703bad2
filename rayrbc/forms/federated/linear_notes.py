"""What the judge of linear models tells the user about the samples."""

from collections.abc import Iterable

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.forms.federated.calls import ClientCalls
from rayrbc.forms.federated.federation import Regression
from rayrbc.forms.federated.linear_clients import LinearClients
from rayrbc.forms.federated.units import Units

ON_THE_PLANE = 1e-4  # a margin, relative to its terms; a weight's effect, relative to the greatest
LEAST_MARGIN = 0.1  # a Newton step adds about 1 to the margins of separated samples, else nothing
NAMES_LISTED = 5

UNCENTRED = (
    "A column or the target varies little around its mean, which is hard to fit without an "
    "intercept. Set intercept=true, or subtract the mean."
)
UNSETTLED = (
    "The columns are too nearly dependent, or some values too large, to check how far the "
    "objective is above its least, so the answer is not confirmed. Look for placeholders such as "
    "1e20, drop columns that nearly repeat others, or give a small l2."
)


def dependence_note(terms: Regression, hidden: Vector) -> str:
    """`hidden` is a step, in units of the columns, that gains much though the gradient is small."""
    sizes = np.abs(hidden)
    largest = [at for at in np.argsort(-sizes)[:NAMES_LISTED] if sizes[at] > 0.1 * sizes.max()]
    return (
        f"The columns of {', '.join(map(terms.name_of, sorted(largest)))} are nearly dependent, "
        "and much larger weights would fit better. Drop one of them, or give a small l2."
    )


def separation_notes(
    units: Units, calls: ClientCalls, z: Vector, steps: Iterable[Vector]
) -> list[str]:
    """For the weights `z`, and any Newton steps from them."""
    terms = units.terms
    if not terms.classifies or terms.l1.any() or terms.l2.any():
        return []
    above, below = calls.ask(LinearClients.label_signs).max(axis=0)
    hence = "so"
    if calls.ask(LinearClients.margin_range, z, 0.0)[0].min() > 0:
        cause = "The classes are separable"
    elif len(telling := np.flatnonzero(above != below)):
        first = terms.name_of(int(telling[0]))
        others = f" and {len(telling) - 1} more" * (len(telling) > 1)
        cause = f"Some samples are separable by {first}{others}"
    elif any(_only_raises_margins(units, calls, step) for step in steps):
        cause, hence = "Some samples appear to be separable from another class", "in which case"
    else:
        return []
    return [
        f"{cause}, {hence} there is no minimiser: the loss keeps falling as weights grow, and "
        "their size means nothing. Give a penalty, such as l2=1e-4."
    ]


def _only_raises_margins(units: Units, calls: ClientCalls, step: Vector) -> bool:
    """Each margin counts by its own terms, since an outlier's would dwarf all others."""
    step = units.terms.balanced(step)
    effects = units.sizes * np.abs(units.terms.by_column(step)).max(axis=1)
    step = step * np.repeat(effects > ON_THE_PLANE * effects.max(), units.terms.outputs)
    least, greatest = calls.ask(LinearClients.margin_range, step, ON_THE_PLANE)
    return bool(least.min() >= 0 and greatest.max() > LEAST_MARGIN)

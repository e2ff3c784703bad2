"""Whether a review jumps to the point that its history proposes."""

import math

from rayrbc.methods.aids.anderson import Extrapolation
from rayrbc.methods.rootfinding.trail import Sizes, Survey, Trail

WORTH_A_RESTART = 0.7  # what an extrapolation must bring the residual down to


def extrapolated(trail: Trail, history: Extrapolation, survey: Survey, has_kinks: bool) -> Sizes:
    """Jump if that is better, and return the residual to go on from."""
    sizes, with_values, rows = survey.sizes, survey.products[0], survey.products[1:]
    mixture, predicted = history.propose(survey.slots, with_values, rows, sizes.size)
    bar = math.inf if history.symmetric else WORTH_A_RESTART * sizes.size
    if not (history.symmetric or predicted < bar):
        return sizes
    actual, curvature = trail.attempt(mixture)
    # Past a bound, the energy curves more than the history says. Twice as much undoes the gain.
    if history.symmetric and has_kinks and not curvature < 2 * mixture @ with_values:
        history.forget()
        return sizes
    if not actual.size < bar:
        return sizes
    trail.accept(history.accept())
    return actual

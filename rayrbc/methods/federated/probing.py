"""Estimating the clients' constants at a point where all of them are defined."""

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.core.errors import InputError
from rayrbc.forms.federated.charter import Charter
from rayrbc.forms.federated.clients import ClientGroup
from rayrbc.forms.federated.panel import Panel


def probe(charter: Charter, panel: Panel, warm: Vector | None) -> tuple[Vector, Vector, Vector]:
    """The point, and there each `‖G_i x‖` and each Lipschitz constant."""
    zero = np.zeros(charter.dimension)
    if charter.regression:  # whose losses bend most at zero
        points, constraints = [zero], None
    else:
        cold = [charter.proximal(zero, 1.0), charter.proximal(zero + 1)]
        points, constraints = cold if warm is None else [warm], charter.prox
    for x in points:
        norms, constants = panel.ask(ClientGroup.sizes, x, constraints)
        if (finite := np.isfinite(norms + constants)).all():
            return x, norms, constants if constants.any() else np.ones_like(constants)
    raise InputError(
        f"Client {finite.argmin()}'s operator is not finite at the start. Give a start at which "
        "it is, or constraints that keep x there."
    )

"""The Newton step by conjugate gradients, for a smooth problem too large to factorise."""

from abc import ABC

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.forms.composite.parts import Parts
from rayrbc.methods.aids.line_search import Proposal
from rayrbc.methods.aids.working_set import Chooser
from rayrbc.pieces.divergences import LEAST_CONSTANT
from rayrbc.solvers.conjugate_gradients import conjugate_gradients

MOST_STEPS, ENOUGH = 150, 1e-4  # the latter is of the first gradient
COST = 100  # in passes over all entries


class Multiplier(Chooser, ABC):
    """A part's side. Its variables are in units that give the Hessian a diagonal near 1."""

    def scaled_gradient(self, slopes: Vector, mean_curvature: float) -> Vector:
        l2, flattening = self.terms.l2, mean_curvature / self.loss.typical_curvature()
        self._units = 1 / np.sqrt(flattening * self.metric + l2 + LEAST_CONSTANT)
        return self._units * (self.adjoint(slopes) + l2 * self.point())

    def scaled_image(self, move: Vector) -> Vector:
        self._bent = self.terms.l2 * (move := self._units * move)
        return self.apply(self.device.put(move))

    def scaled_product(self, bent_image: Vector) -> Vector:
        """The Hessian times the last move."""
        return self._units * (self.adjoint(bent_image) + self._bent)

    def propose_scaled(self, move: Vector) -> Proposal:
        return self.propose(self.point() + self._units * move)


def conjugate_proposals(parts: Parts, slopes: Vector, curvatures: Vector) -> list[Proposal]:
    """Each part's move towards the model's minimiser."""
    each = parts.scatter(Multiplier.scaled_gradient, slopes, float(curvatures.mean()))
    sizes, gradient = list(map(len, each)), np.concatenate(each)

    def times(move: Vector) -> Vector:
        image = parts.gather(parts.deal(Multiplier.scaled_image, move, sizes))
        return np.concatenate(parts.scatter(Multiplier.scaled_product, curvatures * image))

    enough = ENOUGH**2 * (gradient @ gradient)
    move = conjugate_gradients(times, -gradient, lambda r: not r @ r > enough, MOST_STEPS).step
    return parts.deal(Multiplier.propose_scaled, move, sizes)

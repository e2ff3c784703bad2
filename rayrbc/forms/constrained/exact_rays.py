"""A stricter test for the rays of an interior-point method, which holds in any units.

A certificate rules out the points up to some multiple of the data. Growth over many periods can
take the solution beyond that. Its near-ray then fails in one row or column by all of that one's
terms, however small they are beside the others.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.forms.constrained.held import HeldProgram

NOISES = 0.0, 1e-14, 1e-12, 1e-10, 1e-8, 1e-6  # of a ray's largest entry
INEXACT = 1e-6  # of the terms of a row or column


def is_exact(held: HeldProgram, rays: Mapping[str, Vector]) -> bool:
    """Whether the ray, without its noise, is exact for slightly changed entries of the matrix."""
    program = held.even
    if "primal_ray" in rays:
        ray = rays["primal_ray"][held.columns] / held.lengths
        ray[len(np.unique(held.columns)) :] = 0  # the second halves of split variables
        matrix = program.matrix
        may_rise = may_fall = np.zeros(len(program.rhs), bool)
    else:
        ray, matrix = rays["dual_ray"] / held.prices, program.matrix.T
        in_cones = held.cones.roles != 0 if held.cones else False
        may_rise, may_fall = (np.isfinite(own) | in_cones for own in (program.lower, program.upper))
    sizes = abs(matrix)
    for clean in _without_noise(ray):
        sums = matrix @ clean
        is_met = np.where(sums > 0, may_rise, may_fall) | (
            abs(sums) <= INEXACT * (sizes @ abs(clean))
        )
        if is_met.all():
            return True
    return False


def _without_noise(ray: Vector) -> Iterator[Vector]:
    return (ray * (abs(ray) > noise * abs(ray).max()) for noise in NOISES)

"""Estimates of an operator's constants, from a few evaluations near one point."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.pieces.operators.affine import Affine
from rayrbc.pieces.operators.base import Operator, evaluator
from rayrbc.pieces.operators.probes import Map, Probe, anywhere
from rayrbc.pieces.prox import Prox, image, projection

KRYLOV_STEPS = 20
PILOT_STEPS = 8
MOST_PILOT_TRIALS = 100
LEAST_COCOERCIVITY = 1e-5  # times 1/L; less than this is rounding or finite-difference noise


@dataclass(frozen=True)
class Constants:
    """`lipschitz` is estimated from below, and `cocoercivity` from above.

    A negative co-coercivity proves that the operator is not monotone. Its size is then `ρ` of the
    weak Minty condition.
    """

    lipschitz: float
    cocoercivity: float
    response: Vector  # how strongly each coordinate of `G` reacts to a change of `x`
    is_symmetric: bool = False  # affine, symmetric and positive semidefinite

    @property
    def alignment(self) -> float:
        """`βL`: 1 for a convex function's gradient, 0 for a right-angle turn, -1 for `-I`."""
        return self.cocoercivity * self.lipschitz

    @property
    def is_cocoercive(self) -> bool:
        return self.alignment > LEAST_COCOERCIVITY

    @property
    def is_monotone(self) -> bool:
        return self.alignment > -LEAST_COCOERCIVITY

    @property
    def forward_step(self) -> float:
        """The usual length of a step against the operator."""
        return self.cocoercivity if self.is_cocoercive else 1 / self.lipschitz

    def as_if_cocoercive(self) -> "Constants":
        """For a run that is under way, and has to make the best of a patch where it is not."""
        return self if self.is_cocoercive else replace(self, cocoercivity=0.1 / self.lipschitz)


def constants_of(
    operator: Operator, point: Vector, prox: Prox | None = None, probe: Probe | None = None
) -> Constants:
    """The constants that the operator declares, and estimates of the others.

    Unless it is affine, the operator is evaluated only within the constraints of `prox`.
    """
    evaluate = evaluator(operator)
    with np.errstate(all="ignore"):
        if isinstance(operator, Affine):
            found = estimate(evaluate, point, affine=True)
        else:
            probe = probe or Probe.near(evaluate, point, projection(prox))
            found = _searched(probe, affine=False)
            if operator.lipschitz is None or operator.cocoercivity is None:
                found = _after_pilot(found, probe, point, prox)
    lipschitz = operator.lipschitz or found.lipschitz
    cocoercivity = found.cocoercivity if operator.cocoercivity is None else operator.cocoercivity
    return Constants(lipschitz, cocoercivity, found.response, found.is_symmetric)


def _after_pilot(near: Constants, probe: Probe, x: Vector, prox: Prox | None) -> Constants:
    """Widen the constants by a few extragradient steps, since the start may be a flat spot."""
    lipschitz, cocoercivity, evaluate = near.lipschitz, near.cocoercivity, probe.evaluate
    step, values, taken = 0.8 / lipschitz, evaluate(x), 0
    for _ in range(MOST_PILOT_TRIALS):
        trial = image(prox, x - step * values, step)
        distance = _norm(trial - x)
        if taken == PILOT_STEPS or not distance > (probe.least_move or 1e-3 * _norm(x)):
            break
        ahead = evaluate(trial)
        spread = _norm(ahead - values)
        if not step * spread <= 0.9 * distance:
            step /= 2 if step * spread < 4 * distance else 8
            continue
        if spread > 1e-3 * _norm(values):  # a smaller change may be rounding
            lipschitz = max(lipschitz, spread / distance)
            cocoercivity = min(cocoercivity, float((ahead - values) @ (trial - x)) / spread**2)
        x = image(prox, x - step * ahead, step)
        values, taken = evaluate(x), taken + 1
    return Constants(max(lipschitz, 0.4 / step), min(cocoercivity, 2.5 * step), near.response)


def estimate(evaluate: Map, point: Vector, affine: bool) -> Constants:
    """The constants of a function without constraints, near a point."""
    return _searched((Probe.of_affine if affine else Probe.near)(evaluate, point), affine)


def _searched(probe: Probe, affine: bool) -> Constants:
    """Search a Krylov space of the Jacobian for the most stretched and most turned directions."""
    directions, changes = _arnoldi(probe)
    squares, axes = np.linalg.eigh(changes @ changes.T)
    response = np.sqrt(np.einsum("ij,ij->j", changes, changes))
    if squares[-1] <= 0:
        return Constants(probe.flat_slope, 1 / probe.flat_slope, response)
    felt = squares > 1e-10 * squares[-1]
    whitened = axes[:, felt] / np.sqrt(squares[felt])
    projected = directions @ changes.T
    products = whitened.T @ projected @ whitened
    turned = whitened @ np.linalg.eigh(products + products.T)[1][:, 0] @ directions
    # Evaluating that direction itself keeps the bound true for operators with kinks.
    turned, change = probe.along(turned / _norm(turned))
    lipschitz = math.sqrt(squares[-1])
    cocoercivity = float(change @ turned / (change @ change)) if change.any() else 1 / lipschitz
    symmetric = (
        affine and cocoercivity > 0 and np.abs(projected - projected.T).max() < 1e-9 * lipschitz
    )
    return Constants(lipschitz, min(cocoercivity, 1 / lipschitz), response, bool(symmetric))


def _arnoldi(probe: Probe) -> tuple[Vector, Vector]:
    """The moves that were made, and the changes that they caused."""
    rng, dimension = np.random.default_rng(0), probe.centre.size
    directions, changes = np.zeros((2, min(KRYLOV_STEPS, dimension), dimension))
    moves = directions if probe.inside is anywhere else np.zeros_like(directions)
    for k in range(len(directions)):
        direction = _new_part(changes[k - 1], directions[:k])
        while direction is None:  # at the start, and when the space is exhausted
            direction = _new_part(rng.standard_normal(dimension), directions[:k])
        directions[k], (moves[k], changes[k]) = direction, probe.along(direction)
    return moves, changes


def _new_part(vector: Vector, basis: Vector) -> Vector | None:
    rest = vector - basis.dot(vector).dot(basis)
    rest -= basis.dot(rest).dot(basis)  # twice, for orthogonality in floating point
    length = _norm(rest)
    return rest / length if length > 1e-5 * _norm(vector) else None


def _norm(vector: Vector) -> float:
    return math.sqrt(vector.dot(vector))

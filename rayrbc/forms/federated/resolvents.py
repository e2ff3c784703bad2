"""A client's resolvent by Newton's method, on the array path."""

import math
from collections.abc import Callable

from rayrbc.core.arrays import Array, namespace
from rayrbc.forms.federated.guard import Guarded

NEWTON_STEPS = 50
HALVINGS = 40
FORCING = 1e-3  # a linear solve cuts its residual by this factor at most
ROUNDING = 1e-15  # an error this small, relative to the point, cannot be improved on
NEAR_ROUNDING = 1e-10  # below this, a step that fails to halve the error has met rounding
KRYLOV_STEPS = 60
REACH, COARSE_REACH = 1e-7, 3e-4  # of a difference, relative to the point, in 64 bits and in fewer


def newton_resolvent(
    client: Guarded, point: Array, steps: Array, centre: Array, z: Array, accuracy: float
) -> Array:
    """Solve `z + steps·client(z) = point`, from the guess `z`, to `accuracy·‖z - centre‖`.

    Norms are those of the metric `1/steps`, in which the defect bounds the error of `z`.
    """
    root = namespace(steps).sqrt(steps)
    size = _norm(point / root) + _norm(z / root)

    def defect_at(z: Array) -> Array:
        return root * client(z) + (z - point) / root

    defect = defect_at(z)
    if not math.isfinite(_norm(defect)):  # the guess lies outside the client's domain
        z, defect = centre, defect_at(centre)
    error = lowest = _norm(defect)
    for _ in range(NEWTON_STEPS):
        target = max(accuracy * _norm((z - centre) / root), ROUNDING * size)
        if not error > target:
            break
        jacobian = _jacobian(client, z, root)
        direction = _minimal_residual(jacobian, defect, max(target / 2, FORCING * error))
        for halvings in range(HALVINGS):
            length = 0.5**halvings
            trial = z - length * root * direction
            defect = defect_at(trial)
            if (error := _norm(defect)) <= (1 - length / 2) * lowest:
                break
            if lowest <= NEAR_ROUNDING * size:
                return z
            if client.is_gradient and float(defect @ direction) >= 0:  # still downhill
                break
        else:
            return z
        z, lowest = trial, min(lowest, error)
    return z


def _jacobian(client: Guarded, z: Array, root: Array) -> Callable[[Array], Array]:
    """Products with the Jacobian of the defect, by differences."""
    image = client(z)
    size = _norm(z) or _norm(root * root * image) or 1.0
    reach = (COARSE_REACH if client.is_coarse else REACH) * size

    def derivative(v: Array) -> Array:
        length = reach / _norm(v)
        change = client(z + length * v) - image
        if not math.isfinite(_norm(change)):  # at the edge of its domain
            change = image - client(z - length * v)
        return change / length

    return lambda v: v + root * derivative(root * v)


def _minimal_residual(apply: Callable[[Array], Array], residual: Array, target: float) -> Array:
    """Generalised conjugate residuals, which need monotonicity but no symmetry."""
    xp = namespace(residual)
    solution = xp.zeros_like(residual)
    directions = images = xp.reshape(solution, (1, -1))
    for _ in range(min(KRYLOV_STEPS, residual.shape[0])):
        image = apply(residual)
        overlaps = images @ image
        direction, image = residual - overlaps @ directions, image - overlaps @ images
        if not (length := _norm(image)) > 0:
            break
        direction, image = direction / length, image / length
        share = image @ residual
        solution, residual = solution + share * direction, residual - share * image
        if _norm(residual) <= target:
            break
        directions = xp.concat([directions, direction[None, :]])
        images = xp.concat([images, image[None, :]])
    return solution


def _norm(x: Array) -> float:
    return math.sqrt(float(x @ x))

"""The resolvents of a worker's active clients, by Newton's method for all of them together.

Arrays have a row for each client, and may be on any device. A client that has finished stands
still while others go on, so it ends where it would alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rayrbc.core.arrays import Array, Device, Vector, namespace
from rayrbc.forms.federated.guard import Guarded

NEWTON_STEPS, HALVINGS = 50, 40
CG_STEPS, KRYLOV_STEPS = 500, 60  # in a linear solve: symmetric, or with a basis to keep
FORCING = 1e-3  # a linear solve cuts its residual by this factor at most
ROUNDING = 1e-15  # an error this small, relative to the point, cannot be improved on
NEAR_ROUNDING = 1e-10  # below this, a step that fails to halve the error has met rounding
REACH, COARSE_REACH = 1e-6, 3e-4  # of a difference, relative to the point, in 64 bits and in fewer
TINY = 1e-200  # added to a length, so that a zero row divided by it stays zero

Mask = NDArray[np.bool_]


class ActiveClients(ABC):
    device: Device
    are_gradients: Any

    @abstractmethod
    def evaluate(self, points: Array, wanted: Mask | None = None) -> Array:
        """Each client's operator at its own point. Rows that are not `wanted` may be left out."""

    @abstractmethod
    def direction(
        self, z: Array, values: Array, root: Array, defect: Array, targets: Vector
    ) -> Array:
        """Solve `(I + root·Jacobian·root)·d = defect`, down to residuals as long as `targets`."""

    def resolve(
        self, points: Array, steps: Array, centre: Array, z: Array, accuracy: float, going: Mask
    ) -> Array:
        """Solve `z + steps·Gz = points` from the guesses `z`, to `accuracy·‖z - centre‖`.

        Norms are those of the metric `1/steps`, in which the defect bounds the error of `z`.
        """
        xp, put, root = self.device.xp, self.device.put, steps**0.5

        def defect_at(z: Array, along: Array) -> tuple[Array, Array, Vector]:
            """Its length, the distance and its slope come to the host, in a single copy."""
            values = self.evaluate(z, going)
            defect = root * values + (z - points) / root
            found = lengths(defect), lengths((z - centre) / root), dots(defect, along), sizes
            return values, defect, self.device.get(xp.concat(found, axis=1)).T

        sizes = lengths(points / root) + lengths(z / root)
        values, defect, (error, distance, _, size) = defect_at(z, z)
        if (outside := ~np.isfinite(error)).any():  # of a client's domain
            z = xp.where(put(outside[:, None]), centre, z)
            values, defect, (error, distance, *_) = defect_at(z, z)
        lowest = error
        for _ in range(NEWTON_STEPS):
            target = np.maximum(accuracy * distance, ROUNDING * size)
            if not (going := going & (error > target)).any():
                break
            targets = np.where(going, np.maximum(target / 2, FORCING * error), np.inf)
            direction, length = self.direction(z, values, root, defect, targets), 1.0 * going
            for halvings in range(1, HALVINGS + 1):
                trial = z - put(length[:, None]) * root * direction
                values, defect, (error, distance, slope, _) = defect_at(trial, direction)
                if not (failed := going & ~(error <= (1 - length / 2) * lowest)).any():
                    break
                stuck = failed & ((lowest <= NEAR_ROUNDING * size) | (halvings == HALVINGS))
                is_downhill = self.are_gradients & (slope >= 0)
                going, shorter = going & ~stuck, failed & ~stuck & ~is_downhill
                if not shorter.any():
                    break
                length[shorter] /= 2
            z, lowest = xp.where(put(going[:, None]), trial, z), np.minimum(lowest, error)
        return z

    def unfinished(self, going: Array, known: Mask, step: int) -> Mask:
        """A device is asked only at powers of two, since each answer empties its queue."""
        may_ask = self.device.on_host or (step > 1 and step.bit_count() == 1)
        return self.device.get(going)[:, 0] if may_ask else known


class ActiveOperators(ActiveClients):
    """Clients that can only be evaluated, so that their Jacobians come from differences."""

    def __init__(self, clients: Sequence[Guarded], device: Device) -> None:
        self.clients, self.device = clients, device
        self.are_gradients = np.array([client.is_gradient for client in clients])

    def evaluate(self, points: Array, wanted: Mask | None = None) -> Array:
        values = self.device.xp.zeros_like(points)
        for row, client in enumerate(self.clients):
            if wanted is None or wanted[row]:
                values[row, :] = client(points[row, :])
        return values

    def direction(
        self, z: Array, values: Array, root: Array, defect: Array, targets: Vector
    ) -> Array:
        """Generalised conjugate residuals, which need monotonicity but no symmetry."""
        xp, enough = self.device.xp, self.device.put(targets[:, None] ** 2)
        wanted, reach = np.isfinite(targets), self._reach(z, root * root * values)
        going, solution, residual = dots(defect, defect) > enough, xp.zeros_like(z), defect
        width, most = z.shape[1], min(KRYLOV_STEPS, z.shape[1] + 1)
        # A pair is a search direction beside its product. The products in `basis` are orthonormal.
        basis = xp.concat([solution, solution], axis=1)[:, None, :]
        for step in range(1, most + 1):
            length = reach / (lengths(move := root * residual) + TINY)
            change = self.evaluate(z + length * move, wanted) - values
            product = residual + root * change / length
            overlaps = (basis[:, :, width:] @ product[:, :, None])[:, None, :, 0]
            pair = xp.concat([residual, product], axis=1) - (overlaps @ basis)[:, 0, :]
            # At the edge of a client's domain a step is lost, and the next looks the other way.
            is_defined = xp.isfinite(size := lengths(pair[:, width:]))
            reach = xp.where(is_defined, reach, -reach)
            pair = xp.where(going & is_defined, pair / (size + TINY), 0.0)
            best = dots(pair[:, width:], residual) * pair
            solution, residual = solution + best[:, :width], residual - best[:, width:]
            going = going & (dots(residual, residual) > enough)
            if not (wanted := self.unfinished(going, wanted, step)).any():
                break
            basis = xp.concat([basis, pair[:, None, :]], axis=1)
        return solution

    def _reach(self, z: Array, move: Array) -> Array:
        """The length of a difference: a share of the point, or at zero of a forward step."""
        xp, size, other = self.device.xp, lengths(z), lengths(move)
        shares = [[COARSE_REACH if client.is_coarse else REACH] for client in self.clients]
        size = xp.where(size > 0, size, xp.where(other > 0, other, 1.0))
        return self.device.put(np.array(shares)) * size


def dots(first: Array, second: Array) -> Array:
    """A column, with one for each client."""
    add = np.add.reduce if isinstance(first, np.ndarray) else namespace(first).sum  # np.sum is slow
    return add(first * second, axis=1, keepdims=True)


def lengths(rows: Array) -> Array:
    return dots(rows, rows) ** 0.5

"""The resolvents of a worker's active clients, by Newton's method for all of them together.

Arrays have a row for each client, and may be on any device. A client that has finished stands
still while others go on, so it ends where it would alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rayrbc.core.arrays import Array, Device, namespace
from rayrbc.forms.federated.guard import Guarded
from rayrbc.linalg.fused import fused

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
    everyone: Array  # a column that says whose resolvent is asked for
    are_gradients: Array  # another
    wanted: Any = None  # the clients that go on, as the host last saw them
    has_domains: bool  # if not, the first Newton step begins without a wait

    @abstractmethod
    def evaluate(self, points: Array, wanted: Mask | None = None) -> Array:
        """Each client's operator at its own point. Rows that are not `wanted` may be left out."""

    @abstractmethod
    def direction(
        self, z: Array, values: Array, root: Array, defect: Array, targets: Array, turn: int
    ) -> Array:
        """Solve `(I + root·Jacobian·root)·d = defect`, down to residuals as long as `targets`.

        The clients were last evaluated at `z`, and have taken `turn` Newton steps.
        """

    def was_for(self, clients: Array) -> None:  # noqa: B027
        """A column that says who needed the last evaluation."""

    def seen(self, *columns: Array) -> Any:
        """A row on the host for each, from a single copy."""
        return self.device.get(self.device.xp.concat(columns, axis=1)).T

    def resolve(
        self, points: Array, steps: Array, centre: Array, z: Array, accuracy: float
    ) -> Array:
        """Solve `z + steps·Gz = points` from the guesses `z`, to `accuracy·‖z - centre‖`.

        Norms are those of the metric `1/steps`, in which the defect bounds the error of `z`.
        """
        xp, root, going = self.device.xp, steps**0.5, self.everyone

        def defect_at(z: Array) -> tuple[Array, Array, Array, Array]:
            """With the values, its length, and the distance from the centre."""
            values = self.evaluate(z, self.wanted)
            defect, move = _defect_and_move(z, values, points, centre, root)
            return values, defect, lengths(defect), lengths(move)

        size = lengths(points / root) + lengths(z / root)
        values, defect, error, distance = defect_at(z)
        if self.has_domains and self.seen(outside := ~xp.isfinite(error)).any():
            values, defect, error, distance = defect_at(z := xp.where(outside, centre, z))
        (going, targets), lowest = _goals(going, error, distance, size, accuracy), error
        if self.has_domains:
            (self.wanted,) = self.seen(going)
            if not self.wanted.any():
                return z
        for turn in range(NEWTON_STEPS):
            direction = self.direction(z, values, root, defect, targets, turn)
            length, shorter = xp.ones_like(error), going
            for halvings in range(1, HALVINGS + 1):
                trial = _moved(z, length, root, direction)
                values, defect, error, distance = defect_at(trial)
                self.was_for(shorter)
                found = error, lowest, size, dots(defect, direction), self.are_gradients
                going, shorter, length = _searched(going, length, *found, halvings == HALVINGS)
                onward, targets = _goals(going, error, distance, size, accuracy)
                is_shorter, goes_on = self.seen(shorter, onward)
                if not is_shorter.any():
                    break
            z, lowest = xp.where(going, trial, z), xp.minimum(lowest, error)
            if not goes_on.any():
                break
            going, self.wanted = onward, goes_on
        return z


@fused
def _defect_and_move(
    z: Array, values: Array, points: Array, centre: Array, root: Array
) -> tuple[Array, Array]:
    return root * values + (z - points) / root, (z - centre) / root


@fused
def _moved(z: Array, length: Array, root: Array, direction: Array) -> Array:
    return z - length * root * direction


@fused
def _goals(
    going: Array, error: Array, distance: Array, size: Array, accuracy: float
) -> tuple[Array, Array]:
    """Who needs another Newton step, and the residual at which its linear solve may end."""
    xp = namespace(error)
    target = xp.maximum(accuracy * distance, ROUNDING * size)
    going = going & (error > target)
    return going, xp.where(going, xp.maximum(target / 2, FORCING * error), xp.inf)


@fused
def _searched(
    going: Array,
    length: Array,
    error: Array,
    lowest: Array,
    size: Array,
    slope: Array,
    are_gradients: Array,
    is_last: bool,
) -> tuple[Array, Array, Array]:
    """After a trial: who is not stuck, who must try a shorter step, and the next lengths."""
    failed = going & ~(error <= (1 - length / 2) * lowest)
    stuck = failed if is_last else failed & (lowest <= NEAR_ROUNDING * size)
    shorter = failed & ~stuck & ~(are_gradients & (slope >= 0))
    return going & ~stuck, shorter, namespace(length).where(shorter, length / 2, length)


class ActiveOperators(ActiveClients):
    """Clients that can only be evaluated, so that their Jacobians come from differences."""

    has_domains = True

    def __init__(self, clients: Sequence[Guarded], device: Device) -> None:
        self.clients, self.device = clients, device
        self.wanted = np.array([not client.has_resolvent for client in clients])
        self.everyone = device.put(self.wanted[:, None])
        self.are_gradients = device.put(np.array([[client.is_gradient] for client in clients]))

    def evaluate(self, points: Array, wanted: Mask | None = None) -> Array:
        values = self.device.xp.zeros_like(points)
        for row, client in enumerate(self.clients):
            if wanted is None or wanted[row]:
                values[row, :] = client(points[row, :])
        return values

    def direction(
        self, z: Array, values: Array, root: Array, defect: Array, targets: Array, turn: int
    ) -> Array:
        """Generalised conjugate residuals, which need monotonicity but no symmetry."""
        xp, enough, reach = self.device.xp, targets**2, self._reach(z, root * root * values)
        going, solution, residual = dots(defect, defect) > enough, xp.zeros_like(z), defect
        wanted = self.wanted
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
            # A device is asked only at powers of two, since each answer empties its queue.
            may_ask = self.device.on_host or (step > 1 and step.bit_count() == 1)
            if may_ask and not (wanted := self.seen(going)[0]).any():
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

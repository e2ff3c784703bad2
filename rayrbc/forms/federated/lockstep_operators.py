"""Clients with any operators on a device: Newton's directions from differences, in lockstep."""

from collections.abc import Sequence

import numpy as np

from rayrbc.core.arrays import Array, Device, Vector
from rayrbc.forms.federated.guard import Guarded
from rayrbc.forms.federated.lockstep import Lockstep, Product, are_done, dots, lengths, ratio
from rayrbc.forms.federated.resolvents import COARSE_REACH, KRYLOV_STEPS, REACH


class LockstepOperators(Lockstep):
    def __init__(self, clients: Sequence[Guarded], device: Device) -> None:
        self.clients, self.device = clients, device
        self.are_gradients = np.array([client.is_gradient for client in clients])

    def __call__(self, points: Array) -> Array:
        images = [client(points[row, :]) for row, client in enumerate(self.clients)]
        return self.device.xp.stack(images)

    def direction(self, z: Array, root: Array, defect: Array, targets: Vector) -> Array:
        """Generalised conjugate residuals, which need monotonicity but no symmetry."""
        xp, enough = self.device.xp, self.device.put(targets[:, None])
        derivative, going = self._differences(z, root), lengths(defect) > enough
        solution, residual = xp.zeros_like(z), xp.where(going, defect, 0.0)
        directions = images = solution[:, None, :]
        for step in range(1, min(KRYLOV_STEPS, z.shape[1] + 1) + 1):
            search = xp.where(going, residual, 0.0)
            image = search + root * derivative(root * search)
            overlaps = (images @ image[:, :, None])[:, None, :, 0]
            search = search - (overlaps @ directions)[:, 0, :]
            image = image - (overlaps @ images)[:, 0, :]
            is_new = going & ((length := lengths(image)) > 0)
            search, image = ratio(search, length, is_new), ratio(image, length, is_new)
            share = dots(image, residual)
            solution, residual = solution + share * search, residual - share * image
            going = going & (lengths(residual) > enough)
            if are_done(step, going):
                break
            directions = xp.concat([directions, search[:, None, :]], axis=1)
            images = xp.concat([images, image[:, None, :]], axis=1)
        return solution

    def _differences(self, z: Array, root: Array) -> Product:
        """At the edge of a client's domain one is lost, and the next is taken the other way."""
        xp, image = self.device.xp, self(z)
        size, other = lengths(z), lengths(root * root * image)
        shares = [[COARSE_REACH if client.is_coarse else REACH] for client in self.clients]
        reach = self.device.put(np.array(shares))
        reach *= xp.where(size > 0, size, xp.where(other > 0, other, 1.0))

        def derivative(v: Array) -> Array:
            length = ratio(reach, norm := lengths(v), moves := norm > 0)
            change = ratio(self(z + length * v) - image, length, moves)
            reach[...] = xp.where(xp.isfinite(lengths(change)), reach, -reach)
            return change

        return derivative

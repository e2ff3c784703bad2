"""The clients of one worker, and what the methods may ask of them."""

import math
from collections.abc import Sequence

from rayrbc.core.arrays import Array, Device, Indices, Vector
from rayrbc.core.errors import InputError
from rayrbc.forms.federated.resolvents import newton_resolvent
from rayrbc.pieces.operators.affine import Affine
from rayrbc.pieces.operators.base import Operator


class ClientGroup:
    """The array path, client by client.

    `active` are clients, counted from the group's first one. Arrays have a row for each of them.
    """

    def __init__(self, clients: Sequence[Operator]) -> None:
        self.clients = list(clients)
        self._resolvents: dict[int, tuple[float, Operator]] = {}

    def load(self, device: Device) -> None:
        """Runs once in the worker."""
        self.device = device
        self.clients = [client.load(device) for client in self.clients]

    def evaluate(self, active: Indices, points: Array) -> Array:
        """`G_i` at each active client's point."""
        images = [self._image(i, points[row, :]) for row, i in enumerate(active)]
        return self.device.xp.stack(images)

    def resolve(
        self,
        active: Indices,
        points: Array,
        steps: Array,
        centre: Array,
        guesses: Array,
        accuracy: float,
    ) -> Array:
        """The `z` with `z + steps·G_i z = point`, each to within `accuracy·‖z - centre‖`.

        `steps` has an entry for each client and coordinate. They differ only given `curvatures`.
        """
        found = []
        for row, i in enumerate(active):
            client, point = self.clients[i], points[row, :]
            if self._has_resolvent(client):
                found.append(self._own_resolvent(i, float(steps[row, 0]))(point))
            else:
                own, guess = steps[row, :], guesses[row, :]
                found.append(newton_resolvent(client, point, own, centre, guess, accuracy))
        return self.device.xp.stack(found)

    def totals(self, x: Vector, weights: Vector) -> tuple[Vector, float]:
        """The weighted sums of the operators and of their functions, or NaN for a game's."""
        point = self.device.put(x)
        image, value = self.device.xp.zeros_like(point), 0.0
        for i, (client, weight) in enumerate(zip(self.clients, weights.tolist(), strict=True)):
            image = image + weight * self._image(i, point)
            objective = client.objective(point)
            value += math.nan if objective is None else weight * float(objective)
        return self.device.get(image), value

    def curvatures(self, x: Vector) -> Vector | None:
        """The diagonal of each client's Jacobian, if it is known."""
        return None

    def _has_resolvent(self, client: Operator) -> bool:
        if isinstance(client, Affine):
            return self.device.on_host  # it factorises with SciPy
        return type(client).resolvent is not Operator.resolvent

    def _own_resolvent(self, client: int, step: float) -> Operator:
        """Kept until the step changes, since it may hold a factorisation."""
        if client not in self._resolvents or self._resolvents[client][0] != step:
            self._resolvents[client] = step, self.clients[client].resolvent(step)
        return self._resolvents[client][1]

    def _image(self, client: int, x: Array) -> Array:
        image = self.clients[client](x)
        if (shape := getattr(image, "shape", None)) != x.shape:
            found = f"a {type(image).__name__}" if shape is None else f"shape {shape}"
            raise InputError(f"A client must return an array of shape {x.shape}, not {found}.")
        return image

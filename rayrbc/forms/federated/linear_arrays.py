"""The linear models of a worker's active clients as one operator, in arrays on any device."""

from functools import partial

import numpy as np

from rayrbc.core.arrays import Array, Vector, namespace
from rayrbc.core.work import spend_updates
from rayrbc.forms.federated.block_diagonal import BlockDiagonal
from rayrbc.forms.federated.holdings import Holdings
from rayrbc.forms.federated.resolvents import CG_STEPS, ActiveClients, Mask, dots
from rayrbc.linalg.fused import fused
from rayrbc.pieces.softmax import chances_of
from rayrbc.solvers.conjugate_gradients import ConjugateGradients, Linear

FIRST_LOOK = 4  # steps of a linear solve before the device is asked, if no earlier one tells


class ActiveModels(ActiveClients):
    """Each is the gradient of its mean loss plus `l2/2·x²`."""

    has_domains = False

    def __init__(self, holdings: Holdings, matrix: BlockDiagonal) -> None:
        self.device, self.outputs, put = matrix.device, holdings.outputs, matrix.device.put
        self.matrix = matrix
        # The loss is the sum over the samples, since each client has a mean of its own.
        self.loss = holdings.loss(matrix.rows).as_part_of(1).on_rows(slice(None), self.device)
        self.shares, self.l2 = put(1 / matrix.sizes[:, None]), self.device.put_constant(holdings.l2)
        self.are_gradients = self.everyone = put(np.ones((len(matrix.sizes), 1), bool))
        self.steps_taken: dict[int, int] = {}  # by the last linear solve of each Newton step

    def evaluate(self, points: Array, wanted: Mask | None = None) -> Array:
        """It keeps the `scores` of each sample by its own client's weights."""
        self.scores = self._scores(points)
        return _pulled(self._sums(self.loss.gradient(self.scores)), self.shares, self.l2, points)

    def curvatures(self, points: Array) -> Array:
        """The diagonal of each client's Hessian."""
        sums = self._sums(self.loss.own_curvature(self._scores(points)), squared=True)
        return _pulled(sums, self.shares, self.l2, 1.0)

    def direction(
        self, z: Array, values: Array, root: Array, defect: Array, targets: Array, turn: int
    ) -> Array:
        """The device is first asked after as many steps as it needed last time.

        That changes no answer, since a client that has finished stands still.
        """
        xp, bent = self.device.xp, self._hessian_of_loss(self.scores)

        def apply(v: Array) -> Array:
            sums = self._sums(bent(self._scores(move := root * v)))
            return _shifted(v, root, sums, self.shares, self.l2, move)

        solver = ConjugateGradients(apply, xp.zeros_like(z), defect, dot=dots)
        needed = xp.zeros_like(targets)
        look = expected = self.steps_taken.get(turn, FIRST_LOOK)
        for step in range(CG_STEPS):
            going, needed = _counted(solver.size, targets, needed)
            if step == look:
                self.steps_taken[turn] = most = int(self.seen(needed).item())
                if most <= step:
                    break
                look += max(2, step - expected)
            solver.direction = xp.where(going, solver.direction, 0.0)
            solver.step()
            self.was_for(going)
        return solver.x

    def was_for(self, clients: Array) -> None:
        """The host's `work` is that of the compiled form, which leaves the others out."""
        if self.device.on_host:
            spend_updates(-float(np.sum(~clients)))

    def seen(self, *columns: Array) -> Vector:
        """Only the largest of each, since all clients are evaluated anyway."""
        xp = self.device.xp
        table = xp.astype(xp.concat(columns, axis=1), xp.float64)
        return self.device.get(xp.max(table, axis=0))[:, None]

    def _hessian_of_loss(self, scores: Array) -> Linear:
        xp, shape = self.device.xp, (-1, self.outputs)
        if self.outputs == 1:
            return partial(xp.multiply, self.loss.curvature(scores))
        chances = chances_of(xp.reshape(scores, shape))

        def bent(change: Array) -> Array:
            change = xp.reshape(change, shape)
            return _coupled(chances, change, dots(chances, change))

        return bent

    def _scores(self, points: Array) -> Array:
        """Flat, as a loss takes them. Each reading of the samples begins here."""
        spend_updates(points.shape[0])
        return self.device.xp.reshape(self.matrix.scores(points), (-1,))

    def _sums(self, slopes: Array, squared: bool = False) -> Array:
        return self.matrix.sums(self.device.xp.reshape(slopes, (-1, self.outputs)), squared)


@fused
def _pulled(sums: Array, shares: Array, l2: Array, points: Array) -> Array:
    return shares * sums + l2 * points


@fused
def _shifted(v: Array, root: Array, sums: Array, shares: Array, l2: Array, move: Array) -> Array:
    return v + root * _pulled(sums, shares, l2, move)


@fused
def _coupled(chances: Array, change: Array, mean: Array) -> Array:
    return chances * (change - mean)


@fused
def _counted(squares: Array, targets: Array, steps: Array) -> tuple[Array, Array]:
    """Who takes one more step, and how many each has then taken."""
    going = squares > targets**2
    return going, namespace(steps).where(going, steps + 1, steps)

"""Clients that fit a linear model to their own samples."""

import numpy as np

from rayrbc.core.arrays import Array, Device, Indices, Vector, read_only
from rayrbc.forms.federated import compiled
from rayrbc.forms.federated.centring import Centring
from rayrbc.forms.federated.clients import ClientGroup
from rayrbc.forms.federated.host_samples import HostSamples
from rayrbc.forms.federated.linear_arrays import ActiveModels
from rayrbc.forms.federated.linear_models import Holdings, predictions

OUTRUN = 0.5  # the rise of a margin beyond which a quadratic does not describe its loss


class LinearClients(ClientGroup):
    """On the host they take the compiled path, and on a device they move in lockstep.

    The judge's questions, `totals` among them, are about the `centred` samples, and those for its
    Newton step about the `modelled` ones. A method works on the given ones, unless it asks to
    `work_centred`.
    """

    _models: dict[bytes, ActiveModels]  # on a device, by the active clients

    def __init__(self, holdings: Holdings) -> None:
        self.holdings = holdings

    def load(self, device: Device, threads: int = 1) -> None:
        self.device, self.threads = device, threads
        self.everyone = np.arange(len(self.holdings.bounds) - 1)
        self.centred = self.modelled = HostSamples(self.holdings, threads)
        self.work_centred()
        if device.on_host:
            self.centred.compile()

    def work_centred(self) -> None:
        self.working = self.centred
        if not self.device.on_host:
            self._models = {}
            self._models[self.everyone.tobytes()] = ActiveModels.of(
                self.working.holdings, self.device
            )

    def _placed(self, active: Indices) -> ActiveModels:
        """Beside those of everyone, the last round's models are kept."""
        if (key := active.tobytes()) not in self._models:
            whole = self._models[everyone := self.everyone.tobytes()]
            self._models = {everyone: whole}
            self._models[key] = whole.only(active)
        return self._models[key]

    def evaluate(self, active: Indices, points: Array) -> Array:
        if not self.device.on_host:
            return self._placed(active).evaluate(points)
        return self.working.survey(active, points, compiled.GRADIENT)[0]

    def resolve(
        self,
        active: Indices,
        points: Array,
        steps: Array,
        centre: Array,
        guesses: Array,
        accuracy: float,
    ) -> Array:
        if not self.device.on_host:
            return self._placed(active).resolve(
                points, steps, centre, guesses, accuracy, active >= 0
            )
        found, given = np.array(guesses, order="C"), map(read_only, (points, steps, centre))
        compiled.resolvents(*self.working.shared(active), *given, found, accuracy)
        return found

    def curvatures(self, x: Vector) -> Vector:
        """On the host, since it is seldom needed and a device may not square a sparse matrix."""
        return self.working.survey_all(x, compiled.CURVATURE)[0]

    def totals(self, x: Vector) -> tuple[Vector, Vector]:
        if not self.device.on_host and self.working is self.centred:
            models, points = self._placed(self.everyone), self.copies(x)
            return self.device.get(models.evaluate(points)), models.objectives(points, x)
        return self.centred.survey_all(x, compiled.WITH_VALUE)

    def centre(self, centring: Centring) -> tuple[Vector, Vector]:
        """Return each client's means and mean squares, of its columns and last of its targets."""
        if centring.moves:
            features, targets = centring.samples(*self.holdings[:2])
            centred = self.holdings._replace(features=features, targets=targets)
            self.centred = self.modelled = HostSamples(centred, self.threads)
        means, squares = compiled.moments(self.centred.data)
        return means, squares

    def target_squares(self, mean: float) -> Vector:
        """Each client's mean square of its targets' distances from `mean`."""
        _, targets, bounds, *_ = self.centred.holdings
        return np.add.reduceat((targets - mean) ** 2, bounds[:-1]) / np.diff(bounds)

    def class_counts(self) -> Indices:
        """A row for the group."""
        _, labels, _, _, loss = self.holdings
        return np.bincount(labels.astype(np.int64), minlength=loss.outputs)[None]

    def leave_out(self, x: Vector, step: Vector) -> Indices:
        """Model all but the positive margins that the step outruns. Return their number."""
        self.beaten = self.centred.margins(step) > OUTRUN
        if self.beaten.any():
            self.beaten &= self.centred.margins(x) > 0
            self.modelled = self.centred.without(self.beaten)
        return self.beaten.sum()[None]

    def deepest_fall(self, step: Vector) -> Vector:
        """Of a margin that is left out."""
        return np.max(-self.centred.margins(step), where=self.beaten, initial=0.0)[None]

    def take_back(self, step: Vector, fall: float) -> None:
        """Model those that the step lowers by more than this."""
        self.beaten = self.beaten & (-self.centred.margins(step) <= fall)
        self.modelled = self.centred.without(self.beaten)

    def model_all(self) -> None:
        self.modelled = self.centred

    def slopes(self, x: Vector) -> Vector:
        return self.modelled.survey_all(x, compiled.GRADIENT)[0]

    def diagonals(self, x: Vector) -> Vector:
        """Of each client's Hessian."""
        return self.modelled.survey_all(x, compiled.CURVATURE)[0]

    def products(self, x: Vector, v: Vector) -> Vector:
        """Each client's Hessian at `x`, times `v`."""
        return self.modelled.survey_all(x, compiled.PRODUCT, v)[0]

    def logarithms(self) -> Vector:
        """A row for the group."""
        return self.centred.logarithms()[None]

    def target_logarithms(self) -> Vector:
        """The same for each client, of its targets' differences from one sample to the next."""
        _, targets, bounds, *_ = self.centred.holdings
        gaps = np.abs(np.diff(targets, prepend=0.0))
        gaps[bounds[:-1]] = np.abs(targets[bounds[:-1]]) * (np.diff(bounds) == 1)
        logs = np.log(gaps, out=np.zeros_like(gaps), where=gaps > 0)
        return np.add.reduceat(np.stack([gaps > 0, logs, logs**2], axis=1), bounds[:-1])

    def value_rounding(self, x: Vector) -> Vector:
        """For least squares: each client's mean of the misfits times the sizes of their terms."""
        features, targets, bounds, *_ = self.centred.holdings
        terms = self.centred.margins(x, unsigned=True)[:, 0] + np.abs(targets)
        products = np.abs(predictions(features, x) - targets) * terms
        return np.add.reduceat(products, bounds[:-1]) / np.diff(bounds)

    def margin_range(self, v: Vector, blur: float) -> tuple[Vector, Vector]:
        """The group's least margin, once raised by this share of its terms, and its greatest."""
        margins = self.centred.margins(v)
        raised = margins + blur * self.centred.margins(v, True) if blur else margins
        return raised.min()[None], margins.max()[None]

    def label_signs(self) -> Vector:
        """A row for the group: whether a weight's rise raises some margin, and lowers some."""
        features, labels, _, _, loss = self.holdings
        own = labels == (np.arange(loss.outputs)[:, None] if loss.outputs > 1 else [[1]])
        sides = np.array([own, ~own], np.float32).reshape(-1, len(labels))
        above, below = (sides @ entries > 0 for entries in (features > 0, features < 0))
        above, below = (found.reshape(2, loss.outputs, -1).mT for found in (above, below))
        return (above | below[::-1]).reshape(1, 2, -1)

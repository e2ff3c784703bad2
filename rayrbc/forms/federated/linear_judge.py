"""The judge of linear models: two tests that no unit, shift or order of the columns changes.

The first measures each entry of the gradient by its column's spread, and compares the largest with
the largest at zero weights. Nearly dependent columns can hide a long way down from that test. So
the second takes a Newton step, and compares what the objective gains with the objective.
"""

import math

import numpy as np
from scipy.special import entr

from rayrbc.core.arrays import Vector
from rayrbc.forms.federated.centring import ROUNDING, Centring, centring_of
from rayrbc.forms.federated.charter import Charter, Regression
from rayrbc.forms.federated.descent import greatest_gain, newton_step
from rayrbc.forms.federated.linear_clients import LinearClients
from rayrbc.forms.federated.panel import Panel
from rayrbc.forms.federated.separation import separation_notes
from rayrbc.protocol import Judgement

LEAST_REFERENCE = 1e-4  # of the targets' spread, for columns that explain nothing
MOST_NOISE = 1e-4  # of the targets' spread, that rounding may excuse
LEAST_LOGISTIC = 1e-2  # of the loss at zero weights, by which a gain is measured at least
NEARLY_SOLVED = 1e-2  # above this, the first test speaks alone
CLOSEST_FIT = 0.05  # misfits count as at least this share of the targets' spread
FLAT = 1 - 1e-6  # the squared mean over the mean square
UNCENTRED = (
    "Several columns vary little around their means, so they are nearly dependent. With "
    "intercept=true they are centred; or subtract their means."
)


class LinearJudge:
    """`x` is in the user's variables, and `z` in those of the centred columns."""

    def __init__(self, charter: Charter, terms: Regression, panel: Panel) -> None:
        self.charter, self.terms, self.panel = charter, terms, panel
        self.centring, means, squares = centring_of(terms, self._moments)
        self.flat_columns = np.count_nonzero(means[:-1] ** 2 > FLAT * squares[:-1])
        # What is left of the means is accounted for without touching the samples.
        self.means = means * terms.intercept
        self.means[-2] = 0.0
        self.sizes, spreads = np.sqrt(squares), np.maximum(squares - self.means**2, 0.0)
        self.bend, self.null_loss = 1.0, spreads[-1] / 2
        if terms.classifies:
            share = (1 + self.means[-1]) / 2
            self.bend, self.null_loss = share * (1 - share), entr(share) + entr(1 - share)
        curvatures = self.bend * spreads[:-1] + terms.l2
        self.curvatures = np.where(curvatures > 0, curvatures, 1.0)

        self.level = abs(self.centring.shifts[-1]) * self.sizes[self.centring.pivot]
        self.spread = math.sqrt(2 * self.null_loss) or self.level or 1.0
        zero = np.zeros(charter.dimension)
        slopes = self._refitted(self._totals(zero)[0]) / np.sqrt(self.curvatures)
        largest = np.abs(slopes[: len(slopes) - terms.intercept]).max()
        self.reference = max(largest, LEAST_REFERENCE * self.spread)

    def __call__(self, x: Vector) -> Judgement:
        z = self.centring.inward(x)
        gradient, value = self._totals(z)
        pivot = self.sizes[self.centring.pivot]
        noise = self._noise(z, pivot * self.centring.carried_size(x))
        residual = self._residual(z, self._refitted(gradient))
        error, worst = self._first_test(residual, value, noise), int(np.abs(residual).argmax())
        figures: dict[str, float | str | bool] = {
            "largest_gradient": abs(float(residual[worst])),
            "largest_gradient_at": self.name_of(worst),
        }
        directions = [z]
        if error <= NEARLY_SOLVED:
            gain, step = self._descend(z, gradient, value, error)
            error = max(error, self._second_test(gain, value, noise, self._noise(z)))
            figures["gap_found"] = gain
            directions.append(step)
        notes = separation_notes(self.terms, self.panel, directions, self.name_of)
        if self.flat_columns > 1 and error > NEARLY_SOLVED**3:
            notes.append(UNCENTRED)
        return Judgement(error if math.isfinite(error) else math.inf, figures, notes=notes)

    def gauge(self, z: Vector, gradient: Vector, value: float) -> float:
        """The first test, which is cheap enough for every review."""
        residual = self._residual(z, self._refitted(gradient))
        return self._first_test(residual, value, self._noise(z))

    def plain_norm(self, z: Vector, gradient: Vector) -> float:
        """The length of the shortest subgradient in the user's variables, as papers plot it."""
        plain = gradient + self.centring.shifts[:-1] * gradient[self.centring.pivot]
        l1 = self.terms.l1
        return float(np.linalg.norm(plain + np.where(z, l1 * np.sign(z), np.clip(-plain, -l1, l1))))

    def name_of(self, coordinate: int) -> str:
        if self.terms.intercept and coordinate == self.charter.dimension - 1:
            return "the intercept"
        return repr(self.terms.names[coordinate]) if self.terms.names else f"x[{coordinate}]"

    def _moments(self, centring: Centring) -> tuple[Vector, Vector]:
        means, squares = map(self.charter.pooled, self.panel.ask(LinearClients.centre, centring))
        return means, squares

    def _totals(self, z: Vector) -> tuple[Vector, float]:
        gradient, value = map(self.charter.pooled, self.panel.ask(LinearClients.totals, z))
        return gradient, float(value + self.terms.l1 @ np.abs(z))

    def _refitted(self, gradient: Vector) -> Vector:
        """The gradient as it would be with every column centred."""
        return gradient - self.means[:-1] * gradient[-1]

    def _residual(self, z: Vector, gradient: Vector) -> Vector:
        """The move of a proximal step on each coordinate alone, times its curvature."""
        return np.clip(self.curvatures * z, gradient - self.terms.l1, gradient + self.terms.l1)

    def _noise(self, z: Vector, carried: float = 0.0) -> float:
        """What rounding alone may put into the predictions, in the units of the targets' spread."""
        noise = ROUNDING * math.sqrt(self.bend) * (self.sizes[:-1] @ np.abs(z) + carried)
        noise += ROUNDING * self.sizes[-1]
        return float(min(noise, MOST_NOISE * self.spread + ROUNDING * self.level))

    def _first_test(self, residual: Vector, value: float, noise: float) -> float:
        reference = self.reference
        if not self.terms.classifies:  # a close fit determines the weights closely
            reference = min(reference, max(math.sqrt(2 * value), CLOSEST_FIT * self.spread))
        largest = np.abs(residual / np.sqrt(self.curvatures)).max()
        return float(np.maximum(largest - noise, 0.0) / reference)

    def _second_test(self, gain: float, value: float, noise: float, own_noise: float) -> float:
        """The least `t` with `gain ≤ t·value + t²·spread²/2`, which an exact fit can meet too."""
        gain -= noise**2 + own_noise * math.sqrt(2 * value) + 16 * ROUNDING * value
        if self.terms.classifies:
            value = max(value, LEAST_LOGISTIC * self.null_loss)
        if not gain > 0:
            return 0.0
        return 2 * gain / (value + math.sqrt(value**2 + 2 * gain * self.spread**2))

    def _descend(
        self, z: Vector, gradient: Vector, value: float, error: float
    ) -> tuple[float, Vector]:
        """How far the objective can be shown to fall, and the Newton step that shows it."""
        l1, residual = self.terms.l1, self._residual(z, gradient)
        held = (l1 > 0) & (np.abs(self.curvatures * z - gradient) <= l1)  # at zero
        signs = np.sign(self.curvatures * z - gradient)

        def product(v: Vector) -> Vector:
            return self.charter.pooled(self.panel.ask(LinearClients.products, z, v))

        flattest = np.min(self.terms.l2 / self.curvatures, where=self.terms.l2 > 0, initial=1.0)
        flattest *= self.terms.l2.any()
        step = newton_step(product, residual, ~held, self.curvatures, flattest, error * value)

        def gain_at(length: float) -> float:
            trial = z + length * step
            trial[held | ((l1 > 0) & (trial * signs < 0))] = 0.0
            return value - self._totals(trial)[1]

        return greatest_gain(gain_at, 16 * ROUNDING * value), step

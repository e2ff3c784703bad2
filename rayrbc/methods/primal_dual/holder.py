"""What every shard of a program does: hold columns of `A`, and tell of their `x`."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

from rayrbc.core.arrays import Array, Matrix, Vector
from rayrbc.forms.constrained.files import FileMatrix
from rayrbc.forms.constrained.part import Along, Part
from rayrbc.forms.constrained.reach import Reach
from rayrbc.forms.constrained.subtotals import FAINTEST_ROW
from rayrbc.forms.constrained.survey import Survey
from rayrbc.linalg.slabs import Slab
from rayrbc.protocol import Shard


class Orders(NamedTuple):
    """What the set-up found for one shard."""

    part_around: Callable[[Matrix], Part]
    x: Vector
    steps: Any  # the method's own


class Motion(NamedTuple):
    """Of `x`, since the last restart."""

    squared_distance: float  # in the method's metric
    relative: float  # the largest of any coordinate
    steepness: float  # the most by which a gradient changed faster than its `lipschitz` allows


class Holder(Shard):
    """`x` is counted from the program's origin. Vectors of rows hold only those it touches.

    The columns of a file take part in the set-up, so their orders come only after it.
    """

    anchor: Array  # `x` at the last restart

    def __init__(
        self, columns: slice, source: Matrix | FileMatrix, alone: bool, orders: Orders | None
    ) -> None:
        self.columns, self.alone, self._given = columns, alone, (source, orders)

    def load(self) -> None:
        source, orders = self._given
        matrix = source.read(self.columns) if isinstance(source, FileMatrix) else source
        self.slab = Slab(matrix, self.columns.start)
        del self._given
        if orders:
            self.take_orders(orders)

    def on_slab(self, job: Callable[..., Any], *arguments: Any) -> Any:
        return job(self.slab, *arguments)

    def take_orders(self, orders: Orders) -> None:
        self.reach, matrix = Reach.of(self.slab.matrix, self.columns, self.alone)
        del self.slab
        self.part = orders.part_around(matrix).load(self.device, self.threads)
        self.costs = self.part.costs
        self.x, self.anchor = (self.device.put(1.0 * orders.x) for _ in range(2))
        self.take_steps(orders.steps)

    @abstractmethod
    def take_steps(self, steps: Any) -> None:
        """Set up the method's own state, and load the code that its rounds will run."""

    @abstractmethod
    def squared_distance(self, move: Array) -> float:
        """In the method's metric."""

    def where(self) -> Reach:
        return self.reach

    def _point(self, lag_share: float) -> Array:
        """The last iterate for a share of 0. Methods that average take other shares too."""
        return self.x

    def point(self, lag_share: float) -> Vector:
        """In the user's variables."""
        return self.part.to_user(self._point(lag_share))

    def survey(self, pairs: list[tuple[float, Vector]]) -> list[Survey]:
        """Each pair is a share of the lag, and prices."""
        return [self.part.survey(self._point(share), prices) for share, prices in pairs]

    def motion(self, lag_share: float) -> Motion:
        xp, x, part = self.device.xp, self._point(lag_share), self.part
        move, steepness = x - self.anchor, 0.0
        least = max(part.primal.small, FAINTEST_ROW * float(xp.max(abs(x) / part.lengths)))
        if self.costs.smooth:
            change = self.costs.gradient(x) - self.costs.gradient(self.anchor)
            for span, smooth in self.costs.smooth:
                rise, run = (float(xp.linalg.vector_norm(v[span])) for v in (change, move))
                if run > 1e-3 * float(xp.linalg.vector_norm(x[span])):  # or rounding would count
                    steepness = max(steepness, rise / run / (smooth.lipschitz or 1e-300))
        return Motion(
            self.squared_distance(move),
            float(xp.max(abs(move) / (abs(x) + least * part.lengths))),
            steepness,
        )

    def _drift(self, bend: Vector) -> tuple[Array, Array]:
        """The move since the last restart, and a correction to it in proportion to its entries."""
        part, drift = self.part, self.part.endless(self.x - self.anchor)
        return drift, abs(drift) * part.lengths * (part.products.transposed @ self.device.put(bend))

    def bent(self, bend: Vector) -> Vector:
        """`A` times the correction."""
        return self.device.get(self.part.products.whole @ self._drift(bend)[1])

    def ray(self, bend: Vector) -> Vector:
        """The corrected drift."""
        drift, correction = self._drift(bend)
        return self.device.get(self.part.endless(drift - correction))

    def along_drift(self) -> Along:
        return self.part.along(self.x - self.anchor)

    # For the judge, which brings its own vectors.

    def survey_given(self, x: Vector, y: Vector) -> Survey:
        return self.part.survey(self.part.from_user(x), y)

    def lowest(self, direction: Vector, reach: float) -> float:
        return self.part.lowest(direction, reach)

    def along(self, direction: Vector) -> Along:
        return self.part.along(self.device.put(direction))

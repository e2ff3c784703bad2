"""What a run reports, while it goes and when it ends."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from numpy.typing import NDArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Status: TypeAlias = Literal[
    "converged",
    "max_passes",
    "max_iterations",
    "max_seconds",
    "stalled",
    "diverged",
    "infeasible",
    "unbounded",
    "interrupted",
]
Table: TypeAlias = dict[str, NDArray[Any]]  # its columns by name
Tables: TypeAlias = Mapping[str, Table]


class LazyTables(Tables):
    """Each is made when it is asked for, since naming many columns can outlast solving for them."""

    def __init__(self, makers: Mapping[str, Callable[[], Table]]) -> None:
        self._makers = makers

    def __getitem__(self, name: str) -> Table:
        return self._makers[name]()

    def __iter__(self) -> Iterator[str]:
        return iter(self._makers)

    def __len__(self) -> int:
        return len(self._makers)


@dataclass(frozen=True)
class Progress:
    """What a callback sees. A callback that returns True ends the run as `interrupted`."""

    record: dict[str, float]
    """The new row of the history."""
    solution: Callable[[], dict[str, NDArray[Any]]]
    """Fetches the current solution arrays. It works only during the callback."""
    engine: str
    """The engine that runs, in words."""


@dataclass(frozen=True)
class Watcher:
    """A callback that needs no solution, and may get its rows late. The driver then runs on."""

    callback: Callable[[Progress], bool | None]

    def __call__(self, progress: Progress) -> bool | None:
        return self.callback(progress)


@dataclass(frozen=True)
class Result:
    """The outcome of `rayrbc.solve`."""

    status: Status
    solution: dict[str, NDArray[Any]] = field(repr=False)
    """`x` in the user's variables, `y` where there are duals, and the problem's own arrays."""
    residual: float
    """The relative residual of `solution`."""
    objective: float | None
    iterations: int
    passes: float
    seconds: float
    """Time spent iterating, with the measurements that steer and stop the method."""
    setup_seconds: float
    engine: str
    """The engine that ran, in words."""
    history: dict[str, NDArray[Any]] = field(repr=False)
    """Columns `iterations`, `passes`, `work`, `seconds`, `residual`, and the method's own."""
    summary: dict[str, float | str | bool]
    """The problem's own figures, such as `losses_mw`."""
    notes: list[str]
    """Warnings and advice, a sentence or two each."""
    usage: dict[str, float] = field(default_factory=dict, repr=False)
    """The shares of the time spent computing, waiting and coordinating, and the bytes a round."""
    tables: Tables = field(default_factory=dict, repr=False)
    """A linear model's `coefficients` and `predictions`, as `pandas.DataFrame` takes them."""
    algorithm: str = ""
    """The name of the method that ran."""

    @property
    def x(self) -> NDArray[Any]:
        return self.solution["x"]

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    def plot(
        self,
        y: str = "residual",
        x: str | None = None,
        *,
        label: str | None = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw one column of the history against another, by default against `work`.

        Args:
            label: In the legend; by default the method's name. `$...$` is mathematics.
            ax: Axes to draw on, such as another result's; by default those of a new pyplot figure.
        """
        from rayrbc.core.curves import plot_history

        return plot_history(self.history, y, x, self.algorithm if label is None else label, ax)

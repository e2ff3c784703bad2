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
    """What a `callback` gets for each row of the history.

    Attributes:
        record: The new row, by column name.
        solution: A function that fetches the current solution's arrays, by name. It works only
            during the callback.
        engine: A description of the engine that is running.
    """

    record: dict[str, float]
    solution: Callable[[], dict[str, NDArray[Any]]]
    engine: str


@dataclass(frozen=True)
class Watcher:
    """A callback that needs no solution, and may get its rows late. The driver then runs on."""

    callback: Callable[[Progress], bool | None]

    def __call__(self, progress: Progress) -> bool | None:
        return self.callback(progress)


@dataclass(frozen=True)
class Result:
    """The outcome of [`solve`][rayrbc.solve].

    Attributes:
        status: How the run ended, such as `"converged"`. docs/statuses.md says what each status
            guarantees.
        converged: Whether the status is `"converged"`.
        x: The answer. After `diverged` or `stalled` it is the best iterate, and else the last.
        solution: All arrays of the answer, by name: `x`, the dual variables `y` if there are any,
            and those that the problem adds.
        residual: The relative residual of the answer.
        objective: The objective at the answer, or None if the problem has none.
        iterations: The number of rounds.
        passes: The number of block updates, divided by the number of blocks.
        seconds: The time spent iterating, including the tests for convergence.
        setup_seconds: The time spent before the first round.
        engine: A description of the engine that ran.
        history: The run's progress as one array for each column, which `pandas.DataFrame` accepts.
            The columns are `iterations`, `passes`, `work`, `seconds`, `residual`, and those that
            the method and your `metrics` add.

            One unit of `work` is an evaluation of the whole operator, or a product with `A` and
            one with `Aᵀ`. Every block counts as an equal share of that unit, whatever its size. But
            a working set counts as its share of the matrix's entries, and an operator without a
            `block` method counts as one unit at each call. Forming a Hessian counts as one reading
            of its columns. The interior-point steps of `pdhg_ipm` count as an estimate of their
            cost, factorisations included. If you resume a checkpoint from a release without
            `work`, the earlier rows have NaN, and the count starts at the number of passes.
        summary: Further measurements of the answer, by name and in your data's units. They come
            from the problem, the final check and your `metrics`.
        notes: Warnings and advice, in a sentence or two each.
        usage: Where the time went, as the fractions `share_computing`, `share_waiting` and
            `share_coordinating`, and the traffic as `bytes_per_round`.
        tables: A linear model's `coefficients` and `predictions`. Pass either one to
            `pandas.DataFrame`.
        algorithm: The name of the method that ran.
    """

    status: Status
    solution: dict[str, NDArray[Any]] = field(repr=False)
    residual: float
    objective: float | None
    iterations: int
    passes: float
    seconds: float
    setup_seconds: float
    engine: str
    history: dict[str, NDArray[Any]] = field(repr=False)
    summary: dict[str, float | str | bool]
    notes: list[str]
    usage: dict[str, float] = field(default_factory=dict, repr=False)
    tables: Tables = field(default_factory=dict, repr=False)
    algorithm: str = ""

    @property
    def x(self) -> NDArray[Any]:
        """The answer."""
        return self.solution["x"]

    @property
    def converged(self) -> bool:
        """Whether the answer has passed the final check at the tolerance."""
        return self.status == "converged"

    def plot(
        self,
        y: str = "residual",
        x: str | None = None,
        *,
        label: str | None = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw one column of the history against another.

        Args:
            y: The column for the vertical axis.
            x: The column for the horizontal axis, by default `work`.
            label: The curve's name in the legend, by default the method's. `$...$` is mathematics.
            ax: Matplotlib axes to add the curve to. By default a new figure is made.

        Returns:
            The Matplotlib figure.
        """
        from rayrbc.core.curves import plot_history

        return plot_history(self.history, y, x, self.algorithm if label is None else label, ax)

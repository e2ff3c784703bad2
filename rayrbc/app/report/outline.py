"""What a report is asked to show."""

import json
from dataclasses import asdict, dataclass, field

from rayrbc.core.errors import InputError, check_choice, check_positive


@dataclass(frozen=True)
class Plot:
    """A column of the history against another, and against seconds."""

    y: str = "residual"
    x: str = "passes"
    reference: float | str | None = None  # plot the distance from this, or from the `best` seen
    scale: str = "log"
    label: str | None = None

    def __post_init__(self) -> None:
        check_choice("scale", self.scale, ("log", "linear"))
        if self.reference not in (None, "best") and not isinstance(self.reference, int | float):
            raise InputError(f"A plot's reference is `best` or a number, not {self.reference!r}.")

    @property
    def title(self) -> str:
        name = "relative residual" if self.y == "residual" else str(self.y).replace("_", " ")
        if self.reference == "best":
            name = f"{name} − best seen"
        elif self.reference is not None:
            name = f"distance of {name} from {self.reference:.8g}"
        return self.label or name


@dataclass(frozen=True)
class Outline:
    """One section of a report. An experiment's is kept in MLflow, with its parent run."""

    title: str
    plots: list[Plot]
    tol: float | None = None
    pictures: list[str] = field(default_factory=list)
    curves: list[str] = field(default_factory=list)  # labels, in the order of the legend

    def __post_init__(self) -> None:
        if self.tol is not None:
            check_positive("The report's tol", self.tol)

    def to_json(self) -> str:
        return json.dumps(asdict(self), ensure_ascii=False)

    @classmethod
    def from_json(cls, text: str) -> "Outline":
        fields = json.loads(text)
        return cls(**fields | {"plots": [Plot(**plot) for plot in fields["plots"]]})

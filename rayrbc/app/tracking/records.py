"""What passes between the command and the process that holds MLflow."""

from dataclasses import dataclass, field
from pathlib import Path

FORMAT = 1  # of the tags, parameters and metrics below; logged as `rayrbc.format`

KEY = "rayrbc.key"  # finds a run again, in whichever store
OUTLINE = "rayrbc.layout"  # on the parent of an experiment: what its report shows
LAUNCHED = "rayrbc.launched"  # when a command last ran or took up the run
PARENT = "mlflow.parentRunId"


@dataclass(frozen=True)
class DataSet:
    """What a run's problem is made from."""

    name: str
    digest: str
    path: str | None = None  # unless code generates it


@dataclass(frozen=True)
class Entry:
    """What MLflow should know about a run. Sending it again does no harm."""

    experiment: str
    key: str
    name: str
    started: float
    params: dict[str, str] = field(default_factory=dict)
    tags: dict[str, str] = field(default_factory=dict)
    parent: "Entry | None" = None
    data: list[DataSet] = field(default_factory=list)


@dataclass(frozen=True)
class Ending:
    """How a run ended."""

    state: str  # MLflow's: FINISHED, FAILED or KILLED
    time: float
    tags: dict[str, str] = field(default_factory=dict)
    figures: dict[str, float] = field(default_factory=dict)  # metrics that have no history
    files: list[Path] = field(default_factory=list)


@dataclass(frozen=True)
class StoredRun:
    """A run as MLflow has it."""

    id: str
    params: dict[str, str]
    tags: dict[str, str]
    columns: list[str]


def legal_name(name: str) -> str:
    """Under which MLflow keeps a metric, a parameter or a tag."""
    return "".join(letter if letter.isalnum() or letter in "._- " else "_" for letter in name)

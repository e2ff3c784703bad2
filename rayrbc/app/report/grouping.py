"""Panels and labels for runs that have none, from the settings in which they differ."""

from collections.abc import Callable, Sequence
from pathlib import PurePath
from typing import TypeAlias

Settings: TypeAlias = dict[str, str]
Place: TypeAlias = tuple[str, str, str]  # a panel, a curve, and a setting in its grid

REPEATS = ("seed", "problem.seed")  # runs that differ only in these are one curve
LEADING = ("problem", "algorithm", "sampling", "engine")


def placed(runs: Sequence[Settings]) -> list[tuple[str, str]]:
    """For each run its panel, which is its problem, and its curve, which is all the rest."""
    problems = [_part(run, of_problem=True) for run in runs]
    panels = _labels(problems, "problem")
    others = [_part(run, of_problem=False) for run in runs]
    curves = [""] * len(runs)
    for panel in set(panels):
        numbers = [number for number, title in enumerate(panels) if title == panel]
        for number, label in zip(
            numbers, _labels([others[n] for n in numbers], "algorithm"), strict=True
        ):
            curves[number] = label
    return list(zip(panels, curves, strict=True))


def placed_in_grids(runs: Sequence[Settings], is_tuned: Callable[[str], bool]) -> list[Place]:
    """Runs that differ only in tuned keys share a curve, in which each has its setting."""
    places = placed([{key: run[key] for key in run if not is_tuned(key)} for run in runs])
    grids: dict[tuple[str, str], list[Settings]] = {place: [] for place in places}
    for place, run in zip(places, runs, strict=True):
        grids[place].append(run)
    fixed = {place: shared(grid) for place, grid in grids.items()}

    def setting(run: Settings, fixed: Settings) -> str:
        keys = sorted(key for key in run.keys() - fixed if is_tuned(key))
        return " ".join(f"{key.removeprefix('algorithm.')}={run[key]}" for key in keys)

    return [(*place, setting(run, fixed[place])) for place, run in zip(places, runs, strict=True)]


def shared(runs: Sequence[Settings]) -> Settings:
    """The settings that are the same in all runs."""
    return dict(sorted(set.intersection(*(set(run.items()) for run in runs))))


def _part(run: Settings, of_problem: bool) -> Settings:
    def is_problem(key: str) -> bool:  # the blocks belong to how it is solved
        return key.partition(".")[0] == "problem" and key != "problem.blocks"

    return {
        k: value for k, value in run.items() if is_problem(k) == of_problem and k not in REPEATS
    }


def _labels(runs: list[Settings], head: str) -> list[str]:
    """The name under `head`, the input files, and each setting that tells a run from others."""

    def tells_apart(key: str, run: Settings) -> bool:
        # An option's own key counts only among the runs that chose that option.
        group = key.partition(".")[0]
        group = head if key == "sampling" else group  # which an algorithm brings with it
        peers = [other for other in runs if key == group or other.get(group) == run.get(group)]
        return PurePath(run[key]).is_absolute() or any(
            other.get(key) != run[key] for other in peers
        )

    def shown(key: str, value: str) -> str:
        files = {other.get(key, "") for other in runs}
        name_suffices = len({PurePath(file).name for file in files}) == len(files)
        value = PurePath(value).name if PurePath(value).is_absolute() and name_suffices else value
        return f"{key.removeprefix(f'{head}.')}={value}"

    labels = {}
    for run in runs:
        if str(run) not in labels:
            keys = sorted(run.keys() - {head}, key=lambda key: (key not in LEADING, key))
            parts = [shown(key, run[key]) for key in keys if tells_apart(key, run)]
            labels[str(run)] = ", ".join([run.get(head, "?"), *parts])
    return [labels[str(run)] for run in runs]

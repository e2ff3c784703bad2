"""The problem `grid`: from a case to a market."""

from pathlib import Path

import numpy as np

from rayrbc.core.errors import InputError, check_count, check_positive
from rayrbc.core.result import Result
from rayrbc.forms.market.form import Market
from rayrbc.problems.feeders.branch_flow import Units, operator
from rayrbc.problems.feeders.devices import participant
from rayrbc.problems.feeders.dlmp15 import dlmp15
from rayrbc.problems.feeders.from_matpower import matpower_feeder
from rayrbc.problems.feeders.from_yaml import yaml_scenario
from rayrbc.problems.feeders.network import Feeder
from rayrbc.problems.feeders.public_view import GridView
from rayrbc.problems.feeders.scenario import Scenario
from rayrbc.problems.feeders.tables import write_tables
from rayrbc.readers.files import PathLike


class Grid(Market):
    def __init__(self, scenario: Scenario, units: Units, noise: np.ndarray) -> None:
        others = [participant(aggregator, scenario, units) for aggregator in scenario.aggregators]
        super().__init__([operator(scenario, units), *others], GridView(scenario, units, noise))
        self._scenario, self._noise = scenario, noise

    def inputs(self) -> dict[str, object]:
        return {"case": self._scenario, "noise": self._noise}

    def write_outputs(self, result: Result, folder: Path) -> None:
        from rayrbc.problems.feeders.drawing import draw_feeder  # loads matplotlib

        write_tables(self._scenario, result, folder)
        draw_feeder(self._scenario, result).savefig(folder / "feeder.png")


def grid(
    case: PathLike = "dlmp15", noise: float = 0.0, seed: int = 0, blocks: int | None = None
) -> Grid:
    """Optimal power flow on a radial feeder, as a cone relaxation, with prices.

    Args:
        case: `dlmp15`, a MATPOWER file (.m or .mat), or a YAML file with periods and aggregators
            on a feeder.
        noise: Each balance equation is off by up to this many MW or MVAr, drawn once, uniformly.
        seed: Seeds the noise.
        blocks: One more than the number of aggregators. By default the case decides.
    """
    check_positive("noise", noise, or_zero=True)
    check_count("problem.seed", seed, least=0)
    if not isinstance(case, str) and not hasattr(case, "__fspath__"):
        raise InputError(f"case must be dlmp15 or the path of a file, not {case!r}.")
    from_yaml = Path(case).suffix.lower() in (".yaml", ".yml")
    if case == "dlmp15":
        scenario = dlmp15()
    elif not (Path(case).suffix or Path(case).exists()):
        raise InputError(f"Unknown case {str(case)!r}. Give dlmp15, or a MATPOWER or YAML file.")
    elif from_yaml:
        scenario = yaml_scenario(case)
    else:
        scenario = Scenario(matpower_feeder(case), [])
    units, given = _units(scenario), len(scenario.aggregators) + 1
    if from_yaml and blocks not in (None, given):
        raise InputError(f"{case} names its aggregators, so it has {given} blocks, not {blocks}.")
    shape = (2, len(scenario.feeder), scenario.periods)
    errors = np.random.default_rng(seed).uniform(-noise, noise, shape)
    return Grid(scenario if blocks is None else scenario.regrouped(blocks), units, errors)


def _units(scenario: Scenario) -> Units:
    feeder, supplies = scenario.feeder, scenario.feeder.supplies
    load = float(np.hypot(feeder.load, feeder.reactive_load).sum(axis=0).max())
    power = max(load, _capacity(feeder) / 10) if load else _capacity(feeder)
    prices = abs(supplies.price) + supplies.quadratic * power
    for row, (slopes, intercepts) in ((row, pieces.T) for row, pieces in supplies.pieces.items()):
        prices[row] += abs(slopes[(slopes * power + intercepts).argmax()]) or abs(slopes).mean()
    price = float(np.mean(prices[: len(feeder.roots)]) or np.mean(prices))
    return Units(power, price or scenario.loss_price or 1.0)


def _capacity(feeder: Feeder) -> float:
    """Roughly the MW that the feeder is built for, which is all that hints at flexible loads."""
    branches = feeder.branches
    rated = branches.rating[np.isin(feeder.parents[branches.buses], feeder.roots)].sum()
    if 0 < rated < np.inf:
        return min(feeder.base, float(rated))
    shares = feeder.downstream(np.ones(len(feeder))) / len(feeder)
    impedance = feeder.leaders.impedance
    drop = float(np.hypot(impedance.real, impedance.imag) @ shares**2)  # for an even load
    return feeder.base * 0.05 / max(drop, 0.05)

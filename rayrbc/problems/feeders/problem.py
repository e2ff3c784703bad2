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
    """Optimal power flow on a radial distribution feeder, with the prices at each bus.

    The model is the second-order cone relaxation of the branch-flow equations, over one or more
    periods. Powers are in MW and MVAr, and costs are per hour. A limit beyond 10,000 times the
    feeder's load, such as ±1e9, would spoil the accuracy. So it is imposed only if a subproblem's
    solution would otherwise break it.

    **YAML cases**

    A YAML case adds periods, prices and aggregators to a feeder. A key that is marked † takes
    either one number or a list with one number for each period. Unknown and repeated keys are
    refused. The number of periods times the number of buses and devices may be at most 1,000,000.
    Each bus or device needs about 20 kB of memory for each period.

    - `feeder` (required) is the path of a MATPOWER file, relative to the YAML file. Or it is
      `dlmp15`, for the built-in network without its loads. That has prices for two periods, so any
      other number of `periods` needs `substation`.
    - `periods` is the number of periods, and `hours` is the length of each. Both default to 1.
    - `load_profile` † multiplies the feeder's own loads, which stay inflexible. The aggregators'
      devices are added to those loads. The default is 1.
    - `substation` replaces the substations' costs. Its keys are `price` † (required) and
      `quadratic` † (default 0), and supplying `p` costs `price·p + quadratic·p²`. The feeder's
      other generators keep their costs.
    - `loss_price` is a further cost for each MWh of losses. The default is 0.
    - `voltage_limits` is `[lower, upper]` in per unit. It replaces the limits of all buses except
      substations.
    - `ratings` replaces the ratings of some lines, in MVA. A line is named by its two buses, as in
      `{2-19: 0.6}`. Each of several parallel branches gets that rating.
    - `aggregators` maps each aggregator's name to its list of `loads`, its list of `generators`, or
      both. A bus belongs to at most one aggregator.

    Each of the `loads` has these keys:

    - `bus` (required) is a bus's number, or a list of numbers for one such load at each bus.
    - `lower` † (default 0) and `upper` † (required) bound its power. Negative power feeds in.
    - `energy` is the least MWh that it must take over all periods. By default there is no such
      limit.
    - `reactive_ratio` is the MVAr that it takes for each MW. The default is 0.
    - `price` †, `discomfort` † and `preferred` † give its cost, which is
      `price·p + discomfort·(p - preferred)²`. They default to 0.

    Each of the `generators` has these keys:

    - `bus` (required) is the same as for a load.
    - `available` † (required) is its largest output. The least is 0.
    - `reactive_ratios` is the least and the most MVAr for each MW. The default is `[0, 0]`.
    - `price` † and `quadratic` † give its cost, which is `price·p + quadratic·p²`. They default
      to 0.

    **MATPOWER files**

    A `.m` file must be in format 2. It is parsed, and never executed. Its assignments are evaluated
    in order, so any conversions from ohms, kW or kVA at its end apply. A `.mat` file holds the case
    as separate variables or as a struct, as MATPOWER's `savecase` and pandapower's `to_mpc` write
    it. `cases.mat:north` chooses one of several structs. Whatever is not understood is refused, and
    the error names its line, or its field and row.

    - *Statements* may be the `function` line, comments, `define_constants`, the calls `idx_bus`,
      `idx_brch`, `idx_gen` and `idx_cost`, and assignments to variables, to fields of `mpc` or to
      their `(rows, columns)`. `...` continues a line. Loops, conditions, other calls, transposes,
      and deleting or adding rows are refused.
    - *Arithmetic* may use `+ - * / ^ .* ./ .^`, `sqrt`, `abs`, `exp`, `log`, `sin`, `cos`, `tan`,
      `asin`, `acos`, `atan`, `pi` and `Inf`. Matrix products, complex numbers and decimal commas
      are refused.
    - *Fields* may be `version`, `baseMVA`, `bus`, `gen`, `branch`, `gencost`, and pandapower's
      `branch_g` for iron losses. Empty fields, `areas`, `bus_name`, `gentype` and `genfuel` are
      ignored. In a `.mat` file, so are a solver's results and any cell arrays. Other fields, such
      as `dcline`, are refused.
    - *Buses* may have loads, shunts, voltage limits and any numbering, and may form several
      separate trees. Isolated or unconnected buses and voltage-dependent loads are refused.
    - *Branches* may have an impedance, line charging, taps and phase shifts at either end, angle
      limits, and a `RATE_A`, which holds at both ends. They may be parallel or open. Loops and
      negative resistances are refused. Angle limits include the phase shift, count modulo 360°, and
      are only checked after the solve.
    - *Generators* may be at any bus, in any number, with limits on active and reactive power.
      Dispatchable loads keep their power factor. Capability curves are refused.
    - *Costs* must be convex, and either polynomials up to the second degree or piecewise linear.
      Costs of reactive power are refused. Without `gencost`, all power costs 1 per MWh, which
      minimises the losses.

    Each reference bus needs a generator in service. Its substation is the first of them with a
    positive `PMAX`, or the first of all if none has one. The operator dispatches all generators. As
    in any optimal power flow, voltages may lie anywhere within their limits, so `VM`, `PG`, `QG`
    and `VG` are normally not used.

    **Cases from pandapower**

    A case that pandapower saved for a power flow has placeholders instead of limits. They are read
    as follows, and a note lists those that were found.

    - Voltage limits of 0 to 2 at a reference bus mean the set point `VG`.
    - In such a case, a `RATE_A` of 100 on every branch means no limit.
    - pandapower writes an open switch as a dead end without a load or a shunt, with the voltage
      limits 0.9 to 1.1. Those mean no limit if the reference bus and all other buses have 0 to 2.
    - A `RATE_A` of NaN means no limit. It appears when only some lines have a
      `max_loading_percent`.
    - Reactive limits of 0 to 0 for a substation mean no limit, if its bus has the voltage limits 0
      to 2 or if no other generator of its tree has reactive power. If you really want it to supply
      no reactive power, give it limits such as ±1e-9.
    - Without `gencost`, a `PMAX` of 1e9 or more means the set point `PG`, except for a substation.
      If that generator also has reactive limits of ±1e9, it holds the voltage `VG` at a bus of type
      2, and the set point `QG` at any other bus.

    **The arrays in `result.solution`**

    Most have a row for each bus, in the case's order, and a column for each period.

    - `active_price` and `reactive_price` are per MWh and per MVArh.
    - `voltage` is in per unit. `active_load` and `reactive_load` are the net loads.
    - `active_flow`, `reactive_flow`, `loss`, `loading` and `relaxation_gap` describe the line that
      feeds the bus. A flow is measured where it enters the line, on the substation's side.
      `loading` is a fraction of the rating. `relaxation_gap` is the MVA that the model loses beyond
      the physical losses, and is 0 if the relaxation is tight. Parallel branches count as one line,
      whose `loading` is the highest among them.
    - `active_supply` and `reactive_supply` have a row for each substation, and then for each of the
      MATPOWER file's other generators.
    - `x` and `y` serve for warm starts. `dual_ray` is the certificate of an infeasible case.

    **The figures in `result.summary`**

    - `losses_mw` is the mean over the periods, and `lowest_voltage` is in per unit.
    - `congested_lines` names the lines that reach their rating in some period.
    - `relaxation_tight` says whether the flows are those of a real network.
    - `largest_imbalance` is in MW or MVAr, and `imbalance_at` says where and when it occurs.
    - `duality_gap` is a cost. It estimates how far the dispatch may be from the cheapest.

    Args:
        case: `dlmp15` for the built-in case of 15 buses, or the path of a MATPOWER file (.m or
            .mat) or of a YAML case.
        noise: The largest random error, in MW or MVAr, to add to each bus's balance of power. The
            errors are uniform, and are drawn once.
        seed: The seed of that noise.
        blocks: The number of aggregators plus one, for the operator. By default the case decides,
            and a YAML case allows no other number. A MATPOWER file has only the operator. If you
            ask for more blocks, its loads are divided among `blocks - 1` aggregators, and stay
            inflexible.

    Returns:
        A problem for `rayrbc.solve`. Its default method is `ppdlmp`, and its default tolerance is
        1e-6.

    Examples:
        >>> import rayrbc
        >>> result = rayrbc.solve(rayrbc.problems.grid("dlmp15"), tol=1e-3)
        >>> result.status, result.solution["active_price"].shape
        ('converged', (15, 2))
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

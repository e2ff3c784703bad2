"""Grids against the paper's optimum, an AC power flow and a central solve."""

import csv
import json
import pickle
import re

import numpy as np
import pytest
import scipy.sparse

from benchmarks.grids import central
from rayrbc import Engine, InputError, solve
from rayrbc.core.arrays import Device
from rayrbc.methods import PPDLMP
from rayrbc.pieces.conic import cone_solver
from rayrbc.problems import grid
from rayrbc.problems.feeders.from_matpower import matpower_feeder
from rayrbc.problems.feeders.layout import single_line_layout
from rayrbc.protocol import Setup
from rayrbc.samplings.stream import Sampler
from tests.grids.cases import flexible_village, village
from tests.support import data_file, drawn_rounds, iterates


@pytest.fixture(scope="module")
def dlmp15():
    return solve(grid(), max_iterations=2000)


def test_dlmp15_matches_the_reference(dlmp15):
    reference = json.loads(data_file("dlmp15-reference.json").read_text())
    assert dlmp15.objective == pytest.approx(reference["objective"], abs=1e-5)
    prices = reference["active_price_by_bus_and_period"]
    np.testing.assert_allclose(dlmp15.solution["active_price"], prices, atol=1e-3)


def test_dlmp15_shows_the_papers_findings(dlmp15):
    prices = dlmp15.solution["active_price"]
    assert dlmp15.converged
    assert dlmp15.summary["congested_lines"] == "3-8, 0-12"
    assert abs(prices[7:12]).max() < 0.01
    assert prices[12:, 1].min() > 3 * prices[:12, 1].max()
    assert prices[7, 0] < -1e-3


def test_ray_equals_local(dlmp15):
    result = solve(grid(), max_iterations=2000, engine=Engine("ray", workers=2))
    assert result.iterations == dlmp15.iterations
    np.testing.assert_allclose(result.solution["y"], dlmp15.solution["y"], atol=1e-10)


def test_a_warm_start_is_soon_done(dlmp15):
    assert solve(grid(), start=dlmp15, tol=1e-5).iterations <= 12


def test_ppdlmp_is_algorithm_2_under_pair_sampling():
    problem, step, count = grid(), 0.3, 15
    members, public = problem.participants, problem.public
    identity = scipy.sparse.eye_array(len(public.rhs), format="csc")
    matrices = [(identity[:, member.rows] @ member.coupling).toarray() for member in members]
    shared = np.isin(np.arange(len(public.rhs)), np.concatenate([m.rows for m in members[1:]]))
    marginals, weights = [1, 1 / 3, 1 / 3, 1 / 3], [1 + shared, *[4.0 * shared] * 3]

    def prox(i, x, y):
        """`argmin cost + y·A_i·u + ‖u - x‖²_Q/2`, with the metric `Q = σ·A_iᵀ·weights·A_i`."""
        own, limits = members[i], members[i].feasible
        metric = step * matrices[i].T @ (weights[i][:, None] * matrices[i])
        hessian = scipy.sparse.csc_array(np.triu(metric + np.diag(own.curvature)))
        settings = cone_solver(0 * x, x, limits.matrix, limits.bounds, limits.cones, False)
        linear = own.linear + matrices[i].T @ y - metric @ x
        program = (limits.matrix, limits.bounds, limits.cones, settings.get_settings())
        return np.array(type(settings)(hessian, linear, *program).solve().x)

    found = iterates(problem, PPDLMP(dual_step=step * public.price_unit), count)
    ends = np.cumsum([len(member.units) for member in members])[:-1]
    found = [
        [part / member.units for part, member in zip(np.split(x, ends), members, strict=True)]
        for x in found
    ]
    x, y = list(found[0]), public.usual_prices
    residual = sum(map(np.dot, matrices, x)) - public.rhs
    for k, blocks in enumerate(drawn_rounds(problem.default_sampling(), 4, count)):
        assert len(blocks) == 2
        assert blocks[0] == 0
        before, x = x, [prox(i, x[i], y) if i in blocks else x[i] for i in range(4)]
        moves = [matrices[i] @ (x[i] - before[i]) for i in range(4)]
        residual = residual + sum(moves)
        y = y + step * sum(map(np.divide, moves, marginals)) + step * residual
        for matrix, plain, own in zip(matrices, x, found[k + 1], strict=True):
            np.testing.assert_allclose(matrix @ own, matrix @ plain, atol=1e-4)


@pytest.mark.parametrize(("name", "losses"), [("15da", 61.79), ("18", 260.19), ("33bw", 202.68)])
def test_public_losses(name, losses):
    result = solve(grid(data_file(f"matpower/case{name}.m")))
    assert result.converged
    assert 1000 * result.summary["losses_mw"] == pytest.approx(losses, rel=1e-4)


@pytest.mark.parametrize(("name", "bus"), [("85", 54), ("70da", 67)])
def test_public_cases_below_their_voltage_limit(name, bus):
    result = solve(grid(data_file(f"matpower/case{name}.m")))
    assert result.status == "infeasible"
    assert f"lower voltage limit at bus {bus}" in result.notes[0]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"0.004	5": "0.004	0.8"}, "rating of line 10-12"),
        ({"100	1	10	-10": "100	1	1	-10"}, "upper active supply limit at bus 7"),
        ({"1.1	0.9;\n];": "1.1	1.01;\n];"}, "lower voltage limit at bus 20"),
        ({"0.004	5": "0.004	0.001"}, "rating of line 10-12"),
    ],
)
def test_infeasible_cases_name_the_limit(tmp_path, changes, cause):
    result = solve(grid(village(tmp_path, changes)))
    assert result.status == "infeasible"
    assert cause in result.notes[0]


def test_an_aggregator_at_fault_gives_only_its_name(tmp_path):
    result = solve(grid(flexible_village(tmp_path, {"energy: 0.2": "energy: 0.5"})))
    assert result.status == "infeasible"
    assert re.search("rating of line 12-20.*limits of garage", result.notes[0])
    assert "farm" not in result.notes[0]


def test_noise_shifts_the_balances(tmp_path):
    plain, noisy = (solve(grid(village(tmp_path), noise=size, seed=3)) for size in (0, 0.01))
    shifts = np.random.default_rng(3).uniform(-0.01, 0.01, (2, 5, 1))
    assert noisy.converged
    change = -(shifts * plain.solution["y"]).sum()
    assert noisy.objective - plain.objective == pytest.approx(change, rel=0.02)


@pytest.mark.parametrize("sampling", [None, "full", "uniform", "independent"])
def test_a_yaml_case_matches_a_central_solve(tmp_path, sampling):
    problem = grid(flexible_village(tmp_path))
    result, (cost, prices) = solve(problem, sampling=sampling), central(problem)
    assert result.converged
    assert result.objective == pytest.approx(cost, rel=1e-6)
    np.testing.assert_allclose(result.solution["y"], prices, atol=5e-3)


def read_table(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def test_outputs_show_each_devices_best_answer_to_its_price(tmp_path):
    problem = grid(flexible_village(tmp_path))
    result = solve(problem, tol=1e-8)
    problem.write_outputs(result, tmp_path)
    buses, lines, dispatch = (
        read_table(tmp_path / f"{n}.csv") for n in ("buses", "lines", "dispatch")
    )

    def column(rows, name, **where):
        return np.array([float(row[name]) for row in rows if where.items() <= row.items()])

    heater = column(dispatch, "mw", device="load", bus="10")
    np.testing.assert_allclose(
        heater, 0.5 - column(buses, "active_price", bus="10") / 200, atol=1e-5
    )
    assert column(dispatch, "mw", owner="garage").sum() * 0.5 == pytest.approx(0.2)
    np.testing.assert_allclose(column(dispatch, "mw", device="generator"), [0.4, 0], atol=1e-6)
    assert 0 < column(dispatch, "mvar", device="generator")[0] < 0.1  # inside its range, so free
    assert column(buses, "reactive_price", bus="3")[0] == pytest.approx(0, abs=1e-5)
    assert column(lines, "congested", from_bus="12", to_bus="20").tolist() == [0, 1]
    supply, heaters = (
        column(dispatch, "mw", device="substation"),
        column(dispatch, "mw", owner="farm", device="load"),
    )
    hourly = supply @ [50, 20] + supply @ supply + 100 * ((heaters - 0.5) ** 2).sum() + 5 * 0.4
    assert result.objective == pytest.approx(0.5 * hourly, rel=1e-6)
    assert (tmp_path / "feeder.png").read_bytes().startswith(b"\x89PNG")


def test_a_name_that_looks_like_a_formula_stays_text(tmp_path):
    problem = grid(flexible_village(tmp_path, {"garage:": "=1+1:"}))
    problem.write_outputs(solve(problem, max_iterations=1), tmp_path)
    assert {row["owner"] for row in read_table(tmp_path / "dispatch.csv")} == {
        "operator",
        "'=1+1",
        "farm",
    }


def test_no_two_buses_share_a_place_in_the_drawing():
    feeder = matpower_feeder(data_file("matpower/case533mt_lo.m"))
    assert len(set(zip(*single_line_layout(feeder), strict=True))) == 533


def test_costs_and_limits_reach_only_their_owner(tmp_path):
    """What is sent to the others is the same, byte for byte, whatever the farm's data."""

    def sent(changes):
        problem = grid(flexible_village(tmp_path, changes))
        sampler = Sampler(problem.default_sampling(), 3, 0)
        setup = Setup(sampler, problem.shares(3), "sync", 0, Device(), 0.0, {})
        coordinator, shards = PPDLMP().split(problem, setup)
        return [pickle.dumps(part) for part in (coordinator, *shards)]

    other = {"upper: 1,": "upper: 7,", "discomfort: 100": "discomfort: 3", "[0.4, 0]": "[2, 1]"}
    assert [a == b for a, b in zip(sent({}), sent(other), strict=True)] == [True] * 3 + [False]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"periods:": "period:"}, "line 2: unknown key 'period' in the case. Did you mean"),
        ({"hours: 0.5": "hours: 0,5"}, "line 3: hours must be a number"),
        ({"hours: 0.5": "hours: 0.5\nhours: 1"}, "line 4: hours is given twice"),
        ({"[1, 0.6]": "[1, 0,6]"}, "line 4: load_profile has 3 values"),
        ({"[50, 20]": "[1,050]"}, "line 5: price must be a number"),
        ({"periods: 2": "periods: 1e11"}, "above the limit"),
        ({"20-12": "20-3"}, "line 6: 20-3 is no closed line"),
        ({"bus: 20": "bus: 21"}, "line 10: the feeder has no bus 21"),
        ({"bus: 20": "bus: 10"}, "bus 10 belongs to garage"),
        ({"upper: 0.6": "upper: 0,6"}, "Decimals take a point"),
        ({"upper: 0.6, ": ""}, "line 10: loads needs the key upper"),
        ({"energy: 0.2": "energy: 0.7"}, "line 10: this load needs 0.7 MWh"),
        ({"lower: 0.1": "lower: [0, 2]"}, "line 13: lower exceeds upper in period 1"),
        ({"discomfort: 100": "discomfort: -1"}, "line 13: discomfort must be at least 0"),
        ({"price: 5}": "price: 5"}, "not valid YAML"),
        ({"village.m": "town.m"}, "town.m does not exist"),
    ],
)
def test_bad_yaml_is_refused_with_its_line(tmp_path, changes, message):
    with pytest.raises(InputError, match=re.escape(message)):
        grid(flexible_village(tmp_path, changes))


@pytest.mark.parametrize(
    ("options", "message"),
    [({"blocks": 1}, "at least 2"), ({"blocks": 15}, "too many"), ({"case": "dlmp14"}, "dlmp15")],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(InputError, match=message):
        grid(**options)


@pytest.mark.parametrize(("periods", "loads"), [(10**5, 1), (1000, 200)])
def test_a_case_has_a_limit_on_its_periods_and_devices(tmp_path, periods, loads):
    devices = ", ".join(["&load {bus: [1, 2, 3, 4, 5, 6], upper: 1}", *["*load"] * loads])
    text = f"feeder: dlmp15\nperiods: {periods}\nsubstation: {{price: 1}}\n"
    text += f"aggregators: {{a: {{loads: [{devices}]}}}}"
    (tmp_path / "case.yaml").write_text(text)
    with pytest.raises(InputError, match="above the limit"):
        grid(tmp_path / "case.yaml")

"""Transformers, parallel branches, generators and limits, against an AC power flow."""

import numpy as np
import pytest

from benchmarks.grids import central
from rayrbc import solve
from rayrbc.checks import check_solution
from rayrbc.problems import grid
from rayrbc.readers.matpower import read_matpower
from tests.grids.cases import appended, flexible_village, village
from tests.grids.power_flow import flow_at_dispatch, injections, power_flow
from tests.support import data_file

# Branch 1 starts at the substation's side, and branch 2 at the far side.
TAPS = "mpc.branch(1:2, 9:10) = [0.97 150; 1.03 -30]; mpc.branch_g = [2e-3 1e-3 0 0 0];"
TWIN = "mpc.branch(5, 1:11) = [{} 0.1 0.2 0.003 {} 0 0 {} 1];"
GENERATOR = "mpc.gen(2, 4:10) = [0.1 -0.1 1 100 1 1 0];"
FEEDERS = {
    "plain": "",
    "taps": TAPS,
    "parallel lines": TWIN.format("10 12", 0, "0 0"),
    "parallel transformers": TAPS + TWIN.format("10 12", 0, "0.98 29.5"),
}


def changed(folder, statements):
    return village(folder, appended(statements))


@pytest.mark.parametrize(("name", "blocks"), [*((name, None) for name in FEEDERS), ("taps", 3)])
def test_flows_and_prices_match_an_ac_power_flow(tmp_path, name, blocks):
    path = changed(tmp_path, FEEDERS[name])
    case, result = read_matpower(path), solve(grid(path, blocks=blocks), tol=1e-8)
    arrays, flow = result.solution, flow_at_dispatch(path, result)

    def cost(more_load):
        bought = power_flow(case, injections(case, arrays) - more_load, np.full(5, 1.02)).bought
        return np.polyval([4, 30, 5], bought.item().real)

    assert result.converged
    assert result.summary["relaxation_tight"]
    assert result.objective == pytest.approx(cost(0), rel=1e-7)
    assert arrays["reactive_supply"].item() == pytest.approx(flow.bought.item().imag, abs=1e-6)
    assert arrays["reactive_flow"][0, 0] == pytest.approx(flow.at_from[0].imag, abs=1e-6)
    assert arrays["loss"].sum() == pytest.approx((flow.at_from + flow.at_to).real.sum(), abs=1e-6)
    np.testing.assert_allclose(arrays["voltage"][:, 0], abs(flow.voltage), atol=1e-7)
    for prices, nudge in zip(arrays["y"], (1e-5, 1e-5j), strict=True):
        slopes = [(cost(more) - cost(-more)) / 2e-5 for more in nudge * np.eye(5)]
        np.testing.assert_allclose(prices[:, 0], slopes, atol=1e-3)


@pytest.mark.parametrize(
    "name",
    [
        *(f"matpower/case{name}.m" for name in ("4_dist", "15nbr", "533mt_lo")),
        *(f"pandapower/{name}.mat" for name in ("cigre_mv_der", "oberrhein")),
    ],
)
def test_public_cases_match_an_ac_power_flow_and_a_central_solve(name):
    result = solve(problem := grid(data_file(name)))
    flow, supply = flow_at_dispatch(data_file(name), result), result.solution["active_supply"]
    assert result.converged
    assert result.iterations <= 3
    np.testing.assert_allclose(result.solution["voltage"][:, 0], abs(flow.voltage), atol=1e-6)
    np.testing.assert_allclose(supply[: len(flow.bought), 0], flow.bought.real, rtol=1e-5)
    np.testing.assert_allclose(result.solution["y"], central(problem)[1], atol=1e-4)


def test_each_parallel_branch_keeps_its_own_rating(tmp_path):
    dear = "mpc.gencost(2, :) = [2 0 0 3 0 90 0];"
    path = changed(tmp_path, TAPS + TWIN.format("12 10", 0.3, "1.03 -30") + GENERATOR + dear)
    result = solve(grid(path))
    flow = flow_at_dispatch(path, result)
    assert result.summary["congested_lines"] == "10-12"
    assert max(abs(flow.at_from[4]), abs(flow.at_to[4])) == pytest.approx(0.3, abs=1e-5)
    assert result.solution["active_price"][4, 0] == pytest.approx(90, abs=1e-3)


@pytest.mark.parametrize(("second_slope", "at_the_kink"), [(60, True), (37, False)])
def test_piecewise_costs(tmp_path, second_slope, at_the_kink):
    last = 8 + 0.7 * second_slope
    costs = f"mpc.gencost = [1 0 0 3 -1 -31 0.1 2 2 78; 1 0 0 3 0 5 0.3 8 1 {last}];"
    path = changed(tmp_path, GENERATOR + "mpc.gen(2, 9) = 0.6;" + costs)
    problem = grid(path)
    result = solve(problem)
    bought, made = result.solution["active_supply"][:, 0]
    assert result.converged
    assert made == pytest.approx(0.3 if at_the_kink else 0.6, abs=1e-5)
    assert bought == pytest.approx(flow_at_dispatch(path, result).bought.item().real, abs=1e-5)
    assert result.solution["active_price"][1, 0] == pytest.approx(40, abs=1e-3)
    expected = 2 + 40 * (bought - 0.1) + 8 + second_slope * (made - 0.3)
    assert result.objective == pytest.approx(expected, rel=1e-6)


def test_a_dispatchable_load_keeps_its_power_factor(tmp_path):
    load = "mpc.gen(2, 4:10) = [0 -0.1 1 100 1 0 -0.4]; mpc.gencost(2, :) = [2 0 0 3 50 70 0];"
    arrays = solve(grid(changed(tmp_path, load))).solution
    power, (price, reactive_price) = arrays["active_supply"][1, 0], arrays["y"][:, 4, 0]
    assert arrays["reactive_supply"][1, 0] == pytest.approx(power / 4)
    assert 100 * power + 70 == pytest.approx(price + reactive_price / 4, abs=1e-3)


def test_a_yaml_case_reprices_only_the_substation(tmp_path):
    path = flexible_village(tmp_path)
    costs = "mpc.gencost = [1 0 0 2 0 7 1 900; 1 0 0 2 0 0 1 40];"
    changed(tmp_path, TAPS + GENERATOR + "mpc.gen(2, 9) = 0.1;" + costs)
    result = solve(problem := grid(path))
    assert result.converged
    assert result.objective == pytest.approx(central(problem)[0], rel=1e-6)
    assert result.solution["active_supply"][1, 0] == pytest.approx(0.1, abs=1e-5)
    supply, prices = result.solution["active_supply"][0], result.solution["active_price"][1]
    np.testing.assert_allclose(prices, 2 * supply + [50, 20], atol=1e-3)


@pytest.mark.parametrize(("row", "ends", "line"), [(1, [1, 0], "7-10"), (2, [2, 0], "10-12")])
def test_angle_limits_are_checked_after_the_solve(tmp_path, row, ends, line):
    path = changed(tmp_path, TAPS)
    start, end = flow_at_dispatch(path, solve(grid(path))).voltage[ends]
    angle = np.angle(start / end, deg=True)

    def limited(least, most):
        limits = f"mpc.branch({row}, 12:13) = [{angle + least} {angle + most}];"
        return grid(changed(tmp_path, TAPS + limits))

    assert (kept := solve(limited(-0.001, 0.001))).converged
    for problem in (limited(0.01, 5), limited(-5, -0.01)):
        result = solve(problem)
        assert result.status == "stalled"
        assert f"angle limit of line {line}" in result.notes[0]
        assert not check_solution(problem, kept)


@pytest.mark.parametrize(
    ("shift", "limits", "kept"),
    [
        (330, "300 359", True),
        (330, "300 360", True),
        (330, "-60 60", True),
        (180, "170 190", True),
        (0, "-360 200", True),
        (330, "331 340", False),
        (0, "-360 0.1", False),
    ],
)
def test_angle_limits_count_modulo_a_turn(tmp_path, shift, limits, kept):
    path = changed(tmp_path, f"mpc.branch(1, [10 12 13]) = [{shift} {limits}];")
    assert solve(grid(path)).status == ("converged" if kept else "stalled")


def test_placeholders_mean_the_set_point_and_no_limit(tmp_path):
    unlimited = "mpc.bus(:, 12) = 2; mpc.bus(:, 13) = 0; mpc.gen(1, 4:6) = [0 0 0.88];"
    open_end = "mpc.bus(4, [3 12 13]) = [0 1.1 0.9]; mpc.branch(:, 6) = 100;"
    result = solve(grid(changed(tmp_path, unlimited + open_end)))
    assert result.converged
    assert result.solution["voltage"][1, 0] == pytest.approx(0.88)
    assert result.solution["reactive_supply"].item() > 0.1
    assert not result.solution["loading"].any()
    assert result.notes[0].count("means") == 4


def test_pandapowers_generator_keeps_its_power_and_its_voltage():
    result = solve(grid(data_file("pandapower/pv_generator.mat")))
    assert result.converged
    np.testing.assert_allclose(result.solution["active_supply"][:, 0], [0.07295, 0.03], atol=1e-5)
    assert result.solution["voltage"][3, 0] == pytest.approx(1.0)


@pytest.mark.parametrize(("bus_type", "held"), [(1, "QG"), (2, "VG")])
def test_a_generator_without_costs_and_limits_follows_its_set_points(tmp_path, bus_type, held):
    generator = "mpc.gen(2, 2:10) = [0.3 0.05 1e9 -1e9 1.01 100 1 1e9 -1e9];"
    path = changed(tmp_path, f"{generator} mpc.gencost = []; mpc.bus(5, 2) = {bus_type};")
    result = solve(grid(path))
    arrays, flow = result.solution, flow_at_dispatch(path, result)
    assert result.converged
    assert arrays["active_supply"][1, 0] == pytest.approx(0.3, abs=1e-6)
    found = {"QG": arrays["reactive_supply"][1, 0] - 0.05, "VG": abs(flow.voltage[4]) - 1.01}
    assert found[held] == pytest.approx(0, abs=1e-6)
    assert "set point PG" in result.notes[0]
    assert f"set point {held}" in result.notes[0]


def test_real_limits_are_no_placeholders(tmp_path):
    unity_factor = "mpc.gen(2, 4:10) = [0 0 1 100 1 1 0]; mpc.gencost(2, :) = [2 0 0 3 0 0 0];"
    result = solve(grid(changed(tmp_path, unity_factor + "mpc.branch(:, 6) = 100;")))
    assert result.solution["reactive_supply"][1, 0] == pytest.approx(0, abs=1e-7)
    assert result.solution["loading"].any()
    assert not result.notes


@pytest.mark.parametrize(("voltage", "meant"), [("1.02 1.02", True), ("2 0", False)])
def test_no_reactive_power_is_meant_where_a_generator_makes_up_for_it(tmp_path, voltage, meant):
    generators = "mpc.gen(:, 4:10) = [0 0 1 100 1 10 0; 1 -1 1 100 1 0 0];"
    rest = f"mpc.gencost(2, 1) = 2; mpc.bus(2, 12:13) = [{voltage}];"
    result = solve(grid(changed(tmp_path, generators + rest)))
    assert (abs(result.solution["reactive_supply"][0, 0]) < 1e-6) == meant
    assert (not result.notes) == meant


@pytest.mark.parametrize(
    "sign", ["mpc.bus(2, 12:13) = 1.02;", "mpc.bus(4, 6) = 0.1;"], ids=["reference", "capacitor"]
)
def test_a_dead_end_keeps_a_limit_that_no_open_switch_explains(tmp_path, sign):
    limits = "mpc.bus(:, 12) = 2; mpc.bus(:, 13) = 0; mpc.bus(4, [3 12 13]) = [0 1.1 0.9];"
    result = solve(grid(changed(tmp_path, limits + sign)))
    assert "open" not in "".join(result.notes)


def test_a_rating_that_was_never_set_is_no_limit(tmp_path):
    result = solve(grid(changed(tmp_path, "mpc.branch([1 3], 6) = NaN;")))
    assert result.converged
    assert np.flatnonzero(result.solution["loading"]).tolist() == [2]
    assert "NaN on 2 of the branches" in result.notes[0]


def test_a_load_listed_first_at_the_reference_bus_is_not_its_substation(tmp_path):
    rows = "mpc.gen = [7 0 0 0 -0.2 1 100 1 0 -0.4; 7 0 0 10 -10 1 100 1 10 -10];"
    costs = "mpc.gencost = [2 0 0 2 90 0; 2 0 0 2 30 0];"
    arrays = solve(grid(changed(tmp_path, rows + costs))).solution
    assert arrays["active_supply"][1, 0] == pytest.approx(-0.4, abs=1e-6)
    assert arrays["reactive_supply"][1, 0] == pytest.approx(-0.2, abs=1e-6)


MUST_RUN = "mpc.gen(2, 4:10) = [0 0 1 100 1 3 3]; mpc.gencost(2, :) = [2 0 0 3 0 0 0];"


@pytest.mark.parametrize(
    ("statements", "cause"),
    [
        ("mpc.gencost(1, 5:6) = [0 -30];", "the price of -30 per MWh of the substation at bus 7"),
        ("mpc.gen(1, 10) = 2;", "the lower limit PMIN = 2 MW of the substation at bus 7"),
        ("mpc.gen(1, 5) = 0.5;", "the lower limit QMIN = 0.5 MVAr of the substation at bus 7"),
        (MUST_RUN + "mpc.bus(5, 12) = 1.08;", "the upper voltage limit VMAX = 1.08 at bus 20"),
        (
            MUST_RUN + "mpc.branch(2, 6) = 1.8; mpc.bus(:, 12) = 1.4; mpc.bus(2, 12) = 1.02;",
            "the rating of line 10-12",
        ),
    ],
)
def test_a_loose_relaxation_names_its_cause(tmp_path, statements, cause):
    result = solve(problem := grid(changed(tmp_path, statements)))
    assert result.status == "stalled"
    assert result.summary["relaxation_tight"] is False
    assert "".join(result.notes).count("not tight") == 1
    assert "laws of the power flow" in check_solution(problem, result, tol=1e-2).notes[0]
    assert not check_solution(problem, result, tol=1e-2)
    assert cause in result.notes[0].partition("The likely cause: ")[2]
    assert result.notes[0].count("substation") == cause.count("substation")

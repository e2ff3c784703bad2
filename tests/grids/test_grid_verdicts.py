"""A grid's verdict is true, whatever its prices' units, placeholders for limits, and start."""

import re

import numpy as np
import pytest

from rayrbc import solve
from rayrbc.checks import check_solution
from rayrbc.problems import grid
from tests.grids.cases import appended, flexible_village, village
from tests.grids.grid_changes import solve_changed_village
from tests.support import data_file


def test_case33bw_with_placeholders_for_its_supply_limits(tmp_path):
    text = data_file("matpower/case33bw.m").read_text()
    generator = r"(mpc\.gen = \[\s*1\s+0\s+0)\s+10\s+-10(\s+1\s+100\s+1)\s+10\s+0"
    text, found = re.subn(generator, r"\1 1e9 -1e9\2 1e9 -1e9", text)
    (tmp_path / "case.m").write_text(text)
    result = solve(grid(tmp_path / "case.m"))
    assert found == 1
    assert result.converged
    assert 1000 * result.summary["losses_mw"] == pytest.approx(202.68, rel=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_changes_that_must_not_matter(seed, tmp_path):
    result, fault = solve_changed_village(tmp_path, seed)
    assert fault is None
    assert result.status in ("converged", "infeasible")


def test_each_condition_is_checked(tmp_path):
    problem = grid(flexible_village(tmp_path))
    result = solve(problem)
    assert check_solution(problem, result)
    assert not check_solution(problem, result.solution | {"y": 1.01 * result.solution["y"]})

    tighter = check_solution(grid(flexible_village(tmp_path, {"12: 0.5": "12: 0.45"})), result)
    assert not tighter
    assert "rating of line 12-20" in tighter.notes[0]

    busier = check_solution(grid(flexible_village(tmp_path, {"[1, 0.6]": "[1, 0.7]"})), result)
    assert not busier
    assert busier.figures["imbalance_at"] == "active power at bus 12 in period 1"
    assert busier.figures["largest_imbalance"] == pytest.approx(0.06, rel=1e-3)


def test_a_certificate_holds_only_for_its_case(tmp_path):
    weak = grid(village(tmp_path, {"0.004	5": "0.004	0.8"}))
    result = solve(weak)
    assert check_solution(weak, result).proves == "infeasible"
    assert check_solution(grid(village(tmp_path)), result).proves is None


def test_endless_trade_between_two_generators_is_named(tmp_path):
    twins = "mpc.gen(2, :) = mpc.gen(1, :); mpc.gen(:, 9:10) = [Inf -Inf; Inf -Inf];"
    costs = "mpc.gencost = [2 0 0 2 10 0; 2 0 0 2 20 0];"
    result = solve(grid(village(tmp_path, appended(twins + costs))))
    assert result.status == "stalled"
    assert "different prices and no limits" in result.notes[0]


def test_a_tolerance_below_the_solvers_accuracy_stalls(tmp_path):
    problem = grid(village(tmp_path))
    result = solve(problem, tol=1e-16)
    assert result.status == "stalled"
    assert "Raise stop.tol" in result.notes[0]
    np.testing.assert_allclose(result.objective, solve(problem).objective, rtol=1e-6)


@pytest.mark.parametrize(("share", "blocks"), [(0, None), (1e-6, 3)])
def test_a_feeder_with_next_to_no_load(share, blocks, tmp_path):
    text = data_file("matpower/case33bw.m").read_text()
    (tmp_path / "case.m").write_text(f"{text}\nmpc.bus(:,[3 4])=mpc.bus(:,[3 4])*{share};\n")
    result = solve(grid(tmp_path / "case.m", blocks=blocks), max_passes=100)
    assert result.converged
    assert result.summary["losses_mw"] == pytest.approx(0, abs=1e-6)

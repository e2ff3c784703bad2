"""Case files are read as MATLAB would read them, or refused with a line."""

import re
import warnings

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from rayrbc import InputError
from rayrbc.problems import grid
from rayrbc.problems.feeders.from_matpower import matpower_feeder
from rayrbc.readers.matpower import read_matpower
from tests.grids.cases import MATPOWER, appended, village
from tests.support import data_file


def test_conversions_apply(tmp_path):
    feeder = matpower_feeder(village(tmp_path))
    assert feeder.numbers.tolist() == [10, 7, 12, 3, 20]
    assert feeder.parents.tolist() == [1, -1, 0, 0, 2]
    np.testing.assert_allclose(feeder.load[:, 0], [0.4, 0.05, 0.6, -0.2, 0.3])
    np.testing.assert_allclose(feeder.branches.impedance.real, [0.08, 0.15, 0.12, 0.2])
    assert feeder.branches.rating.tolist() == [np.inf, 5, np.inf, np.inf]


@pytest.mark.parametrize(
    ("name", "load"), [("15da", 1.2264), ("18", 11.6), ("33bw", 3.715), ("85", 2.5143)]
)
def test_public_loads(name, load):
    case = read_matpower(data_file(f"matpower/case{name}.m"))
    assert case.bus["PD"].sum() == pytest.approx(load, abs=1e-4)


@pytest.mark.parametrize(
    ("row", "values"),
    [
        ("[1 -2 +3]", [1, -2, 3]),
        ("[1 - 2 3-1 4- 1]", [-1, 2, 3]),
        ("[-2^2 2^-1 2^3^2]", [-4, 0.5, 64]),
        ("[1, 2,3,]", [1, 2, 3]),
        ("[ohms (2) (1 -2)]", [10, 2, -1]),
        ("[6 /2 1/2*4 sqrt(4 +5)]", [3, 2, 3]),
        ("[1. .5 1.e1]", [1, 0.5, 10]),
        ("[1 ... it's one\n -2 3]", [1, -2, 3]),
        ("2./[1 2 4]", [2, 1, 0.5]),
        ("[1 2 3] .^ 2 * sin(acos(0.6))", [0.8, 3.2, 7.2]),
        ("mpc.branch(end, 1:3) * ohms", [30, 200, 2]),
    ],
)
def test_arithmetic_follows_matlab(tmp_path, row, values):
    case = read_matpower(village(tmp_path, appended(f"mpc.bus(1, 3:5) = {row};")))
    np.testing.assert_allclose(case.bus.values[0, 2:5], values)


@pytest.mark.parametrize(
    "changes",
    [
        appended("%{\nmpc.bus(:, PD) = 0;\n%}"),
        appended("% mpc.bus(:, PD) = 0; ..."),
        appended("copy = mpc.bus; copy(:, PD) = 0;"),
        appended("mpc.bus_name = {'a % b'; 'it''s'; 'c]'};\nend"),
        appended("define_constants; mpc.branch(:, ANGMIN) = -360, mpc.gen(1, PMIN) = -10"),
        {"1.02	1.02;": "1.02	1.02 % the substation's [own"},
        appended("mpc.dcline = [\n]; mpc.names = {}; mpc.svc = zeros(0, 11); mpc.if.map = [];"),
        {"mpc = village": "[mpc] = village()"},
        {"	400	150": "	4E+2, 150"},
    ],
)
def test_harmless_forms_change_nothing(tmp_path, changes):
    plain, other = (read_matpower(village(tmp_path, given)) for given in (None, changes))
    for name in ("bus", "gen", "branch", "gencost"):
        np.testing.assert_array_equal(getattr(other, name).values, getattr(plain, name).values)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (appended("if ohms > 1"), "line 33: the character '>'"),
        (appended("for k = 1:3"), "line 33: the statement that starts with 'for'"),
        (appended("mpc = scale_load(2, mpc);"), "line 33: mpc is not understood"),
        (appended("system('date')"), "line 33: the statement"),
        (appended("mpc.dcline = [1 2];"), "line 33: mpc.dcline is not understood"),
        (appended("mpc.bus(:, PD) = mpc.bus(:, PD)';"), "line 33: the character"),
        (appended("mpc.bus(2, :) = [];"), "line 33: the shapes"),
        (appended("mpc.bus(6, PD) = 1;"), "line 33: an index"),
        (appended("mpc.bus(3) = 1;"), "line 33: ')'"),
        (appended("x = [1 2] * [3 4];"), "line 33: '*' as a matrix operation"),
        (appended("mpc.bus(:, VMIN) = 0.8;"), "line 33: 'VMIN' is not known"),
        (appended("return\nmpc.baseMVA = 1;"), "line 34: a statement after"),
        (appended("%{"), "line 33: this block comment"),
        ({"'2'": "'1'"}, "line 3: only MATPOWER's format 2"),
        ({"mpc = village": "[baseMVA, bus] = village"}, "line 1: this is MATPOWER's format 1"),
        ({"20/2": "0"}, "line 4: baseMVA"),
        ({"mpc.baseMVA = 20/2": "mpc.baseMVA = 10,5"}, "line 4: the statement"),
        ({"600	200	0.05": "600	0.05"}, "line 8: this row has 12 entries"),
        ({"0.05	0.3": "0,05	0,3"}, "line 8: a comma among"),
        ({"600	200": "600i	200"}, "line 8: 'i'"),
        ({"600	200": "NaN	200"}, "line 8: PD is not finite"),
        ({"	3	1	-200": "	12	1	-200"}, "line 9: this bus number is used twice"),
        ({"	3	1	-200": "	3	4	-200"}, "line 9: this bus is isolated"),
        ({"	7	3	50": "	7	1	50"}, "no reference bus"),
        ({"1.02	1.02": "1	1.02"}, "line 7: no number lies between VMIN and VMAX"),
        ({"100	0	10	0;": "100	1	10	0;"}, "line 25: NCOST must count"),
        (
            {"100	1	10	-10": "100	0	10	-10"},
            "line 7: this reference bus has no generator",
        ),
        (appended("mpc.branch(1, 9) = -1;"), "line 17: TAP must be a ratio"),
        (appended("mpc.branch(1, 12) = 400;"), "line 17: no number lies between ANGMIN"),
        (appended("mpc.branch_g = [1 2];"), "line 33: branch_g needs one finite number"),
        (
            appended("mpc.branch(4:5, 1:4) = [12 20 0 0; 20 12 0 0]; mpc.branch(5, 11) = 1;"),
            "line 21: this branch and a parallel one",
        ),
        (
            appended("mpc.gencost = [1 0 0 3 0 0 1 30 2 40; 2 0 0 0 0 0 0 0 0 0];"),
            "line 33: a piecewise cost whose slope falls",
        ),
        (appended("mpc.gencost = [1 0 0 2 1 0 1 30; 2 0 0 0 0 0 0 0];"), "line 33: the points"),
        (appended("mpc.gencost = [2 0 0 4 1 0 1 3; 2 0 0 0 0 0 0 0];"), "above the second degree"),
        (
            appended("mpc.gencost = [2 0 0 2 1 0; 2 0 0 2 1 0\n2 0 0 2 1 0; 2 0 0 2 0 0];"),
            "line 34: costs of reactive power",
        ),
        ({"	10	3	1.2": "	10	4	1.2"}, "line 19: T_BUS is not among the buses"),
        ({"2	0	0	3	4": "1	0	0	3	4"}, "line 24: NCOST must count"),
        ({"3	4	30	5": "3	-4	30	5"}, "line 24: a concave cost"),
        ({"3	4	30	5": "2	4	30	5"}, "line 24: this cost has more coefficients"),
        (
            {"	1	0	0	1	0	0	0;\n": ""},
            "line 24: gencost has 1 rows for 2 generators",
        ),
        (
            {"0	0	-360	360": "0	1	-360	360"},
            "line 21: the network is not radial: the buses 10-3-20-12-10 form a loop",
        ),
        (
            {"1.0	0	0	0	0	0	0	1": "1.0	0	0	0	0	0	0	0"},
            "line 10: no closed branches lead from a substation to bus 20",
        ),
        ({"	12	20	2.0": "	3	3	2.0"}, "the buses 3-3 form a loop"),
        ({"	20	2	300": "	20	3	300"}, "join two substations"),
    ],
)
def test_refusals_name_the_line(tmp_path, changes, message):
    with pytest.raises(InputError, match=re.escape(message)):
        grid(village(tmp_path, changes))


def saved(folder, struct="mpc", **changes):
    case = read_matpower(village(folder))
    fields = {name: getattr(case, name).values for name in ("bus", "gen", "branch", "gencost")}
    fields |= {"baseMVA": 10, "version": "2", **changes}
    scipy.io.savemat(folder / "village.mat", {struct: fields, "baseMVA": 1} if struct else fields)
    return folder / "village.mat"


def test_a_struct_is_read_without_its_results_and_empty_fields(tmp_path):
    extras = {"svc": np.zeros((0, 11)), "internal": {"Ybus": 1j * np.eye(5)}, "success": 1}
    names = np.array(list("abcde"), object)
    case = read_matpower(saved(tmp_path, "town", bus_name=names, branch_g=np.arange(5), **extras))
    assert case.base == 10
    assert case.branch_conductance.tolist() == [0, 1, 2, 3, 4]
    np.testing.assert_array_equal(
        case.branch.values, read_matpower(village(tmp_path)).branch.values
    )


def test_the_flows_of_format_1_are_not_taken_for_angle_limits(tmp_path):
    assert not read_matpower(saved(tmp_path, struct=None)).branch["ANGMAX"].any()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"svc": np.ones((1, 11))}, "village.mat: mpc.svc is not understood"),
        ({"gencost": [[2, 0, 0, 3, -1, 0, 0]] * 2}, "row 1 of mpc.gencost: a concave cost"),
    ],
)
def test_refusals_of_a_mat_file_name_the_field(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        grid(saved(tmp_path, **changes))


PIECES = [*"[](){};,:=.'\"%^*/-+ \n~01", "", "...", "end", "Inf", "NaN", "1e999", "mpc", "PD", "%{"]
EDITS = st.tuples(st.integers(0, len(MATPOWER)), st.integers(0, 3), st.sampled_from(PIECES))


@settings(max_examples=300)
@given(st.lists(EDITS, min_size=1, max_size=3))
def test_damaged_files_are_read_or_refused(tmp_path_factory, edits):
    text, path = MATPOWER, tmp_path_factory.getbasetemp() / "damaged.m"
    for at, dropped, piece in edits:
        text = text[:at] + piece + text[at + dropped :]
    path.write_text(text)
    with warnings.catch_warnings(action="error"):
        try:
            outcome = matpower_feeder(path)
        except InputError as error:
            outcome = str(error)
    if isinstance(outcome, str):
        assert "damaged.m" in outcome
    else:
        assert np.isfinite(
            np.r_[outcome.load[:, 0], outcome.branches.terminal_powers()[1].ravel()]
        ).all()

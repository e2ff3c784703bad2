"""Programs from MPS, QPS and LP files, and inequalities."""

import bz2
import csv
import gzip
import itertools
import lzma

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

from rayrbc import InputError, solve
from rayrbc.checks import check_solution
from rayrbc.problems import constrained, program
from tests.primal_dual.program_files import qps_from_mat, solved_by_highs, write_program
from tests.support import data_file

MPS = """NAME small
OBJSENSE
    MAX
ROWS
 N profit
 L =1+1
 G mix
COLUMNS
    x profit 1 =1+1 1
    x mix 1
    y profit 2 =1+1 1
    y mix -1
RHS
    rhs =1+1 4 mix 1
    rhs profit -3
RANGES
    range mix 2
BOUNDS
 UP bound x 3
ENDATA
"""
LP = """\\ the same program
Maximize
 profit: x + 2 y + 3
Subject To
 room: x + y <= 4
 mix: x - y >= 1
Bounds
 x <= 3
End
"""
FIXED = """NAME          blanks
ROWS
 N  cost
 L  row a
 G  row b
COLUMNS
    col x     cost                -1   row a                1
    col z     row a          2.5E-13   row b                1
RHS
    rhs       row a                1   row b             2e12
ENDATA
"""
AS_BY_PULP = "*SENSE:Maximize\n" + MPS.replace("OBJSENSE\n    MAX\n", "")
INTEGER = ("BOUNDS\n UP", "BOUNDS\n UI")


def written(folder, text, old="", new=""):
    assert old in text
    (folder / "model").write_text(text.replace(old, new, 1))
    return folder / "model"


def table(path):
    with path.open(newline="") as file:
        return {row.pop("name"): row for row in csv.DictReader(file)}


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize("text", [MPS, LP, MPS.replace("\n    MAX", " MAXIMIZE"), AS_BY_PULP])
def test_each_format_gives_the_maximum_with_its_constant(text, pack, tmp_path):
    (tmp_path / "model.dat").write_bytes(pack(text.replace("\n", "\r\n").encode()))
    result = solve(program(tmp_path / "model.dat"))
    assert result.converged
    assert result.objective == pytest.approx(8.5)
    np.testing.assert_allclose(result.x, [2.5, 1.5], rtol=1e-7)


@pytest.mark.parametrize("text", [MPS, LP, AS_BY_PULP])
@pytest.mark.parametrize(
    "change",
    [str.lower, str.upper, lambda t: t.replace(" ", "\t"), lambda t: t.replace("\n", " \r\r")],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_as_people_save_them(text, change, encoding, tmp_path):
    (tmp_path / "model").write_bytes(change(text).encode(encoding))
    assert solve(program(tmp_path / "model")).objective == pytest.approx(8.5)


def test_tables_have_the_names_and_the_duals_of_highs(tmp_path):
    (file := tmp_path / "model.mps").write_text(MPS.replace("x 3", "x 2"))
    problem, peer = program(file), solved_by_highs(file).getSolution()
    problem.write_outputs(solve(problem), tmp_path)
    rows, columns = table(tmp_path / "constraints.csv"), table(tmp_path / "variables.csv")
    assert (list(rows), list(columns)) == (["'=1+1", "mix"], ["x", "y"])
    assert (rows["mix"]["lower"], rows["mix"]["upper"]) == ("1.0", "3.0")
    for found, name, expected in (
        (rows, "value", peer.row_value),
        (rows, "dual", peer.row_dual),
        (columns, "value", peer.col_value),
        (columns, "reduced_cost", peer.col_dual),
    ):
        assert [float(row[name]) for row in found.values()] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("rank", "rows"), [(3, 5), (12, 5), (12, 0)])
def test_a_sparse_hessian_of_any_rank(rank, rows, tmp_path):
    rng = np.random.default_rng(rank)
    root = rng.integers(-2, 3, (rank, 12)) * (rng.random((rank, 12)) < 0.4)
    hessian = scipy.sparse.csc_array(1.0 * root.T @ root)
    limits, bounds = (-rng.random(rows), rng.random(rows)), (np.full(12, -2.0), np.full(12, 3.0))
    parts = rng.standard_normal((rows, 12)), limits, bounds, rng.standard_normal(12), hessian, 7.0
    file = write_program(tmp_path / "model.mps", *parts)
    problem, peer = program(file), solved_by_highs(file)
    result = solve(problem)
    assert result.converged
    assert result.objective == pytest.approx(peer.getObjectiveValue(), rel=1e-6)
    assert (len(result.x), len(result.solution["y"])) == (12, rows)
    assert check_solution(problem, {key: result.solution[key] for key in "xy"}, tol=1e-6)
    assert not check_solution(problem, {"x": 0.9 * result.x, "y": result.solution["y"]}, tol=1e-3)
    assert solve(problem, start=result).iterations == 0


def test_a_constant_that_cancels_the_rest_of_the_objective(tmp_path):
    terms = "[ 2 x^2 + 2 x * y + 2 y^2 ] / 2 - 3e6 x - 3e6 y + 3000000000001"
    text = f"Minimize\n {terms}\nSubject To\n x + y <= 5e6\nEnd\n"
    assert solve(program(written(tmp_path, text))).objective == pytest.approx(1, abs=0.02)


def test_a_flat_direction_of_a_hessian_may_be_unbounded(tmp_path):
    text = "Minimize\n - x + [ 2 x^2 - 4 x * y + 2 y^2 ] / 2\nSubject To\n x + y >= 1\nEnd\n"
    result = solve(program(written(tmp_path, text)))
    assert result.status == "unbounded"
    assert "unbounded" in result.notes[0]


@pytest.mark.parametrize(("name", "optimum"), [("CVXQP1_S", 11590.718), ("QAFIRO", -1.5907818)])
def test_maros_and_meszaros(name, optimum, tmp_path):
    result = solve(program(qps_from_mat(data_file(f"programs/{name}.mat"), tmp_path)))
    assert result.converged
    assert result.objective == pytest.approx(optimum, rel=1e-7)


def test_rows_that_contradict_each_other_are_infeasible(tmp_path):
    text = (
        "Minimize\n x\nSubject To\n one: x + y = 1\n two: x + y = 2\nBounds\n x free\n y = 0\nEnd\n"
    )
    problem = program(written(tmp_path, text))
    result = solve(problem)
    assert result.status == check_solution(problem, result).proves == "infeasible"
    assert "one" in result.notes[0]
    assert "two" in result.notes[0]


def test_sections_in_any_order_and_ranges_on_each_kind_of_row(tmp_path):
    sections = [
        "ROWS\n N cost\n L l\n G g\n E up\n E down\n",
        "COLUMNS\n a cost 2 l 1\n b cost 3 l 1\n c g 1 up 1\n d down 1\n",
        "RHS\n rhs l 10 g 1\n",
        "RANGES\n range l 3 g -20\n range up 2 down -4\nBOUNDS\n UP bound a 50\n",
        "RHS\n rhs up 5 down 4\n",
    ]
    for order in itertools.permutations(sections):
        problem = program(written(tmp_path, f"NAME\n{''.join(order)}ENDATA\n"))
        np.testing.assert_array_equal(problem.given.limits, [[7, 1, 5, 0], [10, 21, 7, 4]])
    assert solve(problem).objective == pytest.approx(14)


def test_glpks_files_say_what_they_lack_and_the_sense_can_be_given(tmp_path):
    file = written(tmp_path, LP, " + 3\n", "\n\\* constant term = 100 *\\\n")
    assert "constant term 100" in program(file).notes[0]
    assert solve(program(file, maximize=False)).objective == pytest.approx(1)
    file = written(tmp_path, f"* Problem: m\n* Class:      LP\n{MPS}", "OBJSENSE\n    MAX\n")
    assert "problem.maximize" in program(file).notes[0]
    result = solve(program(file, maximize=True))
    assert (result.objective, result.notes) == (pytest.approx(8.5), [])
    with pytest.raises(InputError, match="maximize"):
        program(file, maximize="no")


def test_indexed_names_and_rows_between_two_limits(tmp_path):
    text = """Minimize
      2 x[0] + 3 x[New York,a-1] + [ 2 z[0][b[1]] ^2 + 2 z[0][b[1]] * w + 2 w^2 ] / 2
    Subject To
     band[0]: 4 <= x[0]
       + x[New York,a-1] <= 9 \\ 1 <= x[5] <= 2
     5 >= z[0][b[1]] + w >= + 2
     plain: x[0] - w >= -7
     split: -inf
       <= w <= 3
    Bounds
     0 <= x[0] <= 1
    End"""
    result = solve(problem := program(written(tmp_path, text)))
    assert result.objective == pytest.approx(2 + 9 + 3)
    problem.write_outputs(result, tmp_path)
    assert list(table(tmp_path / "variables.csv")) == ["x[0]", "x[New York,a-1]", "z[0][b[1]]", "w"]
    rows = table(tmp_path / "constraints.csv")
    assert {name: (float(row["lower"]), float(row["upper"])) for name, row in rows.items()} == {
        "band[0]": (4, 9),
        "R2": (2, 5),
        "plain": (-7, np.inf),
        "split": (-np.inf, 3),
    }
    assert not result.notes


@pytest.mark.parametrize("line", [b"* a comment\n", b"\n"])
def test_endless_comments_are_refused(line, tmp_path):
    (tmp_path / "model.mps.gz").write_bytes(gzip.compress(line * 2_500_000 + MPS.encode(), 1))
    with pytest.raises(InputError, match="limit"):
        program(tmp_path / "model.mps.gz")


def test_integers_are_relaxed_when_that_is_asked_for(tmp_path):
    result = solve(program(written(tmp_path, MPS, *INTEGER), relax=True))
    assert result.objective == pytest.approx(8.5)
    assert "relaxation" in result.notes[0]


@pytest.mark.parametrize(
    ("text", "old", "new", "message"),
    [
        (MPS, *INTEGER, "line 19: 'x' is one of 1 integer.*relax=true"),
        (MPS, "x mix 1", "x max 1", "line 10: .*unknown name"),
        (MPS, "x mix 1", "x =1+1 5", "line 10: .*duplicate"),
        (MPS, "mix 2", "mix 2,5", "line 17: "),
        (MPS, "rhs profit", "other profit", "line 15: RHS has a second set"),
        (MPS, "bound x 3", "bound z 3", "line 19: .*'z', which is no column"),
        (MPS, "bound x 3", "bound x -3", "line 19: 'x' must be at least 0 and at most -3"),
        (MPS, "    MAX", "    MOST", "line 3: OBJSENSE"),
        (MPS, "ROWS", "OBJNAME\n    mix\nROWS", "line 5: the objective must be the first"),
        (MPS, "ENDATA", "QCMATRIX mix\n x x 1\nENDATA", "line 20: quadratic constraints"),
        (MPS, "ENDATA", "QUADOBJ\n x y 1\n y x 1\nENDATA", "line 22: QUADOBJ has y times x twice"),
        (MPS, "ENDATA", "QUADOBJ\n y y 1\nENDATA", "must be concave.*'y'"),
        (MPS, "ENDATA", "QUADOBJ\n x x -1\n x y 2\n y y -1\nENDATA", "indefinite"),
        (MPS, "ENDATA", "QMATRIX\n x x -1\n x x -1\nENDATA", "line 22: QMATRIX has x times x"),
        (MPS, "ENDATA", "ENDATA\n UP bound y 1", "line 21: this entry comes after ENDATA"),
        (MPS, "ROWS", "OBJSENSE\n MIN\nROWS", "line 5: an earlier line gives the other sense"),
        (MPS, "1 =1+1 1", "1 =1+1", "line 9: '=1\\+1' has no number after it"),
        (MPS, "range mix 2", "range mix 2\nRANGES\n other =1+1 1", "line 19: RANGES has a second"),
        (MPS, "range mix", "range profit", "line 17: .*profit"),
        (MPS, "ENDATA", "QSECTION profit\n x y 1\n y x 1\nENDATA", "line 22: .*write QMATRIX"),
        (FIXED, "2.5E-13", "2.5D-13", "line 8: write 2.5D-13 as 2.5E-13"),
        (LP, "mix: x - y >= 1", "1 <= x - y\n - x <= 3", "line 6: this may be one row or two"),
        (MPS, "NAME", "My model\nNAME", "line 1: .*an MPS file starts with NAME"),
        (LP, "mix: x", "mix: 3 <= x", "line 6: a row between two limits"),
        (LP, "x - y >= 1", "x[0] - y[0] >= y[1]", "line 6: .*`y\\[1\\]`"),
        (LP, "x + y <=", "x + y +\n 2 <=", "a constant on the left"),
        (MPS, "ENDATA\n", "", "ENDATA is missing"),
        (MPS, "ENDATA", "ENDATA\nQUADOBJ\n y y -1\nENDATA", "line 21: QUADOBJ comes after"),
        (MPS, "OBJSENSE", "OBJSENS", "line 2: 'OBJSENS' is not a known section"),
        (MPS, "4 mix 1", "4 mix", "line 14: it ends in 'mix'"),
        (MPS, "COLUMNS", "LAZYCONS\nCOLUMNS", "line 8: lazy"),
        (MPS, "y mix -1", "y mix -1\n    name profit 1 mix 1", "line 13: 'name' would be read"),
        (LP, "x + y <=", "x + y + 2 <=", "line 5: a constant on the left"),
        (LP, "x + y <=", "2 (x + y) <=", "line 5: '\\(x' would be a variable"),
        (LP, "End", "SOS\n s: S1:: x:1 y:2\nEnd", "line 9: SOS"),
        (LP, LP, "1,2\n3,4\n", "line 1: "),
    ],
)
def test_what_would_be_misread_is_refused(text, old, new, message, tmp_path):
    with pytest.raises(InputError, match=message):
        program(written(tmp_path, text, old, new))


@pytest.mark.parametrize(
    ("text", "old", "new", "optimum"),
    [
        (FIXED, "", "", -0.5),
        (MPS, "y mix -1", "y mix -1\n    z profit 1 mix 1e-13", 7e13),
        (LP, "x - y >= 1", "1e-13 x - 1E-13 y >= .0000000000001", 8.5),
        (LP, "y <= 4", "y + 1e-13 z <= 4\n far: z >= 1e13", 7),
        (LP, "x + 2 y + 3", "4e-13 x + [ -2e-13 x^2 + 2e-13 x*y - 2e-13 y^2 ] / 2", 16e-13 / 3),
        (MPS, "y mix -1", "y mix -1 $ a comment\n    z mix 0 $ empty column", 8.5),
    ],
)
def test_tiny_entries_count_and_comments_do_not(text, old, new, optimum, tmp_path):
    result = solve(program(written(tmp_path, text, old, new)))
    assert result.converged
    assert result.objective == pytest.approx(optimum, rel=1e-6, abs=1e-20)


@pytest.mark.parametrize("least", [-17, -200])
def test_many_rounding_errors_in_place_of_zeros_change_nothing(least):
    rng = np.random.default_rng(0)
    matrix = rng.random((30, 40)) * (rng.random((30, 40)) < 0.1) + np.eye(30, 40)
    units = np.r_[1e-13, np.ones(29)]  # one row is really that small
    noise = 10 ** rng.uniform(least, -13, matrix.shape) * (rng.random(matrix.shape) < 0.1)
    cost = -rng.random(40) * matrix.any(axis=0)
    peer = scipy.optimize.linprog(cost, matrix, np.ones(30))
    noisy = units[:, None] * (matrix + noise)
    result = solve(constrained(noisy, cost=cost, lower=0, row_upper=units), max_passes=10_000)
    assert (result.status, result.objective) == ("converged", pytest.approx(peer.fun))


@pytest.mark.parametrize("sampling", ["full", "uniform"])
def test_constrained_takes_limits_on_rows(sampling):
    matrix, limits = (
        [[1, 1], [1, -1], [0, 1], [2, 1]],
        ([-np.inf, 1, 1.5, -np.inf], [4, 3, 1.5, np.inf]),
    )
    problem = constrained(matrix, cost=[-1, -2], row_lower=limits[0], row_upper=limits[1])
    result = solve(problem, sampling=sampling)
    assert result.converged
    np.testing.assert_allclose(result.x, [2.5, 1.5], rtol=1e-7)
    assert check_solution(problem, {"x": [2.5, 1.5], "y": [1, 0, 1, 0]})
    assert (
        solve(constrained(matrix, lower=1, row_upper=1), sampling=sampling).status == "infeasible"
    )


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ({}, "either rhs"),
        ({"rhs": [1], "row_upper": 1}, "either rhs"),
        ({"row_lower": 2, "row_upper": 1}, "limits 2 and 1 of row 1"),
        ({"row_lower": [1, 2]}, "row_lower has 2 entries"),
    ],
)
def test_bad_limits_are_named(rows, message):
    with pytest.raises(InputError, match=message):
        constrained([[1, 1]], **rows)

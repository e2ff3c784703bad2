"""Headers that look like samples, rows that are left out, and missing values."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rayrbc
from rayrbc import InputError, problems
from rayrbc.readers import read_matrix, read_samples, read_vector
from rayrbc.readers.incomplete import RowRules
from rayrbc.readers.inputs import samples_from

RANDOM = np.random.default_rng(0)
DECIMALS, COUNTS = RANDOM.normal(5, 2, (30, 3)).round(3), RANDOM.integers(0, 3000, (30, 3))
REGIONS, GRADES = RANDOM.choice(["north", "south"], 30), RANDOM.choice(["good", "bad"], 30)
EITHER = "line 1: this may be a header or a row of data. Set problem.header"


def rows(*columns):
    table = np.column_stack([np.asarray(column).astype(str) for column in columns])
    return "".join(",".join(row) + "\n" for row in table)


def assert_same(samples, expected):
    assert_array_equal(samples.features, expected.features)
    assert_array_equal(samples.targets, expected.targets)
    assert samples.heading.features == expected.heading.features


@pytest.mark.parametrize("numbers", [DECIMALS, COUNTS], ids=["decimals", "counts"])
@pytest.mark.parametrize(
    "header", ["region,2020,2021,2022", "region,1,2,3,4", "400,410,420,grade", ",2020,2021,2022"]
)
def test_a_header_of_numbers_beside_a_word_is_settled_by_the_data(save, header, numbers):
    numbers = np.column_stack([numbers, numbers[::-1, 0]])[:, : header.count(",")]
    ids = [f"r{at}" for at in range(30)]
    columns = (
        (numbers, GRADES) if "grade" in header else (REGIONS if header[0] != "," else ids, numbers)
    )
    path = save(f"{header}\n{rows(*columns)}")
    frame = pd.read_csv(path, index_col=0 if header[0] == "," else None)
    assert_same(samples := read_samples(path), samples_from(frame))
    assert "line 1 is taken as the header" in samples.heading.notes[0]


@pytest.mark.parametrize(
    ("header", "numbers"),
    [
        *(("2019,2020,2021", numbers) for numbers in (DECIMALS, COUNTS)),
        ("2005,2010", COUNTS[:, :2]),
        ("2021,2020,2022", COUNTS),
        ("443,490,565", (100 * DECIMALS + 0.25).round(2)),
        ("400,410,420", COUNTS),
        ("440.5,532.1,650.7", DECIMALS),
        ("1043,220,8871", DECIMALS),
        ("16.5,16.75,17.25,17.75,18.25,18.75,19.5", np.hstack([COUNTS] * 3)[:, :7] % 40),
        ("10,20,30,40", np.hstack([COUNTS, COUNTS])[:, :4] % 60),
        ("0,1,2", DECIMALS),
        ("0,1", DECIMALS[:, :2]),
        ("1,2,3", COUNTS + 5),
        ("0,1,2,3,4,5", np.hstack([COUNTS, COUNTS[::-1]]) % 7),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_first_row_that_could_be_either_is_refused_until_the_user_says(save, header, numbers):
    path = save(f"{header}\n{rows(numbers)}")
    for read in (read_samples, read_matrix, problems.lasso, problems.federated_least_squares):
        with pytest.raises(InputError, match=EITHER):
            read(path)
    assert_same(read_samples(path, header=True), samples_from(pd.read_csv(path)))
    assert_array_equal(read_matrix(path, header=True), numbers)
    assert_array_equal(read_matrix(path, header=False), np.loadtxt(path, delimiter=","))


@pytest.mark.parametrize(
    "matrix",
    [
        [[1, 2, 3], [4, 5, 7], [2, 1, 1]],
        np.arange(64).reshape(8, 8),
        abs(np.arange(8) - np.arange(8)[:, None]),
        np.exp(-abs(np.arange(9) - np.arange(9)[:, None])),
        np.vander([1, 2, 3, 4, 5, 6], increasing=True).T,
        [[1e9] * 3, *DECIMALS],
        [[1990 + at, 1995 + at] for at in range(9)],
    ],
    ids=range(7),
)
def test_orderly_numbers_are_still_data(tmp_path, matrix):
    np.savetxt(path := tmp_path / "a.csv", matrix, "%.17g", ",")
    assert_array_equal(read_matrix(path), matrix)


def test_a_first_sample_is_never_lost(save):
    rest = "Bern,house,500\nBasel,{},420\nBern,villa,900\nBasel,house,610\n"
    assert len(read_samples(save("Zurich,flat,310\n" + rest.format("flat"))).targets) == 5
    path = save("Zurich,flat,310\n" + 3 * rest.format("villa"))
    with pytest.raises(InputError, match=EITHER):
        read_samples(path)
    assert read_samples(path, header=False).targets[0] == 310
    with pytest.raises(InputError, match=EITHER):
        read_samples(save("Zurich,flat,dear\nBern,house,fair\nBasel,villa,fair\n"))


def test_r_writes_a_table_of_words_under_an_empty_corner(save):
    samples = read_samples(save('"","sex","lived"\n"1","man","yes"\n"2","man","no"\n'))
    assert (samples.heading.target, samples.targets.tolist()) == ("lived", ["yes", "no"])


def test_years_may_repeat_in_a_header(save):
    path = save("region,2020,2021,2020\n" + rows(REGIONS, DECIMALS))
    assert_array_equal(read_samples(path).targets, DECIMALS[:, 2])


@pytest.mark.parametrize("delimiter", [" ", "\t", None])
def test_a_header_may_lack_the_cell_above_row_names(save, delimiter):
    frame = pd.DataFrame(DECIMALS, columns=["a", "b", "y"])
    as_r_writes = frame.rename(index=str).to_csv(sep=delimiter or ",", index_label=False, quoting=2)
    assert_same(read_samples(save(as_r_writes if delimiter else f"{frame}")), samples_from(frame))


@pytest.mark.parametrize("label", ["All", "Summe", None])
@pytest.mark.usefixtures("either_way")
def test_a_last_row_of_sums_is_refused_whatever_its_label(save, label):
    numbers = np.vstack([DECIMALS, DECIMALS.sum(axis=0).round(2)])
    path = save(rows([*REGIONS, label], numbers) if label else rows(numbers))
    with pytest.raises(InputError, match="line 31: this looks like a row of totals"):
        read_samples(path)
    if not label:
        assert_array_equal(read_matrix(path), numbers)
        assert len(read_samples(save(rows([*DECIMALS, [1e9] * 3]))).targets) == 31


@pytest.mark.usefixtures("small_pieces", "either_way")
def test_quotation_marks_are_told_from_apostrophes_and_found_after_late_blanks(save):
    text = "town,school,y\n" + "'s-Gravenhage,Boys',1\nDelft,Girls',2\n" * 3
    assert read_samples(save(text)).heading.features[1:3] == ("town=Delft", "school=Boys'")
    text = "a, kind, y\n" + "1, b, 2\n" * 300 + '1, "c, d", 2\n'
    assert read_samples(save(text)).heading.features == ("a", "kind=b", "kind=c, d")


def test_a_title_with_a_comma_above_years_names_the_key(save):
    path = save("Sales, in francs\n2020,2021,2022\n" + rows(COUNTS))
    with pytest.raises(InputError, match=r"line 2: .* a title, set problem.header"):
        read_matrix(path)
    assert_array_equal(read_matrix(path, header=True), COUNTS)


def test_random_tables_without_a_header_keep_their_first_row(save):
    refused = 0
    for seed in range(150):
        random = np.random.default_rng(seed)
        shape = random.integers([2, 1], [60, 6])
        numbers = random.integers(0, 10 ** random.integers(1, 5), shape) / random.choice([1, 8])
        words = random.choice(list("uvwxyz")[: random.integers(2, 7)], (shape[0], seed % 3))
        cells = np.char.mod("%g", numbers)
        try:
            count = len(
                read_samples(save(rows(words, cells, cells[::-1, 0])), drop=range(seed % 3)).targets
            )
        except InputError as error:
            refused, count = refused + 1, shape[0] * (EITHER in str(error))
        assert count == shape[0]
    assert refused <= 3


def test_a_word_among_the_numbers_of_the_first_row_names_the_key(save):
    path = save("7,3,total score\n" + rows(COUNTS))
    with pytest.raises(InputError, match=r"line 1, column 3: .*problem.header=true"):
        read_samples(path)
    assert read_samples(path, header=True).heading.target == "total score"


@pytest.mark.parametrize("target", [2024, "2024"])
def test_a_target_that_is_a_columns_name_is_that_column(save, target):
    train = save("2024,2025,2026\n" + rows(DECIMALS), "a.csv")
    assert_array_equal(read_samples(train, target).targets, DECIMALS[:, 0])
    assert_array_equal(samples_from(pd.read_csv(train), target).targets, DECIMALS[:, 0])
    test = save("2026,2025\n" + rows(DECIMALS[:, :0:-1]))
    fit = problems.lasso(train, target=target, test=test, header=True, l1=0.01)
    result = rayrbc.solve(fit, engine="local")
    assert_allclose(result.tables["predictions"]["prediction"], DECIMALS[:, 1:] @ result.x)


def test_the_header_key_reaches_clients_files_and_the_test_file(save):
    texts = [f"2020,2021,2022\n{rows(part)}" for part in np.split(DECIMALS, 3)]
    *files, test = (save(text, f"{at}.csv") for at, text in enumerate(texts))
    problem = problems.federated_least_squares(files, test=test, header=True)
    result = rayrbc.solve(problem, engine="local", tol=1e-10)
    best = np.linalg.lstsq(DECIMALS[:20, :2], DECIMALS[:20, 2])[0]
    assert_allclose(result.tables["predictions"]["prediction"], DECIMALS[20:, :2] @ best)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("Flats\nin 2024\na,b,y\n1,2,3\n4,5,7\n", "lines 1, 2 are left out, each as a title"),
        ("a,b,y\nkg,m,s\n1,2,3\n4,5,7\n", "line 2 is left out as a title or a row of units"),
        ("a,b,y\n#1,8,9\n1,2,3\n4,5,7\n", "line 2 is left out as a comment"),
        ("1,2,3\n% 1,8,9\n4,5,7\n", "line 2 is left out as a comment"),
    ],
)
@pytest.mark.usefixtures("either_way")
def test_no_row_is_left_out_in_silence(save, caplog, text, note):
    path = save(text)
    assert any(note in told for told in problems.lasso(path, l1=1).notes)
    assert not caplog.text
    assert read_matrix(path).tolist() == [[1, 2, 3], [4, 5, 7]]
    assert note in caplog.text


@pytest.mark.parametrize(
    ("text", "drop", "message"),
    [
        ("a,b,y\nunknown,unknown,unknown\n1,2,3\n4,5,7\n", None, "line 2, .*problem.missing=drop"),
        ("a,b,y\nerr,err,err\nerr,err,err\nerr,err,err\n" + rows(COUNTS), None, "line 4, .*'err'"),
        ("id,b,y\n#1,2,3\nB7,5,7\nB8,1,1\n", "id", "line 2: this may be a sample or a comment"),
        ("id,b,y\nAnn,2,3\nBob,5,7\nTotal,7,10\n", "id", "line 4: .* a row of totals"),
        (",b,y\n0,2,3\n1,5,7\nSum,7,10\n", None, "line 4: .* a row of totals"),
        (
            'x,y,remark\n1,2,"open\n3,4,b\n5,6,c\n',
            "remark",
            "line 2: is a quotation mark left open",
        ),
    ],
    ids=range(6),
)
def test_a_row_that_may_be_a_sample_or_may_not_is_refused(save, text, drop, message):
    with pytest.raises(InputError, match=message):
        read_samples(save(text), drop=drop)


@pytest.mark.usefixtures("small_pieces")
@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("1,r,x", r"line 304, column 3 \(y\): 'x' is not a number"),
        ("1,r", "line 304: the row ends after 2"),
        ("1,r,2,,9", "line 304: the row ends after 5"),
        ('1,"r,2', "line 304: is a quotation mark left open"),
    ],
)
def test_a_late_fault_has_its_line_after_cells_of_several_lines(save, last, message):
    text = 'x,remark,y\n\n# "none\n' + '1,"two\n#lines",2\n3,5 m,4,\n' * 100
    assert read_samples(save(text), drop="remark").targets.tolist() == [2, 4] * 100
    with pytest.raises(InputError, match=message):
        read_samples(save(text + last), drop="remark")


@pytest.mark.usefixtures("small_pieces")
def test_blocks_that_several_threads_parse_keep_their_order(save, monkeypatch):
    monkeypatch.setattr("rayrbc.readers.delimited.usable_cpus", lambda: 3)
    monkeypatch.setattr("rayrbc.readers.delimited.threads_by_variables", lambda: 3)
    assert_array_equal(read_matrix(save(rows(DECIMALS))), DECIMALS)


def test_a_long_vector_may_be_a_row(save):
    values = RANDOM.normal(size=50_000)
    assert_array_equal(read_vector(save(",".join(map(repr, values.tolist())))), values)


def test_short_lines_under_a_wide_table_are_not_filled_up_without_limit(save, monkeypatch):
    monkeypatch.setattr("rayrbc.readers.text_part._MOST_ABSENT_CELLS", 100_000)
    table = ("1," * 2000 + "2\n") * 30
    assert read_matrix(save(table + "\n" * 100_000)).shape == (30, 2001)
    with pytest.raises(InputError, match="most lines lack most of the 2001 cells"):
        read_samples(save(table + "1\n" * 100_000), missing="drop")


BIRDS = """species,island,bill,sex,mass
Adelie,Dream,39.1,male,3750
Adelie,Rock,NA,NA,NA
Gentoo,Biscoe,46.1,female,4500
Gentoo,Biscoe,,male,5700
Adelie,Dream,36.7,,3450
Gentoo,Dream,50.0,male,
Adelie,Biscoe,37.8,NA,3400
Adelie,Biscoe,38.2,female,3950
Gentoo,Dream,48.7,male,5350
"""


@pytest.mark.parametrize("target", ["mass", "sex"])
@pytest.mark.parametrize(
    "text", [BIRDS, BIRDS.replace(",\n", "\n"), BIRDS.replace("NA", " ?")], ids=range(3)
)
@pytest.mark.usefixtures("either_way")
def test_rows_with_missing_values_are_refused_or_dropped_and_counted(save, text, target):
    frame = pd.read_csv(io.StringIO(BIRDS))
    for data in (save(text), frame, (frame.drop(columns=target), frame[target])):
        column = None if isinstance(data, tuple) else target
        with pytest.raises(InputError, match=r"(line [37]|row 2)\b.*problem.missing=drop"):
            samples_from(data, column)
        samples = samples_from(data, column, rules=RowRules(missing="drop"))
        assert_same(samples, samples_from(frame.dropna(), target))
        assert "5 of 9 rows are left out" in samples.heading.notes[0]
    assert frame.equals(pd.read_csv(io.StringIO(BIRDS)))


def test_a_column_that_starts_empty_may_hold_numbers_or_text(save):
    path = save("a,b,y\n" + ",,1\n" * 300 + "1.5,u,2\n2.5,v,3\n3.5,u,4\n")
    samples = read_samples(path, missing="drop")
    assert samples.features.tolist() == [[1.5, 1, 0], [2.5, 0, 1], [3.5, 1, 0]]
    with pytest.raises(InputError, match=r"no complete row. Values are missing in 'b'"):
        read_samples(save("a,b,y\n1,,2\n3,,4\n"), missing="drop")
    with pytest.raises(InputError, match="Did you mean 'drop'"):
        read_samples(path, missing="dorp")


@pytest.mark.parametrize("as_file", [False, True])
@pytest.mark.parametrize("weights", ["w", "array"])
def test_weights_and_predictions_stay_with_their_rows(save, as_file, weights):
    frame = pd.DataFrame(DECIMALS, columns=["a", "b", "y"]).assign(w=np.arange(1.0, 31))
    frame.loc[2, "a"] = frame.loc[5, "y"] = np.nan
    if weights == "w":
        frame.loc[7, "w"] = np.nan
    data, whole = save(frame.to_csv(index=False)) if as_file else frame, frame.dropna()
    given = {"weights": "w"} if weights == "w" else {"weights": frame["w"].values, "drop": "w"}
    fit = problems.lasso(data, l1=0, test=data, missing="drop", **given)
    result = rayrbc.solve(fit, engine="local", tol=1e-10)
    scaled = whole[["a", "b", "y"]].to_numpy() * whole[["w"]].to_numpy() ** 0.5
    assert_allclose(result.x, np.linalg.lstsq(scaled[:, :2], scaled[:, 2])[0], rtol=1e-6)
    assert_array_equal(result.tables["predictions"]["row"], whole.index + 1)
    assert sum(f"{30 - len(whole)} of 30 rows" in note for note in result.notes) == 2


@pytest.mark.parametrize(
    "text",
    [
        "'a','b, net','y'\n'1.5','-2','1'\n'3','4000.25','0'\n",
        "a;b;y\n'1,5';-2;1\n3;'4000,25';0\n",
        'a, "b, net", y\n1.5, "-2", 1\n3, "4000.25", 0\n',
        "a,b,y\n1.5,-2,1,,\n3,4000.25,0\n",
    ],
)
def test_single_quotes_and_empty_cells_at_a_rows_end(save, text):
    samples = read_samples(save(text))
    assert samples.features.tolist() == [[1.5, -2], [3, 4000.25]]
    assert samples.heading.target == "y"

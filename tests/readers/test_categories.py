"""Columns of text become indicators, in files and DataFrames, or are refused by their place."""

import io

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

from rayrbc import InputError
from rayrbc.readers import read_matrix, read_samples
from rayrbc.readers.inputs import column_of, samples_from
from rayrbc.readers.samples import sample_notes
from tests.support import data_file

CARS = "size,fuel,gear,y\n1.5,gas,hand,3\n2,diesel,hand,4\n1,gas,self acting,5\n3,gas,hand,6\n"
NAMES = ("size", "fuel=diesel", "fuel=gas", "gear=hand", "gear=self acting")
FEATURES = [[1.5, 0, 1, 1, 0], [2, 1, 0, 1, 0], [1, 0, 1, 0, 1], [3, 0, 1, 1, 0]]


def with_column(*cells):
    return "x,c,y\n" + "".join(f"{at},{cell},{at % 2}\n" for at, cell in enumerate(cells))


@pytest.mark.parametrize(
    "text",
    [
        CARS,
        CARS.replace(",", ";").replace(".", ","),
        CARS.replace(",", " , ").replace("self ", "self  "),
        "Cars of 2024\n\n" + CARS.replace("y\n", "y\nl,,,kEUR\n", 1),
    ],
)
def test_text_becomes_indicators(save, text):
    samples = read_samples(save(text))
    assert samples.heading.features == NAMES
    assert (samples.features.tolist(), samples.targets.tolist()) == (FEATURES, [3, 4, 5, 6])
    assert (
        "'fuel' became an indicator for each of 'diesel', 'gas'" in sample_notes(samples.heading)[1]
    )
    assert_array_equal(samples_from(samples).features, FEATURES)


def test_diamonds_are_what_pandas_makes_of_them():
    path = data_file("tables/diamonds.csv")
    samples, frame = read_samples(path, "price"), pd.read_csv(path)
    dummies = pd.get_dummies(frame.drop(columns="price"), prefix_sep="=")
    assert sorted(samples.heading.features) == sorted(dummies.columns)
    assert_array_equal(samples.features, dummies[list(samples.heading.features)].astype(float))
    assert_array_equal(samples_from(frame, "price").features, samples.features)


@pytest.mark.parametrize("header", ["", "cap,ring,class\n"])
@pytest.mark.parametrize("delimiter", ",;\t ")
def test_a_table_may_be_all_words(save, header, delimiter):
    text = header + "flat,one,bad\nflat,two,good\nbell,one,good\nbell,one,bad\n"
    samples = read_samples(save(text.replace(",", delimiter)))
    assert samples.targets.tolist() == ["bad", "good", "good", "bad"]
    assert samples.features.tolist() == [[0, 1, 1, 0], [0, 1, 0, 1], [1, 0, 1, 0], [1, 0, 1, 0]]
    assert samples.heading.features[0] == ("cap=bell" if header else "column 0=bell")


def test_a_first_row_of_mostly_words_is_not_lost_as_a_header(save):
    assert len(read_samples(save("a,b,c,1\na,d,c,2\ne,b,c,3\n")).targets) == 3
    assert len(read_samples(save("P9,u,1\nP10,v,2\nP11,v,3\n"), drop=0).targets) == 3
    assert read_samples(save("land,zone,2020\na,u,1\na,u,2\n")).heading.target == "2020"


@pytest.mark.parametrize("header", ["", "tax,arms,party\n"])
def test_unknowns_in_a_table_of_words_lose_no_rows(save, header):
    text = header + "y,n,left\nn,y,right\n?,y,left\ny,n,right\nn,?,left\n"
    assert len(read_samples(save(text)).targets) == 5


@pytest.mark.parametrize("mark", "|;")
def test_a_mark_between_words_is_no_delimiter(save, mark):
    genres = [f"Comedy{mark}Drama", "Drama", f"Action{mark}Comedy"]
    names = read_samples(
        save(with_column(*genres * 2).replace("y\n", '"y, ok"\n', 1))
    ).heading.features
    assert names == ("x", *(f"c={genre}" for genre in sorted(genres)))


@pytest.mark.parametrize("cell", ["#ff0000", "%red"])
def test_a_sample_is_not_lost_as_a_comment(save, cell, caplog):
    text = "#colour,x,y\n{},1,2\nblue,2,3\n# blue,0,0\n#checked\nblue,3,5\n"
    for options in ({}, {"drop": 0}, {"target": 0}):
        with pytest.raises(InputError, match="line 2: this may be a sample or a comment"):
            read_samples(save(text.format(cell)), **options)
    assert read_samples(save(text.format(f'"{cell}"'))).targets.tolist() == [2, 3, 5]
    assert "line 4 is left out as a comment" in caplog.text


def test_a_quoted_cell_holds_no_comments(save):
    text = 'x,remark,y\n1,"see\n#4",2\n3,"new",4\n5,old,6\n'
    assert read_samples(save(text), drop="remark").targets.tolist() == [2, 4, 6]


@pytest.mark.parametrize(
    "levels",
    [
        ["18-24", "25-34", "65+"],
        ["1st", "2nd", "3rd"],
        ["3A", "3D", "3E"],
        ["site 2", "site 3", "site 10"],
        ["-", "None", "some"],
        ["?", "EU", "NA"],
        ["36 months", "60 months"],
    ],
)
def test_categories_may_hold_digits(save, levels):
    names = read_samples(save(with_column(*levels[::-1] * 2))).heading.features
    assert names == ("x", *(f"c={level}" for level in levels))


def test_true_and_false_are_numbers(save):
    samples = read_samples(save(with_column("True", "FALSE", "true")))
    assert (samples.heading.features, samples.features[:, 1].tolist()) == (("x", "c"), [1, 0, 1])


@pytest.mark.parametrize("slip", ["aa", "Aa.", "Ａａ"])
def test_levels_that_look_alike_are_noted(save, slip):
    notes = sample_notes(read_samples(save(with_column("Aa", slip, "Aa"))).heading)
    assert f"'Aa' and '{slip}' count as two" in notes[1]


def test_a_column_of_text_may_start_with_many_unknowns(save):
    samples = read_samples(save(with_column(*["NA"] * 30, "paved")))
    assert samples.heading.features == ("x", "c=NA", "c=paved")


def test_accents_are_the_same_however_they_are_coded(save):
    samples = read_samples(save("c,y\né,thé\ne\u0301,the\u0301\no,eau\n"), header=True)
    assert (samples.features.shape[1], set(samples.targets)) == (2, {"thé", "eau"})


def test_many_levels_are_stored_sparsely(save):
    samples = read_samples(save(with_column(*[f"town {at % 50}" for at in range(150)])))
    assert scipy.sparse.issparse(samples.features)
    assert_array_equal(samples.features.toarray()[:, 1:], np.tile(np.eye(50), (3, 1)))
    assert (samples_from(samples).features != samples.features).nnz == 0


@pytest.mark.parametrize(
    ("cells", "line", "cause"),
    [
        ([1, 2, "three", 4], 4, "'three' is not a number"),
        (["one", 2, 3, 4], 2, "'one' is not a number"),
        ([*range(30), "many"], 32, "'many' is not a number"),
        (["?"] * 3, 2, r"'\?' is not a number"),
        (["a", "b", 7, "a"], 4, "'7' stands among text"),
        (["?", 1, 2, 3], 2, r"'\?' is (not )?a number"),
        ([f"P{at}" for at in range(4)], 2, "identifiers.*problem.drop"),
        ([f"P{at % 30}" for at in range(40)], 2, "30 different texts in 40 rows"),
        (["1.5 kg", "2 kg", "3 kg"] * 2, 2, "a number with a unit"),
        (["USD 1.50", "USD 2.00", "USD 3.10"] * 2, 2, "a number with a unit"),
        (["1/2/2024", "1/3/2024"] * 2, 2, "a date or a time"),
        (["5 Jan 2024", "6 Jan 2024"] * 2, 2, "a date or a time"),
    ],
)
def test_text_that_is_no_category_is_refused_by_its_place(save, cells, line, cause):
    text = with_column(*cells)
    with pytest.raises(InputError, match=rf"line {line}, column 2 \(c\): .*{cause}"):
        read_samples(save(text))
    with pytest.raises(InputError, match=rf"'c', row {line - 1} .*{cause}"):
        samples_from(pd.read_csv(io.StringIO(text)))
    assert read_samples(save(text), drop="C").heading.features == ("x",)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (with_column("a", "", "a", "b"), "line 3, .*the cell is empty"),
        ("c,y\na,1\nb,2\na,3\nb,1\nTotal,7\n", "line 6: .*a row of totals"),
    ],
)
def test_gaps_and_totals_are_no_levels(save, text, message):
    with pytest.raises(InputError, match=message):
        read_samples(save(text))


def test_a_matrix_has_no_text(save):
    with pytest.raises(InputError, match=r"line 2, .*'gas' is not a number"):
        read_matrix(save(CARS))


@pytest.mark.parametrize("drop", [["id", "remark"], [0, -1], ("ID", 3)])
def test_columns_that_are_left_out_may_hold_anything(save, drop):
    text = "id,x,y,remark\nA1,1.5,0,\nA2,2,1,see above\n,3,1,4\n"
    for data in (save(text), pd.read_csv(io.StringIO(text))):
        samples = samples_from(data, drop=drop)
        assert samples.heading[:2] == (("x",), "y")
        assert (samples.features.tolist(), samples.targets.tolist()) == (
            [[1.5], [2], [3]],
            [0, 1, 1],
        )
        assert column_of(data, "X").tolist() == [1.5, 2, 3]
        assert column_of(data, "weights.csv") is None


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (CARS, {"drop": "fuell"}, "Did you mean 'fuel'"),
        (CARS, {"drop": "y", "target": "y"}, "'y' is the target"),
        (CARS, {"drop": [0, 1, 2]}, "keeps one column or none"),
        ("1 1:2\n", {"drop": 0}, "columns of a table"),
    ],
)
def test_what_cannot_be_left_out(save, text, options, message):
    with pytest.raises(InputError, match=message):
        read_samples(save(text), **options)


@pytest.mark.parametrize("kind", [object, "string", "str", "category", "string[pyarrow]"])
def test_frames_hold_text_in_many_types(kind):
    frame = pd.read_csv(io.StringIO(CARS)).astype({"fuel": kind, "gear": kind, "size": "Float64"})
    for data in (frame, (frame.drop(columns="y"), frame["y"].astype("Int8"))):
        samples = samples_from(data)
        assert (samples.heading.features, samples.features.tolist()) == (NAMES, FEATURES)
    assert samples_from(frame, "fuel").targets.tolist() == ["gas", "diesel", "gas", "gas"]
    frame.loc[2, "gear"] = None
    with pytest.raises(InputError, match=r"'gear', row 3 .*the value is missing"):
        samples_from(frame)


def test_a_categorical_column_is_taken_at_its_word():
    frame = pd.DataFrame({"zip": pd.Categorical([100, 20]), "on": pd.array([True, False])})
    samples = samples_from((frame, [1, 2]))
    assert samples.heading.features == ("zip=20", "zip=100", "on")
    assert samples.features.tolist() == [[0, 1, 1], [1, 0, 0]]


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (["1", "2"], "a number stored as text"),
        (pd.to_datetime(["2024-01-01"] * 2), "neither a real number nor text"),
        ([1.0, np.inf], "row 2 .*inf is not a finite number"),
        ([[1], [2]], "neither a number nor text"),
    ],
)
def test_other_columns_of_frames_are_refused_by_name(column, message):
    with pytest.raises(InputError, match=f"'c', .*{message}"):
        samples_from((pd.DataFrame({"c": column}), [1, 2]))

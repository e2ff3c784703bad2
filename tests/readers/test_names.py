"""Columns known by name, DataFrames, and masked arrays."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import rayrbc
from rayrbc import InputError, operators, problems, prox
from rayrbc.readers import Samples, read_samples
from rayrbc.readers.inputs import coded_samples, samples_from
from rayrbc.readers.matching import Lead
from rayrbc.readers.samples import sample_notes

FIRST = "age,dose,sick\n1,2,0\n3,4,1\n"


def following(save, text, first=FIRST, target=None):
    lead = Lead("a.csv", read_samples(save(first, "a.csv"), target).heading)
    return lead.arrange("b.csv", coded_samples(save(text, "b.csv"), target, follows=True))


def test_samples_are_still_a_tuple_of_three(save):
    samples = pickle.loads(pickle.dumps(read_samples(save(FIRST))))
    features, targets, zero_based = samples
    assert (features.shape, targets.shape, zero_based) == ((2, 2), (2,), None)
    assert Samples._fields == tuple(samples._asdict()) == ("features", "targets", "zero_based")
    assert samples.heading[:2] == (("age", "dose"), "sick")
    assert samples_from(samples).heading == samples.heading
    assert samples._replace(features=features[:, ::-1]).heading.features is None


@pytest.mark.parametrize("target", [None, 2, "Sick"])
@pytest.mark.parametrize(
    "text",
    ["dose,age,sick\n6,5,1\n", " SICK ;Age; dose\n1;5;6\n", '"Dose ",sick,\xa0age\n6,1,5\n'],
)
def test_columns_follow_the_first_file(save, text, target):
    features, targets, _ = following(save, text, target=target)
    assert (features.tolist(), targets.tolist()) == ([[5, 6]], [1])


def test_text_labels_may_stand_anywhere_in_a_later_file(save):
    features, targets, _ = following(save, "sick,dose,age\nyes,6,5\n")
    assert (features.tolist(), targets.tolist()) == ([[5, 6]], ["yes"])


def test_names_that_differ_only_in_case_are_told_apart_if_both_files_have_them(save):
    assert following(save, "X,x,y\n6,5,1\n", "x,X,y\n1,2,0\n").features.tolist() == [[5, 6]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("age,sick\n5,1\n", "b.csv must be those of a.csv, .* lacks 'dose'"),
        ("age,dose,id,sick\n5,6,7,1\n", "has 'id' in addition"),
        ("age,dose,ill\n5,6,1\n", "lacks 'sick' and has 'ill' in addition"),
        ("age,dose,Age,sick\n5,6,5,1\n", "b.csv has 2 columns named 'age'"),
    ],
)
def test_other_names_are_refused_by_name(save, text, message):
    with pytest.raises(InputError, match=message):
        following(save, text)


def test_notes_name_the_target_and_the_positive_label(save):
    samples = read_samples(save("kind,size\nspam,1\nham,2\n"), "KIND")
    assert sample_notes(samples.heading, samples.targets) == [
        "The target is 'kind', column 0 (counting from 0).",
        "The label 'spam' is the positive class, and 'ham' the negative.",
    ]
    assert sample_notes(read_samples(save("1,2\n")).heading) == ["The target is the last column."]
    assert sample_notes(samples_from((np.eye(2), [1, 2])).heading) == []


def test_frames_may_mix_booleans_with_nullable_numbers():
    frame = pd.get_dummies(pd.DataFrame({"n": pd.array([1, 2], "Int64"), "kind": ["a", "b"]}))
    for data, target in ((frame.assign(y=["no", "yes"]), "Y"), ((frame, ["no", "yes"]), None)):
        samples = samples_from(data, target)
        assert_array_equal(samples.features, [[1, 1, 0], [2, 0, 1]])
        assert samples.heading.features == ("n", "kind_a", "kind_b")
    with pytest.raises(InputError, match=r"'n', row 2 .*the value is missing"):
        samples_from((frame.assign(n=pd.array([1, None], "Int64")), [0, 1]))


def test_the_numbers_of_unnamed_frames_are_matched_only_to_numbers():
    plain = pd.DataFrame([[5.0, 6.0]])
    numbered, worded = (samples_from((X, [1])).heading for X in (plain, plain.add_prefix("x")))
    swapped = samples_from((plain[[1, 0]], [1]))
    assert Lead("a", numbered).arrange("b", swapped).features.tolist() == [[5, 6]]
    assert Lead("a", worded).arrange("b", samples_from((plain, [1]))).features.tolist() == [[5, 6]]


EYE, ONES = np.eye(3), np.ones(3)
SQUARE, ROW = np.ma.masked_equal(EYE + 1, 2), np.ma.masked_equal([1.0, 2.0, 3.0], 2)


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: problems.lasso((SQUARE, ONES)),
        lambda: problems.lasso((list(SQUARE), ONES)),
        lambda: problems.lasso((EYE, ROW)),
        lambda: problems.logistic((EYE, np.ma.masked_equal(["a", "b", "a"], "b"))),
        lambda: problems.federated_least_squares((EYE, ONES), test=(SQUARE, ONES)),
        lambda: problems.Federated([abs] * 3, 1, weights=ROW),
        lambda: problems.affine(SQUARE, ONES),
        lambda: problems.poisson(EYE, ROW),
        lambda: problems.poisson(EYE, ONES, background=ROW),
        lambda: problems.deblur(EYE, psf=SQUARE),
        lambda: problems.nmf(SQUARE, rank=1),
        lambda: problems.constrained(EYE, ONES, ROW),
        lambda: problems.constrained(EYE, ONES, upper=ROW),
        lambda: operators.Affine(EYE, ROW),
        lambda: prox.Box(upper=ROW),
        lambda: prox.L1(ROW),
        lambda: rayrbc.solve(problems.affine(EYE, ONES), start=ROW),
    ],
)
def test_masked_entries_are_refused(attempt):
    with pytest.raises(InputError, match="is a masked array"):
        attempt()


def test_a_masked_array_that_hides_nothing_is_read():
    assert_array_equal(samples_from((np.ma.array(EYE), np.ma.array(ONES))).features, EYE)


@pytest.mark.parametrize("target", [0, "sick"])
def test_a_file_without_a_header_has_its_target_where_the_lead_has(save, target):
    features, targets, _ = following(save, "1,5,6\n", "sick,age,dose\n0,1,2\n", target)
    assert (features.tolist(), targets.tolist()) == ([[5, 6]], [1])


def test_numbered_frames_go_by_position_with_a_note():
    named = pd.DataFrame([[1.0, 5.0, 6.0]], columns=["sick", "age", "dose"])
    numbered = coded_samples(pd.DataFrame(named.to_numpy()), 0, follows=True)
    lead = Lead("a", samples_from(named, 0).heading)
    assert lead.arrange("b", numbered).features.tolist() == [[5, 6]]
    assert "The columns of b have no names" in lead.notes({"b": numbered.heading})[0]


def test_the_column_that_is_no_feature_of_a_pair_is_the_target(caplog):
    frame = pd.DataFrame([[1.0, 6.0, 5.0]], columns=["sick", "dose", "age"])
    lead = Lead("a", samples_from((frame[["age", "dose"]], pd.Series([1], index=[7]))).heading)
    features, targets, _ = lead.arrange("b", coded_samples(frame, follows=True))
    assert (features.tolist(), targets.tolist()) == ([[5, 6]], [1])
    assert "different indexes" in caplog.text


@pytest.mark.parametrize(
    ("make", "classifies"),
    [
        (problems.lasso, False),
        (problems.logistic, True),
        (problems.robust_logistic, True),
        (lambda path: problems.model_fitting(path, "logistic", prox.L1()), True),
        (problems.federated_least_squares, False),
    ],
)
def test_every_run_on_samples_says_what_it_took(save, make, classifies):
    notes = rayrbc.solve(make(save(FIRST + "5,1,0\n2,2,1\n")), max_iterations=0).notes
    assert "The target is 'sick', the last column." in notes
    assert ("The label 1 is the positive class, and 0 the negative." in notes) == classifies

"""Samples that stay in their parts give what reading them whole gives."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pyarrow.dataset as ds
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import dump_svmlight_file

import rayrbc
from rayrbc import Engine, InputError, problems
from rayrbc.checks import check_solution
from rayrbc.core.arrays import dense
from rayrbc.core.errors import FileNotHere
from rayrbc.core.fingerprint import fingerprint
from rayrbc.linalg import gram
from rayrbc.linalg.own_rows import SingleRows
from rayrbc.pieces.losses import means
from rayrbc.problems.regression.in_parts import InParts
from rayrbc.readers import arrow_part, inputs, read_samples, table_rows, text
from rayrbc.readers.incomplete import RowRules
from rayrbc.readers.parts import gathered
from tests.readers.storage import s3_bucket
from tests.readers.test_parts import folder_of
from tests.support import through_the_driver

rng = np.random.default_rng(0)
COUNT = 900
VISITS = pd.DataFrame(
    {
        "age": rng.normal(50, 9, COUNT).astype(np.float32).astype(float),
        "town": rng.choice(["Bern", "Chur", "Zug"], COUNT),
        "dose": rng.integers(0, 5, COUNT) / 4,
        "ill": rng.choice(["true", "false"], COUNT),
        "w": rng.integers(0, 4, COUNT),
        "years": rng.uniform(0.5, 2, COUNT).round(2),
    }
)
RISK = VISITS.age / 20 + VISITS.dose + (VISITS.town == "Zug") + rng.logistic(size=COUNT)
VISITS = VISITS.assign(cost=RISK + 99, kind=np.array(["a", "b", "c"])[np.digitize(RISK, [2.5, 4])])
VISITS = VISITS.assign(calls=rng.poisson(VISITS.years * (1 + VISITS.dose)), sick=RISK > 3)
VISITS["street"] = [f"street {n}" for n in rng.integers(150, size=COUNT)]
GAPPY = VISITS.copy()
GAPPY.loc[300:599, "age"], GAPPY.loc[7, "town"], GAPPY.loc[8, "w"] = np.nan, None, np.nan
GAPPY.loc[400, "town"] = "Thun"  # in no complete row
FEATURES = ["age", "town", "dose", "ill"]


@pytest.fixture(autouse=True)
def all_parts_are_large(monkeypatch):
    monkeypatch.setattr(inputs, "MOST_PARTS_READ_WHOLE", 0)
    monkeypatch.setattr(arrow_part, "CELLS_A_BLOCK", 1)
    monkeypatch.setattr(text, "CHUNK_CHARACTERS", 999)


def in_parts(path, frame, suffix="parquet"):
    options = {"row_group_size": 290} if suffix == "parquet" else {}
    return folder_of(path, [frame[:10], frame[10:700], frame[700:]], suffix, **options)


def libsvm_parts(path):
    X = scipy.sparse.random_array((COUNT, 20), density=0.2, rng=0).toarray().round(2)
    for first in range(0, COUNT, 300):
        own = slice(first, first + 300)
        dump_svmlight_file(X[own], VISITS.sick[own], str(path / f"p{first}"), zero_based=False)
    return X, VISITS.sick.to_numpy(float)


def surveyed(data, target=None, missing="refuse"):
    rules = RowRules(missing=missing)
    return inputs.survey_if_in_parts(gathered(data), target, None, rules, (None, None))


@pytest.mark.parametrize("kind", ["parquet", "csv", "sparse", "data set", "libsvm"])
def test_any_run_of_rows_is_that_of_the_whole(tmp_path, kind):
    frame = GAPPY[[*FEATURES, *["street"] * (kind == "sparse"), "kind"]]
    if kind == "libsvm":
        libsvm_parts(tmp_path)
    else:
        in_parts(tmp_path, frame, "csv" if kind == "csv" else "parquet")
    whole = read_samples(tmp_path, missing="drop")
    data = ds.dataset(tmp_path) if kind == "data set" else tmp_path
    samples = pickle.loads(pickle.dumps(surveyed(data, missing="drop")))
    assert (samples.shape, samples.heading.features) == (whole[0].shape, whole.heading.features)
    assert kind == "data set" or samples.heading.notes == whole.heading.notes
    assert samples.sparse == scipy.sparse.issparse(whole.features)
    assert_array_equal(samples.counts, np.count_nonzero(dense(whole.features), axis=0))
    for run in (range(samples.shape[0]), range(3, 4), range(9, 299), range(298, 590)):
        features, targets, *_ = zip(*samples.blocks(run), strict=True)
        assert_array_equal(np.vstack(list(map(dense, features))), dense(whole.features)[run])
        assert_array_equal(np.concatenate(targets), whole.targets[run])


CASES = {
    "lasso": (problems.lasso, "cost", {}),
    "weighted groups": (problems.lasso, "cost", {"weights": "w", "groups": [1, 2, 0, 2, 1, 0]}),
    "normalized": (problems.logistic, "sick", {"normalize": True, "intercept": False}),
    "sparse": (problems.logistic, "sick", {"l2": 0.01}),
    "classes": (problems.logistic, "kind", {"weights": "w"}),
    "counts": (problems.poisson_regression, "calls", {"weights": "w", "exposure": "years"}),
}


def test_workers_fit_the_svm_that_a_frame_gives(tmp_path):
    frame = GAPPY[[*FEATURES, "w", "sick"]]
    options = {"l2": 0.1, "intercept": True, "missing": "drop", "weights": "w"}
    problem, whole = (problems.svm(data, **options) for data in (in_parts(tmp_path, frame), frame))
    assert isinstance(problem, InParts)
    for workers in (1, 3):
        found = rayrbc.solve(problem, engine=Engine("simulated", workers))
        assert whole.judge(found.solution).error <= 1e-6


@pytest.mark.parametrize("case", CASES)
def test_workers_fit_what_a_frame_gives(tmp_path, monkeypatch, case):
    make, target, options = CASES[case]
    extra = [options[key] for key in ("weights", "exposure") if key in options]
    frame = GAPPY[[*FEATURES, *["street"] * (case == "sparse"), *extra, target]]
    frame = frame.assign(age=frame.age / 7) if case in ("sparse", "weighted groups") else frame
    options = {"intercept": True, "missing": "drop", "test": frame[:9], **options}
    problem, whole = make(in_parts(tmp_path, frame), **options), make(frame, **options)
    assert isinstance(problem, InParts)
    assert problem.strengths == pytest.approx(whole.strengths, rel=1e-9)
    expected = rayrbc.solve(whole, "newton", engine="local", tol=1e-12)
    monkeypatch.setattr(means, "SAMPLES_AT_ONCE", 200)
    for workers in (1, 3):
        with through_the_driver():
            found = rayrbc.solve(problem, "newton", engine=Engine("simulated", workers), tol=1e-12)
        assert found.converged
        assert whole.judge(found.solution).error < 1e-11
        assert found.objective == pytest.approx(expected.objective, rel=1e-10)
        assert found.summary["test_loss"] == pytest.approx(expected.summary["test_loss"], rel=1e-4)
    assert "loss" not in vars(problem)
    by_columns = rayrbc.solve(problem, "rbcd", engine=Engine("local", 2))
    assert whole.judge(by_columns.solution).error < 1e-7
    assert problem.judge(expected.solution).error < 1e-11


def test_libsvm_parts_are_fitted_from_object_storage(tmp_path):
    whole = problems.logistic(libsvm_parts(tmp_path), intercept=True)
    with s3_bucket() as bucket:
        problem = problems.logistic(bucket.upload(tmp_path, "svm"), intercept=True)
        found = rayrbc.solve(problem, "newton", engine=Engine("simulated", 3))
    assert isinstance(problem, InParts)
    assert whole.judge(found.solution).error < 1e-8


def test_float32_is_stored_as_it_is_and_summed_in_float64(tmp_path):
    X = (1e4 + rng.normal(size=(COUNT, 3))).astype(np.float32)
    y = (X - 1e4).astype(float) @ [1.0, -2.0, 3.0] + 5
    problem = problems.lasso(in_parts(tmp_path, pd.DataFrame(X).assign(y=y)), l1=0, intercept=True)
    assert problem.row_sources(2)[0].load()[0].columns.dtype == np.float32
    found = rayrbc.solve(problem, "newton", engine=Engine("local", 2), tol=1e-14)
    assert_allclose(found.x, [1, -2, 3, 5 - 2e4], rtol=1e-10)


@pytest.mark.parametrize(
    ("make", "method", "workers", "keys", "stays"),
    [
        (problems.lasso, "newton", 2, {"intercept": True, "weights": np.arange(COUNT) % 3}, True),
        (problems.lasso, "rbcd", 1, {"groups": [1, 0, 1]}, True),
        (problems.svm, "sdca", 2, {"l2": 0.1, "intercept": True}, True),
        (problems.svm, "sdca", 1, {"l2": 0.1}, True),
        (problems.logistic, "newton", 2, {"normalize": True}, False),
    ],
)
def test_an_array_of_float32_is_the_same_problem_as_in_float64(make, method, workers, keys, stays):
    X = np.random.default_rng(1).normal(1, 2, (COUNT, 3)).astype(np.float32)
    y = np.sign(X @ [1.0, -2.0, 3.0] + np.cos(np.arange(COUNT)))
    single, double = make((X, y), **keys), make((X.astype(float), y), **keys)
    assert isinstance(single.row_sources(2)[0].load()[0], SingleRows) == stays
    assert fingerprint(single.columns) == fingerprint(double.columns)
    found = rayrbc.solve(single, method, engine=Engine("local", workers))
    assert found.converged
    assert check_solution(double, found.solution)


def test_the_caller_holds_no_vector_as_long_as_the_data(tmp_path, monkeypatch):
    monkeypatch.setattr(arrow_part, "CELLS_A_BLOCK", 2**13)
    frame = pd.DataFrame({"x": rng.normal(size=400_000), "town": ["Bern", "Chur"] * 200_000})
    folder = folder_of(tmp_path, [frame.assign(w=2.0, y=np.where(frame.x > 1, "yes", "no"))])
    tracemalloc.start()
    problem = problems.logistic(folder, weights="w", intercept=True, normalize=True)
    sent = pickle.dumps((problem.row_sources(4), problem.inputs(), problem.placement))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(frame) / 2
    assert len(sent) < len(frame) / 10
    assert problem.method_for(1, 1, False) == "newton"


def test_a_worker_holds_its_rows_once_and_few_vectors_beside_them(tmp_path, monkeypatch):
    monkeypatch.setattr(arrow_part, "CELLS_A_BLOCK", 2**13)
    monkeypatch.setattr(means, "SAMPLES_AT_ONCE", 2**11)
    monkeypatch.setattr(gram, "DENSE_ENTRIES", 2**13)
    for module in ("methods.newton", "forms.composite.by_rows"):  # it allocates an untouched block
        monkeypatch.setattr(f"rayrbc.{module}.keep_freed_memory", lambda: None)
    X = rng.normal(9, size=(count := 40_000, 24))
    frame = pd.DataFrame(X).assign(y=X[:, 0] - 9 > rng.logistic(size=count))
    problem = problems.logistic(folder_of(tmp_path, [frame]), intercept=True)
    rayrbc.solve(problem, "newton", engine="local")  # loads the compiled code
    tracemalloc.start()
    assert rayrbc.solve(problem, "newton", engine="local").converged
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * count * (25 + 10)


def test_a_part_that_has_changed_is_noticed_and_rows_can_be_carried(tmp_path):
    frame = VISITS[["age", "cost"]]
    first, last = problems.lasso(in_parts(tmp_path, frame)).row_sources(2)
    carried = pickle.loads(pickle.dumps(last.carrying()))
    frame[700:].assign(age=1.0).to_parquet(tmp_path / "part-2.parquet", index=False)
    assert_array_equal(first.load()[0].matrix[:, 0], frame.age[:450])
    with pytest.raises(FileNotHere, match="has changed"):
        last.load()
    (tmp_path / "part-2.parquet").unlink()
    with pytest.raises(FileNotHere, match=r"part-2\.parquet"):
        last.load()
    assert_array_equal(carried.load()[0].matrix[:, 0], frame.age[450:])


@pytest.mark.parametrize("change", [np.negative, np.flip])
def test_a_change_that_keeps_the_sum_of_the_bits_is_noticed(tmp_path, change):
    frame = VISITS[["age", "cost"]]
    problem = problems.lasso(in_parts(tmp_path, frame))
    changed = frame[:10].assign(cost=change(frame.cost[:10].to_numpy()))
    changed.to_parquet(tmp_path / "part-0.parquet", index=False)
    with pytest.raises(InputError, match="has changed"):
        rayrbc.solve(problem, "newton")


def test_a_checkpoint_goes_by_the_content_and_not_by_the_parts(tmp_path):
    frame, kept = VISITS[["age", "town", "sick"]], {"checkpoint": tmp_path / "run"}

    def run(data, workers, **options):
        engine = Engine("local", workers)
        return rayrbc.solve(problems.logistic(data, l2=0.01), "newton", engine=engine, **options)

    run(in_parts(tmp_path / "a", frame), 2, max_iterations=1, **kept)
    with pytest.raises(InputError, match="another problem"):
        run(in_parts(tmp_path / "b", frame.assign(sick=~frame.sick)), 2, resume=True, **kept)
    resumed = run(folder_of(tmp_path / "c", [frame]), 1, resume=True, **kept)
    assert_allclose(resumed.x, run(frame, 1).x, rtol=1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"w": np.arange(COUNT) % 500 - 1}, "Row 1 of .* has a negative weight"),
        ({"w": 0}, "all zero"),
        ({"years": 0.0, "w": np.arange(COUNT) // 800, "calls": 1}, "Row 801 .* an exposure of 0"),
        ({"calls": np.arange(COUNT) - 2, "w": 1}, "counts must be non-negative.* -2"),
        ({"town": [f"T{n}" for n in range(COUNT)]}, "10 different texts in 10 rows"),
        ({"age": np.where(np.arange(COUNT) == 750, np.inf, 1)}, "part-2.parquet, row 51, .*'inf'"),
    ],
)
def test_the_survey_refuses_what_workers_would(tmp_path, monkeypatch, change, message):
    monkeypatch.setattr(table_rows, "MOST_RARE_LEVELS", 5)
    folder = in_parts(tmp_path, VISITS[["age", "town", "w", "years", "calls"]].assign(**change))
    with pytest.raises(InputError, match=message):
        problems.poisson_regression(folder, weights="w", exposure="years")


def test_a_column_that_begins_with_gaps_is_not_kept_as_text(tmp_path, monkeypatch):
    monkeypatch.setattr(table_rows, "MOST_RARE_LEVELS", 5)
    frame = VISITS[["age", "cost"]].assign(age=VISITS.age.where(VISITS.index >= 10))
    samples = surveyed(in_parts(tmp_path, frame, "csv"), missing="drop")
    assert_array_equal(next(samples.blocks(range(2))).features[:, 0], VISITS.age[10:12])
    assert repr(float(VISITS.age[500])).encode() not in pickle.dumps(samples)


def test_targets_too_many_to_be_classes_keep_their_mean(tmp_path):
    frame = pd.DataFrame({"x": rng.normal(size=3000), "y": rng.normal(7, size=3000)})
    problem = problems.lasso(in_parts(tmp_path, frame), intercept=True)
    assert problem.origin[-1] == pytest.approx(frame.y.mean(), rel=1e-12)
    with pytest.raises(InputError, match="too many or too fine to be classes"):
        problems.logistic(tmp_path)

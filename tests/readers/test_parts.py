"""Data as they are kept give the samples of the same table in one clean CSV file."""

import datetime
import gzip
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import dump_svmlight_file

import rayrbc
from rayrbc import InputError, problems
from rayrbc.readers import arrow_part, read_matrix, read_samples
from rayrbc.readers.inputs import samples_from
from tests.readers.storage import s3_bucket

rng = np.random.default_rng(0)
FLATS = pd.DataFrame(
    {
        "id": [f"F{n}" for n in range(60)],
        "area": rng.uniform(30, 120, 60).round(2),
        "town": ["Bern"] * 20 + list(rng.choice(["Bern", "Chur", "St. Gallen"], 40)),
        "lift": rng.random(60) < 0.5,
        "w": rng.integers(0, 4, 60),
        "year": np.repeat([2021, 2022, 2023], 20),
        "price": rng.normal(500, 90, 60).round(1),
    }
)
THIRDS = [FLATS[first : first + 20] for first in (0, 20, 40)]


def folder_of(path, frames=THIRDS, suffix="parquet", **options):
    path.mkdir(exist_ok=True)
    (path / "_SUCCESS").touch()
    for at, frame in enumerate(frames):
        file = path / f"part-{at}.{suffix}"
        (frame.to_parquet if suffix == "parquet" else frame.to_csv)(file, index=False, **options)
        (path / f".{file.name}.crc").write_bytes(b"crc\0")
    return path


def parquet(path, **columns):
    pq.write_table(pa.table(columns), path)
    return path


def partitioned(path, suffix="parquet"):
    for year, frame in FLATS.groupby("year"):
        folder_of(path / f"year={year}", [frame.drop(columns="year")], suffix)
    return path


def with_empty_parts(path, suffix):
    folder_of(path, [FLATS[:0], *THIRDS, FLATS[:0]], suffix)
    (path / "part-9").touch()
    (path / "part-99.gz").write_bytes(gzip.compress(b""))
    return path


def headed_once(path):
    FLATS[:20].to_csv(folder_of(path, suffix="csv", header=False) / "part-0.csv", index=False)
    return path


def one_file(path, frame=FLATS, **options):
    frame.to_parquet(path / "flats", **options)
    return path / "flats"


KEPT = {
    "a Parquet file": lambda path: one_file(path, row_group_size=7),
    "an unnamed index": lambda path: one_file(path, FLATS.set_axis(FLATS.index**2)),
    "a named index": lambda path: one_file(path, FLATS.set_index("id")),
    "dictionaries": lambda path: one_file(path, FLATS.astype({"town": "category"})),
    "only strings": lambda path: one_file(path, FLATS.astype(str)),
    "a folder": folder_of,
    "a pattern": lambda path: f"{folder_of(path)}/*.parquet",
    "a list": lambda path: sorted(folder_of(path).glob("*.parquet")),
    "a list of two": lambda path: sorted(folder_of(path, [FLATS[:1], FLATS[1:]]).glob("p*")),
    "a file URI": lambda path: folder_of(path).as_uri(),
    "other orders": lambda path: folder_of(path, [FLATS[:9], FLATS[9:].iloc[:, :0:-1]]),
    "partitions": partitioned,
    "partitions by a pattern": lambda path: f"{partitioned(path)}/**/*",
    "partitions of CSV": lambda path: partitioned(path, "csv"),
    "CSV parts": lambda path: folder_of(path, suffix="csv.gz", sep=";", decimal=","),
    "two CSV parts": lambda p: sorted(folder_of(p, [FLATS[:59], FLATS[59:]], "csv").glob("p*")),
    "one header": headed_once,
    "empty Parquet parts": lambda path: with_empty_parts(path, "parquet"),
    "empty CSV parts": lambda path: with_empty_parts(path, "csv"),
    "an Arrow table": lambda _: pa.table(FLATS),
    "an Arrow stream": lambda _: pa.table(FLATS).to_reader(9),
    "an Arrow data set": lambda path: ds.dataset(folder_of(path)),
    "Polars": lambda _: pl.from_pandas(FLATS).cast({"town": pl.Categorical}),
    "lazy Polars": lambda _: pl.from_pandas(FLATS).lazy(),
}


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    FLATS.to_csv(path := tmp_path_factory.mktemp("clean") / "flats.csv", index=False)
    return path


@pytest.fixture(scope="module")
def bucket():
    with s3_bucket() as made:
        yield made


def assert_same(samples, expected):
    assert samples.heading[:2] == expected.heading[:2]
    assert_array_equal(samples.features, expected.features)
    assert_array_equal(samples.targets, expected.targets)


def fit(data, **options):
    problem = problems.lasso(data, drop="id", weights="w", intercept=True, l1=0.5, **options)
    return rayrbc.solve(problem, engine="local")


def test_the_clean_file_is_what_pandas_makes_of_it(clean):
    samples, dummies = (
        read_samples(clean, drop="id"),
        pd.get_dummies(FLATS, "town", "=", columns=["town"]),
    )
    assert_array_equal(samples.features, dummies[list(samples.heading.features)].astype(float))


@pytest.mark.parametrize("way", KEPT)
def test_every_way_of_keeping_a_table_gives_its_samples(tmp_path, clean, way):
    assert_same(read_samples(KEPT[way](tmp_path), drop="id"), read_samples(clean, drop="id"))


@pytest.mark.parametrize(
    "way", ["a Parquet file", "partitions", "two CSV parts", "an Arrow stream"]
)
def test_weights_and_test_samples_follow_the_same_rules(tmp_path, clean, way):
    found, expected = fit(KEPT[way](tmp_path), test=KEPT[way](tmp_path)), fit(clean, test=clean)
    assert_array_equal(found.x, expected.x)
    assert found.summary["test_loss"] == expected.summary["test_loss"]


@pytest.mark.parametrize("price", [None, np.nan, "absent"])
def test_test_samples_may_lack_their_targets(tmp_path, clean, price):
    test = FLATS.drop(columns="price") if price == "absent" else FLATS.assign(price=price)
    found, expected = fit(clean, test=folder_of(tmp_path, [test])), fit(clean, test=clean)
    assert "test_loss" not in found.summary
    assert_array_equal(*(one.tables["predictions"]["prediction"] for one in (found, expected)))


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_missing_values_are_refused_by_their_place_or_dropped(tmp_path, suffix):
    gappy = FLATS.copy()
    gappy.loc[20:39, "area"], gappy.loc[45, "town"], gappy.loc[50, "price"] = np.nan, None, np.nan
    gappy.loc[22, "town"] = "Thun"  # in no complete row
    folder = folder_of(tmp_path / "parts", [gappy[:20], gappy[20:40], gappy[40:]], suffix)
    place = "row 1, column 'area'" if suffix == "parquet" else r"line 2, column 2 \(area\)"
    with pytest.raises(InputError, match=f"part-1.{suffix}, {place}: .*problem.missing=drop"):
        read_samples(folder, drop="id")
    gappy.dropna().to_csv(complete := tmp_path / "complete.csv", index=False)
    samples = read_samples(folder, drop="id", missing="drop")
    assert_same(samples, read_samples(complete, drop="id"))
    assert "22 of 60 rows are left out" in samples.heading.notes[0]


def test_numbers_of_every_type_are_those_of_their_digits(tmp_path):
    columns = {
        "a.b": pa.array([Decimal("0.1"), Decimal("123456789.012345678")]),
        "big": pa.array([2**63 + 1, 0], pa.uint64()),
        "single": pa.array([0.5, 0.1], pa.float32()),
        "zip": pa.array([8001, 3000]).dictionary_encode(),
        "y": [True, False],
    }
    rows = [[0.1, 2.0**63, 0.5, 0, 1], [123456789.012345678, 0, float(np.float32(0.1)), 1, 0]]
    samples = read_samples(pa.table(columns))
    assert samples.heading.features == ("a.b", "big", "single", "zip=3000", "zip=8001")
    assert (samples.features.tolist(), samples.targets.tolist()) == (rows, [1, 0])
    assert read_matrix(parquet(tmp_path / "a", **columns))[:, :3].tolist() == [r[:3] for r in rows]


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        ([datetime.datetime(2024, 1, 1)] * 2, "timestamp.* is neither a real number nor text"),
        ([[1.0], [2.0]], "list<.* is neither"),
        ([{"u": 1}, {"u": 2}], "struct<.* is neither"),
        ([b"a", b"b"], "binary is neither"),
        ([None, None], "the value is missing"),
        (["a", None], "the value is missing"),
        ([1.0, np.inf], "'inf' is not a finite number"),
        (["1.5", "many"], "'many' is not a number"),
        (["P1", "P2"], ".*look like identifiers"),
    ],
)
def test_other_columns_are_refused_by_name_and_not_read_if_dropped(tmp_path, cells, cause):
    file = parquet(tmp_path / "a.parquet", x=[1, 2], c=cells, y=[3, 4])
    with pytest.raises(InputError, match=f"a.parquet, .*column 'c': {cause}"):
        read_samples(file)
    assert read_samples(file, drop="c").features.tolist() == [[1], [2]]


def test_only_the_columns_needed_are_read(tmp_path, clean):
    content = bytearray((file := one_file(tmp_path)).read_bytes())
    ids = pq.read_metadata(file).row_group(0).column(0)
    content[8 : ids.total_compressed_size] = bytes(ids.total_compressed_size - 8)
    file.write_bytes(content)
    assert_same(read_samples(file, drop="id"), read_samples(clean, drop="id"))
    with pytest.raises(InputError, match="flats is damaged"):
        read_samples(file)


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
@pytest.mark.parametrize(
    ("odd", "message"),
    [
        (THIRDS[1].drop(columns="area"), "part-1.* must be those of .*part-0.* lacks 'area'"),
        (THIRDS[1].assign(floor=3), "part-1.* has 'floor' in addition"),
        (
            THIRDS[1].assign(area="large"),
            r"'area' holds text in \S*part-1|part-1.*\(area\): 'large",
        ),
    ],
)
def test_parts_that_disagree_are_refused_by_name(tmp_path, suffix, odd, message):
    folder_of(tmp_path, [THIRDS[0], odd], suffix)
    with pytest.raises(InputError, match=message):
        read_samples(tmp_path, drop="id")
    assert len(read_samples(tmp_path, drop=["id", "floor" if "floor" in odd else "area"])[1]) == 40


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("part-1.parquet", b"PAR1\x15\x04" + bytes(99), "part-1.parquet is damaged or cut short"),
        ("part-1.parquet", b"", "part-1.parquet is damaged or cut short"),
        ("README.md", b"Flats\n", r"README.md is plain text, but .* such as \*.parquet"),
        ("_delta_log/0.json", b"{}", "a table of Delta Lake"),
    ],
)
def test_a_damaged_or_stray_file_is_named(tmp_path, name, content, message):
    (file := folder_of(tmp_path) / name).parent.mkdir(exist_ok=True)
    file.write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_samples(tmp_path, drop="id")


def test_what_holds_no_samples_says_so(tmp_path):
    with pytest.raises(InputError, match="holds no files with samples"):
        read_samples(tmp_path)
    with pytest.raises(InputError, match=r"No file matches .*\*.csv"):
        read_samples(tmp_path / "*.csv")
    with pytest.raises(InputError, match="holds no rows"):
        read_samples(folder_of(tmp_path, [FLATS[:0]]))
    with pytest.raises(InputError, match=r"part-0.parquet is given twice"):
        read_samples([tmp_path, tmp_path / "*.parquet"])


def test_keys_of_folders_are_columns_like_any_other(tmp_path):
    for at, town in enumerate(["St.%20Gallen", "__HIVE_DEFAULT_PARTITION__", "Z%C3%BCrich"]):
        folder_of(tmp_path / f"town={town}", [pd.DataFrame({"x": [at, 5], "y": [1, 2]})])
    with pytest.raises(InputError, match="the folder's key 'town': the value is missing"):
        read_samples(tmp_path)
    samples = read_samples(tmp_path, missing="drop")
    assert samples.heading[:2] == (("x", "town=St. Gallen", "town=Zürich"), "y")
    assert read_samples(tmp_path, "town", missing="drop").targets[-1] == "Zürich"


def test_rows_are_counted_across_blocks_and_row_groups(tmp_path, monkeypatch):
    monkeypatch.setattr(arrow_part, "CELLS_A_BLOCK", 1)
    x = np.where(np.arange(900) == 876, np.nan, 1.0)
    pq.write_table(pa.table({"x": x, "y": x}), tmp_path / "a", row_group_size=300)
    with pytest.raises(InputError, match="row 877, column 'x'"):
        read_samples(tmp_path / "a")


def test_libsvm_parts_are_numbered_alike(tmp_path):
    X, y = np.tril(rng.integers(1, 9, (9, 6))) * (np.arange(9) != 4)[:, None], np.arange(9.0)
    X[5:, 0] = 0  # only the first part shows that indices count from 0
    for first, stop in (0, 4), (4, 5), (5, 9):
        dump_svmlight_file(X[first:stop], y[first:stop], str(tmp_path / f"part-{first}"))
    for data in (tmp_path, tmp_path / "part-?", [tmp_path / "part-[04]", tmp_path / "part-5"]):
        features, targets, zero_based = samples_from(data)
        assert (features.toarray().tolist(), targets.tolist()) == (X.tolist(), y.tolist())
        assert zero_based


@pytest.mark.parametrize(
    "targets", ["5\n6\n", "5,6\n", "y\n5\n6\n", ",y\n0,5\n1,6\n", ",0\n0,5\n1,6\n"]
)
def test_a_list_of_features_and_targets_is_still_a_pair(save, tmp_path, targets):
    for features in (save("1,2\n3,4\n"), parquet(tmp_path / "x", a=[1, 3], b=[2, 4])):
        samples = samples_from([features, save(targets, "y.csv")])
        assert (samples.features.tolist(), samples.targets.tolist()) == ([[1, 2], [3, 4]], [5, 6])


def test_a_pair_may_hold_a_table_of_polars(clean):
    frame = pl.from_pandas(FLATS)
    samples = samples_from((frame.drop("price"), frame["price"]), drop="id")
    assert_array_equal(samples.features, read_samples(clean, drop="id").features)


def test_a_ray_dataset_gives_its_samples_in_order(clean):
    import ray.data

    from rayrbc.engines.ray import cluster

    cluster.connect()
    data = ray.data.from_arrow([pa.table(frame) for frame in THIRDS])
    assert_array_equal(fit(data).x, fit(clean).x)


@pytest.mark.parametrize("suffix", ["parquet", "csv.gz"])
def test_parts_are_read_from_object_storage(tmp_path, clean, bucket, suffix):
    expected = read_samples(clean, drop="id")
    assert_same(
        read_samples(bucket.upload(partitioned(tmp_path, suffix), suffix), drop="id"), expected
    )
    assert_same(read_samples(bucket.uri(f"{suffix}/year=*/*.{suffix}"), drop="id"), expected)
    assert len(read_samples(bucket.uri(f"{suffix}/year=2022/part-0.{suffix}"), drop="id")[1]) == 20
    with pytest.raises(InputError, match=r"No file exists at s3://data/nothing\.$"):
        read_samples(bucket.uri("nothing"))


def test_a_password_in_a_uri_is_refused_unseen(bucket):
    with pytest.raises(InputError, match="must not hold a password") as refusal:
        read_samples(bucket.uri("a").replace("//", "//test:se/cret@"))
    assert "cret" not in str(refusal.value)


def test_clients_may_keep_their_samples_in_parts(tmp_path, bucket):
    def solved(data):
        problem = problems.federated_least_squares(data, drop=["id", "year"], l2=0.1)
        assert problem.blocks == 3
        return rayrbc.solve(problem, engine="local", max_iterations=3).x

    frames = [frame.assign(town=np.resize(["Bern", "Chur"], 20)) for frame in THIRDS]
    expected, files = solved(frames), folder_of(tmp_path / "files", frames)
    (sites := tmp_path / "sites").mkdir()
    folders = [folder_of(sites / f"site={at}", [f[:5], f[5:]]) for at, f in enumerate(frames)]
    remote = bucket.upload(sites, "sites")
    for data in (files, files / "*.parquet", sites, folders, remote, list(map(pa.table, frames))):
        assert_allclose(solved(data), expected, rtol=1e-12)


def test_a_clients_file_may_start_with_an_underscore(tmp_path):
    for name in ("a.csv", "_other.csv"):
        (tmp_path / name).write_text("x,y\n1,2\n3,5\n")
    (tmp_path / "_SUCCESS").touch()
    assert problems.federated_least_squares(tmp_path).blocks == 2
    assert len(read_samples(tmp_path).targets) == 2  # among parts it is a marker, as for Hadoop

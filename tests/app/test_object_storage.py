"""Runs whose folder is in object storage."""

import json
import os
import tempfile
import threading

import numpy as np
import pytest

import rayrbc
from rayrbc.app import mirror
from rayrbc.core.errors import ClusterError, InputError
from rayrbc.core.locations import located
from rayrbc.run.loop import Loop
from tests.app.helpers import GAME, solution, start
from tests.clusters import Node, running_cluster
from tests.core.processes import eventually
from tests.readers.storage import s3_bucket

ENDLESS = ("sampling=nice", "stop.tol=0", "checkpoint.every_seconds=0")


@pytest.fixture(scope="module")
def bucket(tmp_path_factory):
    with s3_bucket() as made:
        made.upload(tmp_path_factory.mktemp("empty"), "")
        yield made


@pytest.fixture
def uri(bucket, tmp_path, monkeypatch):
    (tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))
    return bucket.uri(tmp_path.name)


def names(uri):
    return {file.name for file in located(uri).iterdir()} if located(uri).exists() else set()


def assert_undisturbed(uri, rounds):
    game = rayrbc.problems.minimax(40, blocks=8)
    expected = rayrbc.solve(game, sampling="nice", tol=0, max_iterations=rounds)
    with (located(uri) / "solution.npz").open() as file, np.load(file) as arrays:
        np.testing.assert_allclose(arrays["x"], expected.x, rtol=0, atol=1e-10)
    with (located(uri) / "result.json").open() as file:
        assert json.load(file)["iterations"] == rounds


def test_a_run_is_stored_and_resumed_and_not_overwritten(tracked, uri, tmp_path, store, experiment):
    shown = f"s3://data/{tmp_path.name}"
    first = tracked(*GAME, *ENDLESS, "stop.max_iterations=10", f"output={uri}")
    assert (first.code, f"Results: {shown}?..." in first.out) == (0, True)
    again = tracked(*GAME, f"output={uri}")
    assert (again.code, f"{shown} holds an earlier run" in again.err) == (2, True)
    assert_undisturbed(uri, 10)
    assert tracked(f"resume={uri}", "stop.max_iterations=25").code == 0
    assert_undisturbed(uri, 25)
    assert len([name for name in names(uri) if name.startswith("checkpoint")]) == 2
    [run] = store.runs(experiment)
    assert (run.data.tags["folder"], "convergence.png" in store.artifacts(run)) == (shown, True)
    assert [file.name for file in tmp_path.rglob("*")] == ["scratch"]


def test_a_run_starts_from_a_stored_run_or_file(untracked, uri, bucket, tmp_path):
    untracked(*GAME, "stop.max_passes=3", f"output={uri}")
    with (located(uri) / "solution.npz").open() as file, np.load(file) as arrays:
        x = arrays["x"]
    for number, place in enumerate((uri, bucket.uri(f"{tmp_path.name}/solution.npz"))):
        outcome = untracked(*GAME, "stop.max_passes=0", f"start={place}", f"output={number}")
        assert outcome.code == 0, outcome
        np.testing.assert_allclose(solution(str(number)), x, rtol=1e-12)
    sweep = "-m", *GAME, "stop.max_passes=0", f"start={uri}", "seed=0,1", "sweep.parallel=1"
    assert untracked(*sweep).code == 0
    assert "2 finished earlier" in untracked(*sweep).out
    refused = untracked(*GAME, f"start={bucket.uri('absent')}")
    assert (refused.code, "s3://data/absent is neither" in refused.err) == (2, True)


def test_what_cannot_be_done_is_refused_and_leaves_nothing(untracked, uri, tmp_path):
    for words, cause in (
        ([f"resume={uri}"], "is not a run's folder"),
        ([*GAME, f"output={uri.replace('//data', '//absent')}"], "cannot be reached"),
        ([*GAME, "problem.blocks=99", f"output={uri}"], "99"),
        (["-m", *GAME, "seed=0,1", f"output={uri}"], "a folder on this machine"),
    ):
        refused = untracked(*words)
        assert (refused.code, cause in refused.err) == (2, True), refused.err
    assert not names(uri)
    assert [file.name for file in tmp_path.rglob("*")] == ["scratch"]


def test_results_that_the_storage_refuses_are_kept(untracked, uri, tmp_path, monkeypatch):
    def put(self, name, source, put=mirror.Mirror._put):
        if name == "solution.npz":
            raise InputError("The bucket is full.")
        put(self, name, source)

    monkeypatch.setattr(mirror.Mirror, "_put", put)
    ended = untracked(*GAME, f"output={uri}")
    [kept] = tmp_path.glob("scratch/*/result.json")
    assert (ended.code, f"are in {kept.parent} instead" in ended.err) == (1, True)
    assert "result.json" not in names(uri)


def test_an_upload_that_begins_as_the_run_ends_deletes_nothing(uri, monkeypatch):
    def late(self, until):
        until.wait()
        eventually(lambda: not self.path.exists(), 0.3)
        self.upload()
        has_ended.set()

    has_ended = threading.Event()
    monkeypatch.setattr(mirror.Mirror, "keep_uploading", late)
    with mirror.mirrored(located(uri), ()) as copy:
        (copy.path / "solution.npz").write_text("kept")
    assert has_ended.wait(30)
    assert names(uri) == {"solution.npz"}


def test_a_checkpoint_replaced_during_the_listing_stays_in_the_storage(uri, monkeypatch):
    def walk(path):
        listed = list(real_walk(path))
        (path / "checkpoint-1.npz").rename(path / "checkpoint-2.npz")
        return listed

    copy, real_walk = mirror.Mirror(located(uri)), os.walk
    (copy.path / "checkpoint-1.npz").write_text("state")
    copy.upload()
    with monkeypatch.context() as patch:
        patch.setattr(os, "walk", walk)
        copy.upload()
    assert names(uri) == {"checkpoint-1.npz"}
    copy.upload()
    assert names(uri) == {"checkpoint-2.npz"}


def test_a_resumed_run_that_fails_empties_no_artifact(tracked, uri, tmp_path, store, experiment):
    def fail(*_):
        raise ClusterError("Lost the cluster.")

    assert tracked(*GAME, *ENDLESS, "stop.max_iterations=10", f"output={uri}").code == 0
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Loop, "_advance", fail)
        assert tracked(f"resume={uri}", "stop.max_iterations=25").code == 1
    [run] = store.runs(experiment)
    artifacts = located(run.info.artifact_uri)
    assert json.loads((artifacts / "result.json").read_text())["iterations"] == 10
    assert (artifacts / "history.csv").stat().st_size


@pytest.mark.slow
def test_a_run_whose_head_is_destroyed_resumes_on_a_new_cluster(uri, tmp_path):
    rounds, scratch = 600, {"TMPDIR": str(tmp_path / "scratch")}
    words = [*GAME, *ENDLESS, f"stop.max_iterations={rounds}", "tracking.enabled=false"]
    with (
        running_cluster(head_cpus=1, worker_cpus=(1,)) as cluster,
        start(
            *words, "engine.workers=2", f"output={uri}", env=cluster.environment | scratch
        ) as run,
    ):
        assert eventually(lambda: any("checkpoint" in name for name in names(uri)), 200)
        Node([run.pid]).kill()
        cluster.head.kill()
    assert "result.json" not in names(uri)
    with running_cluster() as cluster, start(f"resume={uri}", env=cluster.environment) as run:
        said = run.communicate(timeout=300)[0]
    assert (run.returncode, "from the beginning" in said) == (0, False), said
    assert_undisturbed(uri, rounds)

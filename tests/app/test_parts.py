"""The command takes folders, patterns, lists and URIs as paths."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from rayrbc.forms.composite.streamed import Streamed
from rayrbc.problems.regression.in_parts import ModelSamples
from rayrbc.readers import inputs
from tests.app.helpers import solution
from tests.readers.storage import s3_bucket

LASSO = ("problem=lasso", "problem.l1=0", "problem.drop=[site]")


@pytest.fixture(scope="module")
def bucket():
    with s3_bucket() as made:
        yield made


def write(slope, folder="sales"):
    """With the same sizes and dates whatever the slope."""
    for site in (1, 2):
        (inner := Path(folder, f"site={site}")).mkdir(parents=True, exist_ok=True)
        x = np.array([1.0, 2.0]) * site
        pd.DataFrame({"x": x, "y": slope * x}).to_parquet(inner / "p.parquet", compression=None)
        for path in (inner / "p.parquet", inner):
            os.utime(path, (0, 0))


@pytest.mark.parametrize("data", ["sales", "sal*", "sales/site=*/*.parquet", "[sales]", "s3"])
def test_a_run_names_its_parts_from_anywhere(tracked, store, experiment, bucket, data):
    write(3)
    data = bucket.upload("sales", "run") if data == "s3" else data
    assert tracked(*LASSO, f"problem.data={data}", "output=run").code == 0
    np.testing.assert_allclose(solution("run"), [3])
    saved = yaml.safe_load(Path("run/config.yaml").read_text())["problem"]["data"]
    anchored = data if "://" in data else str(Path(data.strip("[]")).absolute())
    assert saved in (anchored, [anchored])
    [given] = store.runs(experiment)[0].inputs.dataset_inputs
    source = json.loads(given.dataset.source)["uri"]
    assert source.startswith((str(Path("sales").absolute()), "s3://data/run"))


@pytest.mark.parametrize("is_remote", [False, True])
def test_a_sweep_runs_again_when_a_part_has_changed(untracked, bucket, is_remote):
    data = bucket.uri("sweep") if is_remote else "sales"
    for slope in (3, 5):
        write(slope)
        bucket.upload("sales", "sweep")
        for is_repeated in (False, True):
            out = untracked("-m", "sweep.parallel=1", *LASSO, f"problem.data={data}").out
            assert ("1 finished earlier" in out) == is_repeated
    found = sorted(solution(folder)[0] for folder in Path("multirun/rayrbc").iterdir())
    np.testing.assert_allclose(found, [3, 5])


def test_a_checkpoint_knows_parts_by_their_content(untracked):
    write(3)
    untracked(*LASSO, "problem.data=sales", "output=run", "stop.max_iterations=0")
    shutil.move("sales", "moved")
    write(5)
    refusal = untracked("resume=run", "stop.max_iterations=9")
    assert refusal.code == 2
    assert "another problem" in refusal.err
    assert untracked("resume=run", "stop.max_iterations=9", "problem.data=moved").code == 0


def test_the_command_leaves_large_parts_to_the_workers(tracked, monkeypatch):
    monkeypatch.setattr(inputs, "MOST_PARTS_READ_WHOLE", 0)
    monkeypatch.delattr(ModelSamples, "loss")  # of all the targets
    monkeypatch.delattr(Streamed, "pieces")
    write(3)
    words = "algorithm=newton", "engine=simulated", "engine.workers=2", "problem.intercept=true"
    assert tracked(*LASSO, "problem.data=sales", *words, "output=run").code == 0
    np.testing.assert_allclose(solution("run"), [3, 0], atol=1e-7)

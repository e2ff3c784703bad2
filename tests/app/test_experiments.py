"""Presets, and the reports of experiments and sweeps."""

import re
from pathlib import Path

import numpy as np
import pytest

from rayrbc.app.catalog import Catalog
from rayrbc.app.presets import MissingData, experiment
from rayrbc.app.report.curves import bands
from rayrbc.app.report.grouping import placed
from rayrbc.app.report.outline import Column, Outline, Plot
from rayrbc.app.report.section import Section, Trace
from rayrbc.app.report.tables import Table
from rayrbc.app.sweep import Sweep
from rayrbc.core.errors import InputError
from tests.app.helpers import GAME, record
from tests.support import DATA

PRESETS = list(Catalog().files("experiment"))
SERIAL = "sweep.parallel=1"
HOSTILE = "<script>$x^$</script>"
OWN_PRESET = f"""\
# A study
overrides: problem=minimax problem.blocks=4 problem.seed=${{seed}} stop.tol=1e-6
seeds: 5
panels:
  data: problem=robust_logistic problem.data=${{dataset:sets/cats}}
curves:
  RCOG: algorithm=rcog
  {HOSTILE}: algorithm=arcog
datasets:
  sets/cats: cats from the cat archive
pictures: [convergence.png]
quick:
  seeds: 2
  panels:
    p = 8: problem.dimension=8
    p = 12: {{overrides: problem.dimension=12, curves: {{OG: algorithm=og}}}}
"""


def planned(name, *words):
    try:
        return experiment(
            Catalog(), [f"experiment={name}", f"experiment.data={DATA}", *words], None
        )
    except MissingData as missing:
        pytest.skip(str(missing))


@pytest.mark.parametrize("name", PRESETS)
def test_a_preset_runs_at_its_quick_size(name, tracker, tmp_path):
    words = ("experiment.size=quick", "experiment.seeds=1", "tracking.enabled=false", SERIAL)
    plan = planned(name, *words, "report.formats=[]", f"output={tmp_path}")
    assert Sweep(Catalog(), plan, tracker).run() == 0
    for member in plan.members:
        written = record(plan.folder_for(member).path)
        assert written["iterations"] > 0
        assert "could not be written" not in str(written["notes"])
    page = (plan.folder / "report" / "report.html").read_text()
    panels = {member.tags["panel"] for member in plan.members}
    assert page.count("<img") == len(panels) * (
        len(plan.outline.plots) + len(plan.outline.pictures)
    )


@pytest.mark.parametrize("name", PRESETS)
def test_a_preset_composes_at_the_papers_size(name):
    assert planned(name, "experiment.seeds=1").members


@pytest.fixture
def study(tmp_path):
    (tmp_path / "mine" / "experiment").mkdir(parents=True)
    (tmp_path / "mine" / "experiment" / "study.yaml").write_text(OWN_PRESET)
    return "--config-dir", "mine", "experiment=study", "report.formats=[]", SERIAL


def test_a_missing_data_set_gets_its_source(untracked, study):
    code, _, err = untracked(*study)
    assert code == 2
    assert "cats from the cat archive" in err


def test_a_mistyped_field_of_a_preset_gets_the_nearest(untracked, study):
    Path("mine/experiment/study.yaml").write_text(OWN_PRESET.replace("\ncurves", "\ncurvs"))
    assert "Did you mean 'curves'?" in untracked(*study).err


def test_a_presets_grid_is_tuned_on_seeds_of_its_own(tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment" / "grid.yaml").write_text(
        "overrides: problem=minimax algorithm=rcog algorithm.step=1,2\n"
        "curves: {tuned: '', fixed: algorithm.step=3}"
    )

    def runs(*words):
        plan = experiment(Catalog([tmp_path]), ["experiment=grid", *words], None)
        return {member.name: member.if_best for member in plan.members}

    shown = ["tuned, step=1, seed=0", "tuned, step=2, seed=0", "fixed, seed=0"]
    assert runs() == dict.fromkeys(shown, False)
    choosing = dict.fromkeys(["tuned, step=1, seed=9", "tuned, step=2, seed=9", shown[2]], False)
    assert runs("report.tuning.seeds=[9]") == dict.fromkeys(shown, True) | choosing
    assert [*runs("report.tuning.seeds=[9]", "algorithm.step=5")] == ["tuned, seed=0", shown[2]]
    with pytest.raises(InputError, match="The seed 9 is shown"):
        runs("report.tuning.seeds=[9]", "experiment.seeds=10")


def test_the_store_gives_the_report_that_the_experiment_wrote(command, store, study):
    uri = f"tracking.uri={store.uri}"
    assert command(*study, "experiment.size=quick", "stop.max_passes=2", uri).code == 0
    assert command(*study, "experiment.size=quick", uri).code == 0
    assert command("report", "study", uri).code == 0
    own, stored = (
        Path(folder, "report.html").read_text()
        for folder in ("multirun/study/report", "reports/study")
    )
    rows = [re.findall(r"<tr><td.*", page) for page in (own, stored)]
    assert sorted(rows[0]) == sorted(rows[1])
    assert ["2 of 2" in row for row in rows[1]] == [True] * 3
    assert "&lt;script&gt;" in stored
    assert "<script" not in stored
    assert re.findall(r'src="(\w+):', stored) == ["data"] * 4
    assert len(list(Path("reports/study").glob("*.png"))) == 4


def test_the_report_of_a_sweep_labels_its_curves(tracked, command, store, tmp_path):
    tracked("-m", *GAME, "algorithm=rcog,arcog", "seed=0,1", SERIAL)
    words = ("report", tmp_path.name, f"tracking.uri={store.uri}")
    assert command(*words, "report.x=iterations", "output=page").code == 0
    page = Path("page/report.html").read_text()
    assert re.findall(r'<tr><td class="text">(.*?)</td><td>2 of 2', page) == ["rcog", "arcog"]
    assert "Did you mean 'residual'?" in command(*words, "report.y=residaul").err
    assert "Unknown experiment" in command("report", "nothing", words[-1]).err


def trace(values, instance="0"):
    columns = {"passes": np.arange(len(values), dtype=float), "residual": np.array(values)}
    return Trace("", "", "converged", {"problem.seed": instance}, columns)


def test_a_run_that_ended_keeps_its_last_value_in_the_geometric_mean():
    [band] = bands({"a": [trace([9.0, 8.0]), trace([9.0, 2.0, 0.5])]}, Plot(), "passes").values()
    np.testing.assert_allclose(band, [[0, 1, 2], [9, 4, 2], [9, 2, 0.5], [9, 8, 8]])


def test_the_best_seen_is_that_of_the_same_instance():
    curves = {"a": [trace([5.0, 3.0]), trace([25.0, 23.0], "1")], "b": [trace([5.0, 2.0])]}
    found = bands(curves, Plot(reference="best", scale="linear"), "passes")
    np.testing.assert_allclose(found["a"].mean, [2.5, 0.5])


def test_runs_that_fall_short_count_against_the_time_to_tolerance():
    quick, slow, never = trace([1, 0.1]), trace([1, 1, 1, 0.1]), trace([1.0, 1.0])
    outline = Outline("", [], tol=0.1, table=[Column("passes", "tol")])
    tables = [Table(Section(outline, runs)) for runs in ([quick, slow, never], [quick, never])]
    assert [table.panels[""][0].cells[0][:2] for table in tables] == [("3", 3), ("–", None)]


def test_runs_are_labelled_by_what_tells_them_apart():
    common = {"problem": "lasso", "problem.data": "/sets/a9a", "stop.tol": "0"}
    runs = [
        common | {"algorithm": "rcog", "algorithm.step": "1", "seed": "0"},
        common | {"algorithm": "rcog", "algorithm.step": "2", "seed": "1"},
        common | {"algorithm": "arcog", "algorithm.damping": "3"},
        common | {"algorithm": "rcog", "algorithm.step": "1", "problem.data": "/sets/leu"},
    ]
    assert placed(runs) == [
        ("lasso, data=a9a", "rcog, step=1"),
        ("lasso, data=a9a", "rcog, step=2"),
        ("lasso, data=a9a", "arcog"),
        ("lasso, data=leu", "rcog"),
    ]

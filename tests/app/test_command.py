"""One run from the command line: its folder, its messages and its exit code."""

import contextlib
import os
import pty
import re
import subprocess
import sys
import termios
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest
import yaml

import rayrbc
from rayrbc.app import presets
from rayrbc.app.catalog import Catalog
from rayrbc.app.folder import RunFolder
from rayrbc.app.quoted import unquoted_arguments
from rayrbc.app.report import outline
from tests.app.helpers import GAME, record, solution, start, write_own_problem


def write_system(matrix="G.npy", offset="g.npy"):
    """A system whose solution is (1, -2)."""
    for name, array in ((matrix, [[2.0, 1.0], [-1.0, 3.0]]), (offset, [0.0, 7.0])):
        Path(name).parent.mkdir(exist_ok=True)
        with open(name, "wb") as file:
            np.save(file, array)
    return "problem=affine", f"problem.matrix={matrix}", f"problem.offset={offset}"


@pytest.mark.parametrize("name", ["a${b}.npy", "a${seed}.npy", "${", "${in}/G.npy"])
def test_a_file_whose_name_looks_like_an_interpolation_is_read_and_resumed(untracked, name):
    words = write_system(matrix=name)
    assert untracked(*words, "output=run").code == 0
    assert untracked("resume=run").code == 0
    assert untracked("--config-dir", "run", "output=again").code == 0
    np.testing.assert_allclose([solution("run"), solution("again")], [[1, -2]] * 2, rtol=1e-6)
    for _ in range(2):
        code, out, _ = untracked("-m", "sweep.parallel=1", *words)
    assert (code, "1 finished earlier" in out) == (0, True)


def test_the_array_that_is_picked_from_a_file_may_be_an_interpolation(untracked):
    np.savez("system.npz", G=np.eye(2), g3=[-1.0, 2.0])
    words = ("problem=affine", "problem.matrix=system.npz:G", "problem.offset=system.npz:g${seed}")
    assert untracked(*words, "seed=3", "output=run").code == 0
    np.testing.assert_allclose(solution("run"), [1, -2], rtol=1e-6)


@pytest.mark.parametrize(("suffix", "encoding"), [(".YAML", "utf-8-sig"), (".yml", "utf-16")])
def test_configs_are_read_as_people_save_them(untracked, suffix, encoding):
    files = {
        "problem/tiny": "_target_: rayrbc.problems.minimax\ndimension: '12'\nblocks: ['4', '8']",
        "size/short": "# @package _global_\nstop: {max_passes: '3', tol: '1e-30'}",
        "Study": "defaults: [problem: tiny, size: short, _self_]\nseed: '2'\n"
        "algorithm: {adaptive: 'false'}\nengine: {balance: 'false'}\ntracking: {experiment: '7'}",
    }
    for name, text in files.items():
        (file := Path("conf", name + suffix)).parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text, encoding, newline="\r\n")
    code, _, err = untracked("-cd", "conf", "-cn", f"Study{suffix}", "output=run")
    assert code == 0, err
    game, method = rayrbc.problems.minimax(12, blocks=[4, 8]), rayrbc.methods.ARCOG(adaptive=False)
    expected = rayrbc.solve(game, method, seed=2, max_passes=3, tol=1e-30)
    np.testing.assert_array_equal(solution("run"), expected.x)
    assert yaml.safe_load(Path("run/config.yaml").read_text())["tracking"]["experiment"] == "7"


def test_a_quoted_number_stays_text_where_it_may_name_a_column():
    piece = {"_target_": "rayrbc.problems.lasso", "target": "2024", "l1": "0.5"}
    assert unquoted_arguments(piece) == piece | {"l1": 0.5}


@pytest.mark.parametrize(
    ("words", "status", "code"),
    [
        ((), "max_passes", 3),
        (("stop.max_passes=2",), "max_passes", 0),
        (("stop.max_iterations=2",), "max_iterations", 0),
        (("stop.tol=0",), "max_passes", 0),
    ],
)
def test_the_default_budget_gives_exit_code_3(untracked, monkeypatch, words, status, code):
    monkeypatch.setattr(type(rayrbc.problems.minimax(4)), "default_passes", 2)
    assert (untracked(*GAME, *words, "output=run").code, record("run")["status"]) == (code, status)
    assert untracked("-m", "sweep.parallel=1", *GAME, *words).code == 0


def test_a_run_that_stalls_gives_exit_code_3_whatever_its_budget(tracked, store, experiment):
    np.savez("system.npz", G=[[1.0, 1.0], [1.0, 1.0]], g=[1.0, 2.0])
    words = ("problem=affine", "problem.matrix=system.npz:G", "problem.offset=system.npz:g")
    code = tracked(*words, "stop.max_passes=1000000", "output=run").code
    assert (code, record("run")["status"]) == (3, "stalled")
    assert [run.info.status for run in store.runs(experiment)] == ["FINISHED"]


def test_an_unbounded_program_is_shown_logged_and_reported(tracked, command, store, experiment):
    Path("ray.lp").write_text("Minimize\n obj: - x - y\nSubject To\n c: x - y <= 1\nEnd\n")
    code, out, _ = tracked("problem=program", "problem.file=ray.lp", "output=run")
    assert (code, "Status:  unbounded" in out, record("run")["status"]) == (1, True, "unbounded")
    [run] = store.runs(experiment)
    assert (run.info.status, run.data.tags["status"]) == ("FAILED", "unbounded")
    assert command("report", experiment, f"tracking.uri={store.uri}", "output=page").code == 0
    assert "1 unbounded" in Path("page/report.html").read_text()


def test_a_problems_own_file_never_replaces_the_users(untracked):
    Path("cheap.lp").write_text("Minimize\n obj: x + 2 y\nSubject To\n c: x + y >= 1\nEnd\n")
    Path("variables.csv").write_text("mine")
    _, out, _ = untracked("problem=program", "problem.file=cheap.lp", "output=.")
    assert "variables.csv is yours, so the run's is variables-2.csv" in out
    assert untracked("resume=.").code == 0
    assert Path("variables.csv").read_text() == "mine"
    tables = {"constraints.csv", "history.csv", "variables.csv", "variables-2.csv"}
    assert {file.name for file in Path().rglob("*.csv")} == tables


def test_a_solution_of_mostly_zeros_takes_little_room(tmp_path):
    x = np.zeros(10**6)
    x[-1] = 0.1
    result = replace(rayrbc.solve(rayrbc.problems.minimax(4)), solution={"x": x})
    RunFolder(tmp_path).write_solution(result)
    np.testing.assert_array_equal(solution(tmp_path), x)
    assert (tmp_path / "solution.npz").stat().st_size < x.nbytes / 100


def test_a_run_fills_its_folder_with_what_solve_returns(untracked):
    code, out, err = untracked(*GAME, "algorithm=rcog", "seed=3", "output=run")
    expected = rayrbc.solve(rayrbc.problems.minimax(dimension=40, blocks=8), "rcog", seed=3)
    assert (code, err) == (0, "")
    assert "Engine:  local" in out
    assert "Results: run" in out
    assert "\r" not in out
    np.testing.assert_array_equal(solution("run"), expected.x)
    written = record("run")
    assert (written["format"], written["status"]) == (1, "converged")
    assert (written["iterations"], written["residual"]) == (expected.iterations, expected.residual)
    assert {"passes", "seconds", "setup_seconds"} <= written.keys()
    history = np.genfromtxt("run/history.csv", delimiter=",", names=True)
    np.testing.assert_array_equal(history["residual"], expected.history["residual"])
    assert Path("run/convergence.png").read_bytes().startswith(b"\x89PNG")


def test_the_saved_config_names_the_defaults_and_repeats_the_run_elsewhere(untracked, monkeypatch):
    untracked(*write_system(), "algorithm.adaptive=false", "stop.max_passes=3", "output=run")
    saved = yaml.safe_load(Path("run/config.yaml").read_text())
    assert saved["algorithm"]["_name_"] == rayrbc.problems.affine("G.npy", "g.npy").steerable_method
    assert saved["algorithm"]["adaptive"] is False
    assert saved["sampling"]["_target_"].startswith("rayrbc.samplings.")
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    assert untracked("--config-dir", "../run").code == 0
    [again] = Path("outputs").iterdir()
    np.testing.assert_array_equal(solution(again), solution("../run"))
    assert untracked("--config-dir", "../run", "algorithm=sboe", "output=sboe").code == 0
    assert "rayrbc.methods.SBOE" in Path("sboe/config.yaml").read_text()


@pytest.mark.parametrize("name", ["my données/G (1).npy", "a,b=c.npy", "l'été [2].npy", "bare"])
def test_any_file_name_can_be_typed(untracked, name):
    assert untracked(*write_system(matrix=name), "output=résultat 1.50").code == 0
    np.testing.assert_allclose(solution("résultat 1.50"), [1, -2], atol=1e-6)
    saved = yaml.safe_load(Path("résultat 1.50/config.yaml").read_text())
    assert saved["problem"]["matrix"] == str(Path(name).absolute())


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["problem=minmax"], "Did you mean 'minimax'?"),
        (["algorithm=rcog"], "Name a problem"),
        (["problem=affine"], "needs problem.matrix=... and problem.offset=..."),
        (["problem=affine", "problem.matrix=no.mtx", "problem.offset=no.csv"], "does not exist"),
        (["reprot"], "Did you mean 'report'?"),
        (["resume=nowhere"], "not a run's folder"),
        (["--config-dir", "nowhere"], "does not exist"),
        ([*GAME, "algorithm=arcgo"], "Did you mean 'arcog'?"),
        ([*GAME, "engine=rey"], "Did you mean 'ray'?"),
        ([*GAME, "stop.toll=1"], "Did you mean 'stop.tol'?"),
        ([*GAME, "max_passes=1"], "Did you mean 'stop.max_passes'?"),
        ([*GAME, "algoritm=og"], "Did you mean 'algorithm'?"),
        ([*GAME, "algorithm.stepp=1"], "Did you mean 'algorithm.step'?"),
        ([*GAME, "sampling.size=2"], "belongs to sampling=nice"),
        ([*GAME, "+problem.colour=red"], "Unknown key 'problem.colour'"),
        ([*GAME, "+stop.colour=red"], "Unknown key 'stop.colour'"),
        ([*GAME, "problem.blocks=41"], "41"),
        ([*GAME, "stop.tol=small"], "stop.tol must be"),
        ([*GAME, "stop=1"], "stop.tol"),
        ([*GAME, "seed=1,2"], "add -m"),
        ([*GAME, "seed=${nothing}"], "Cannot resolve seed"),
        ([*GAME, "seed=${"], "seed"),
        ([*GAME, "seed=[1"], "Cannot read"),
        ([*GAME, "seed"], "KEY=VALUE"),
        ([*GAME, "--fast"], "--fast"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_no_folder(untracked, words, message):
    code, _, err = untracked(*words)
    assert code == 2
    assert message in err
    assert err.count("\n") == 1
    assert not list(Path().glob("outputs/*"))


def test_a_spent_budget_warns_once_and_only_if_a_tolerance_was_asked_for(untracked):
    code, out, err = untracked(*GAME, "stop.max_iterations=5")
    assert (code, (out + err).count("Not converged")) == (0, 1)
    assert untracked(*GAME, "stop.max_iterations=5", "stop.tol=0").err == ""
    assert len(list(Path("outputs").iterdir())) == 2


def test_divergence_is_a_failure_with_advice(untracked):
    code, out, _ = untracked(*GAME, "algorithm=rcfa", "algorithm.step=1e6", "output=run")
    assert (code, record("run")["status"]) == (1, "diverged")
    assert "Try" in out


def test_nothing_is_overwritten(untracked):
    untracked(*GAME, "output=run")
    before = {file: file.read_bytes() for file in Path("run").iterdir()}
    code, _, err = untracked(*GAME, "seed=1", "output=run")
    assert code == 2
    assert "resume=" in err
    assert {file: file.read_bytes() for file in Path("run").iterdir()} == before
    Path("config.yaml").write_text("mine")
    assert untracked(*GAME, "output=.").code == 2
    assert Path("config.yaml").read_text() == "mine"


def test_an_own_problem_needs_one_module_and_one_config(untracked, tmp_path, monkeypatch):
    own = write_own_problem(tmp_path, "own_alone")
    assert "My own" in untracked(*own[:2], "--help").out
    assert untracked(*own, "stop.max_passes=2", "output=run").code == 0
    monkeypatch.chdir("mine")
    sys.path.remove(str(tmp_path))
    del sys.modules["own_alone"]
    assert untracked("resume=../run", "stop.max_passes=1000").code == 0
    x = solution("../run")
    np.testing.assert_allclose(x + np.tanh(x), np.arange(6) / 6, atol=1e-7)


def test_a_whole_config_of_ones_own_builds_on_the_packages(untracked):
    Path("study.yaml").write_text(
        "defaults: [config, {override problem: minimax}, _self_]\n"
        "problem: {dimension: 10}\nstop: {max_iterations: 7}\n"
    )
    assert untracked("--config-dir", ".", "--config-name", "study", "output=run").code == 0
    assert (solution("run").size, record("run")["iterations"]) == (10, 7)
    Path("config.yaml").write_text("problem: minimax\nstopp: {tol: 0}\n")
    assert "Did you mean 'stop'?" in untracked("--config-dir", ".").err


def test_an_own_option_may_build_on_a_built_in_one(untracked):
    Path("problem").mkdir()
    Path("problem/tiny.yaml").write_text("defaults: [minimax, _self_]\ndimension: 6\n")
    assert untracked("--config-dir", ".", "problem=tiny", "problem.seed=1", "output=run").code == 0
    assert solution("run").size == 6


def test_a_module_may_lie_beside_its_option(untracked):
    Path("mine/algorithm").mkdir(parents=True)
    Path("mine/algorithm/beside_it.py").write_text("from rayrbc.methods import RCOG as Mine")
    Path("mine/algorithm/mine.yaml").write_text("_target_: beside_it.Mine\nstep: null")
    words = ("algorithm=mine", "algorithm.step=0.1,0.2", "stop.max_passes=1", "sweep.parallel=1")
    assert "2 max_passes" in untracked("-m", "--config-dir", "mine", *GAME, *words).out


def test_help_lists_every_option_without_loading_a_library():
    check = (
        "import sys; from rayrbc.app.main import main; main(['--help']);"
        "assert not {'numpy', 'hydra', 'mlflow', 'ray'} & sys.modules.keys()"
    )
    lines = subprocess.check_output([sys.executable, "-c", check], text=True).splitlines()
    described = {line.split()[0] for line in lines if len(line.split()) > 2}
    for group in ("problem", "algorithm", "sampling", "experiment"):
        assert Catalog().files(group).keys() <= described


@pytest.mark.parametrize("group", ["problem", "algorithm", "sampling", "engine"])
def test_help_explains_every_key_of_every_option(group, untracked):
    catalog = Catalog()
    for name in catalog.files(group):
        text = untracked(f"{group}={name}", "--help").out
        keys = catalog.defaults().get(group, {}) | catalog.option(group, name)
        explained = re.findall(rf"^  {group}\.(\w+).*\n {{6}}\S", text, re.MULTILINE)
        assert set(explained) == keys.keys() - {"name", "_name_", "_target_"}, name
        assert ">>>" not in text


def test_help_explains_reports_and_presets(untracked):
    explained = re.compile(r"^  (\S+)\n {6}\S", re.MULTILINE)
    of_reports = {*outline.KEYS, *(field.name for field in fields(outline.Column))}
    found = explained.findall(untracked("report", "--help").out)
    assert set(found) == of_reports - {"report.tuning"}
    found = explained.findall(untracked("experiment=stragglers", "--help").out)
    assert set(found) == {*presets.FIELDS, *presets.OF_THE_REPORT, "quick"}


def test_help_explains_an_option_of_ones_own(untracked):
    Path("mine/problem").mkdir(parents=True)
    Path("mine/problem/game.yaml").write_text("_target_: explained.game\nsize: ???\nsides: [1, 2]")
    docstring = "A game.\n\nArgs:\n  size (int): The length\n      of: x.\n\nReturns:\n  It."
    Path("explained.py").write_text(f"def game(size, sides): {docstring!r}")
    assert untracked("--config-dir", "mine", "problem=game", "--help").out.split("\n\n") == [
        "problem=game",
        "A game.",
        "  problem.size (required)\n      The length of: x.\n  problem.sides=[1,2]\n",
    ]
    assert "Did you mean 'lasso'?" in untracked("problem=laso", "--help").err


def test_help_explains_a_class_in_a_folder_of_modules(untracked):
    Path("mine/algorithm").mkdir(parents=True)
    Path("mine/algorithm/far.yaml").write_text("_target_: far_away.Far\nstep: 1")
    Path("lib").mkdir()
    docstring = "Make it.\n\nArgs:\n  step: Its length.\n  **more: Not a key."
    source = f"class Far:\n  'A method.'\n  def __init__(self, step, **more): {docstring!r}"
    Path("lib/far_away.py").write_text(source)
    text = untracked("--config-dir", "mine", "algorithm=far", "modules=lib", "--help").out
    assert text == "algorithm=far\n\nA method.\n\n  algorithm.step=1\n      Its length.\n"


def test_the_engines_keys_are_those_of_the_class():
    assert Catalog().defaults()["engine"] == {f.name: f.default for f in fields(rayrbc.Engine)}


def test_a_terminal_gets_a_bar(tmp_path):
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    shown = b""
    with start(*GAME, "tracking.enabled=false", cwd=tmp_path, stdout=theirs) as process:
        os.close(theirs)
        with contextlib.suppress(OSError), open(ours, "rb", buffering=0) as terminal:
            while chunk := terminal.read(4096):
                shown += chunk
    assert process.returncode == 0
    assert b"%|" in shown
    assert b"Status:  converged" in shown


def test_what_a_run_chooses_for_its_workers_is_said_and_stored_with_where_the_time_went(untracked):
    code, out, _ = untracked(
        *GAME, "algorithm=arcog", "engine=ray", "engine.workers=2", "output=run"
    )
    assert code == 0
    assert "To keep 2 cores busy, the run chose sampling=" in out
    assert "% computing" in out
    assert record("run")["bytes_per_round"] > 0
    assert untracked("--config-dir", "run", "engine=local", "output=again").code == 0
    assert record("again")["iterations"] == record("run")["iterations"]
    np.testing.assert_allclose(solution("again"), solution("run"), atol=1e-10)

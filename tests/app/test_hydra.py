"""A command line means what it means to Hydra."""

import itertools
import random
import re
import subprocess
from pathlib import Path

import hydra
import pytest
import yaml
from hydra.errors import HydraException
from omegaconf import OmegaConf

from rayrbc.app import hydra_calls
from rayrbc.app.catalog import BUILT_IN, NAME, Catalog
from rayrbc.app.composer import Composer
from rayrbc.app.config import flatten
from rayrbc.app.overrides import parse
from rayrbc.app.sweep_plan import multirun
from rayrbc.core.errors import InputError
from tests.app.helpers import GAME, record

LINES = 8  # drawn for each primary config
FILES = {
    "listing": "defaults: [{problem: minimax}, _self_]\nproblem: {dimension: 20}\nseed: 1",
    "building": "defaults: [config, {size: small}, {override problem: tiny}, _self_]\nseed: 4",
    "yielding": "defaults: [_self_, {problem: minimax}]\nproblem: {dimension: 20}\nseed: 2",
    "short": "problem: minimax\nalgorithm: rcog\nengine: {name: ray, workers: 2}",
    "including": "defaults: [short, _self_]\nsampling: {_target_: rayrbc.samplings.Full}",
    "sweeping": (
        "defaults: [{problem: '???'}, _self_]\nproblem: {dimension: 8}\nsweep: {parallel: 1}\n"
        "hydra: {mode: MULTIRUN, sweep: {dir: 'swept/${problem.dimension}'}, job: {chdir: false},"
        " sweeper: {params: {problem: minimax, seed: 'range(2)'}}}"
    ),
    "stock": "problem: minimax\nhydra: {run: {dir: 'outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}'}}",
    "numbering": "problem: minimax\nhydra: {sweep: {subdir: '${hydra.job.num}'}}",
    "engine/here": "address: 127.0.0.1:1",
    "moving": "problem: minimax\nhydra: {job: {chdir: true}}",
    "searching": (
        "defaults: [{override hydra/sweeper: optuna}, _self_]\n"
        "hydra: {sweeper: {n_trials: 5, params: {seed: 'interval(0,1)'}}}"
    ),
    "trying": "problem: minimax\nhydra: {sweeper: {n_trials: 5}}",
    "experiment/slurm": "# @package _global_\ndefaults: [override /hydra/launcher: submitit_slurm]",
    "hydra/launcher/installed": "_target_: hydra_plugins.installed.Launcher",
    "problem/tiny": "defaults: [minimax, _self_]\ndimension: 6",
    "size/small": "# @package _global_\nproblem: {dimension: 10}",
    "size/large": "# @package _global_\nproblem: {dimension: 30}\nstop: {tol: 1e-3}",
    "extra/one": "width: 7",
    "experiment/fast": (
        "# @package _global_\n"
        "defaults: [{override /problem: minimax}, {override /algorithm: og}]\n"
        "problem: {dimension: 12}\nalgorithm: {step: 0.5}"
    ),
}
OPTIONS = (
    *("problem=minimax", "problem=tiny", "algorithm=rcog", "+algorithm=arcog", "sampling=nice"),
    *("engine=local", "+size=large", "size=large", "~size", "+extra=one", "+extra@other=one"),
    "+experiment=fast",
)
VALUES = (
    *("seed=3", "++seed=5", "problem.dimension=50", "problem.seed=${seed}", "~problem.floor"),
    *("problem.blocks=[2,4]", "problem.blocks=null", "problem={seed:2,floor:-1e-1}", "+k='1,2'"),
    *(
        "++stop.tol=1e-4",
        "++stop={tol:0,max_passes:2}",
        "+note={a:[1,{b:x}]}",
        "+k=${problem.seed}",
    ),
    *("++k=2", "k=3", "~seed=3"),
    *("+problem.samples=int(3.5)", "+word=a\\ b", "+word=${oc.env:NOT_SET_HERE,plain}"),
)


@pytest.fixture(scope="module")
def mine(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mine")
    for name, text in FILES.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / f"{name}.yaml").write_text(text)
    return folder


def composer_of(folder, name="config"):
    catalog = Catalog([folder])
    return Composer(catalog, catalog.primary(name))


def composed(folder, name, *words):
    return dict(flatten(composer_of(folder, name).compose(parse(words))))


@pytest.mark.parametrize("name", ["config", "listing", "building", "yielding"])
def test_the_config_equals_hydras_own_wherever_hydra_accepts_the_command_line(mine, name):
    draw, composer, compared = random.Random(name), composer_of(mine, name), 0
    defaults = dict(flatten(Catalog().defaults()))
    home, other = (BUILT_IN, mine) if name == "config" else (mine, BUILT_IN)
    for _ in range(LINES):
        words = draw.sample(OPTIONS, draw.randint(0, 2)) + draw.sample(VALUES, draw.randint(2, 5))
        words += ["problem=minimax"] * (name == "config")
        draw.shuffle(words)
        try:
            with hydra.initialize_config_dir(str(home), version_base="1.3"):
                config = hydra.compose(name, [f"hydra.searchpath=['{other}']", *words])
        except HydraException:
            continue
        if "_target_" in config.get("problem", {}):
            theirs = dict(flatten(OmegaConf.to_container(config, resolve=True)))
            ours = dict(flatten(composer.compose(parse(words))))
            assert {k: v for k, v in ours.items() if NAME not in k} == defaults | theirs, words
            compared += 1
    assert compared


@pytest.mark.parametrize(
    ("name", "words", "expected"),
    [
        ("listing", ["problem=minimax"], {"problem.dimension": 20}),
        ("config", ["problem=minimax", "+size=large"], {"problem.dimension": 30}),
        ("config", ["+experiment=fast"], {"algorithm._name_": "og", "problem.dimension": 12}),
        ("short", ["+experiment=fast", "engine=local"], {"algorithm.step": 0.5}),
        ("short", ["+seed=2", "engine=local"], {"seed": 2, "engine.name": "local"}),
        ("short", ["algorithm=null", "~engine.workers"], {"algorithm._name_": None}),
        ("including", ["sampling=nice"], {"sampling._target_": "rayrbc.samplings.Nice"}),
        ("short", ["seed=${oc.env:SEED,3}", "problem.seed=${seed}"], {"problem.seed": 3}),
        ("short", ["seed=${oc.env:GIVEN,3}", "output=${oc.env:GIVEN}"], {"seed": 7, "output": "7"}),
        (
            "short",
            [
                "hydra.run.dir=${hydra:runtime.choices.problem}/${seed}",
                "+k=${hydra:runtime.output_dir}",
            ],
            {"output": "minimax/0", "k": "minimax/0"},
        ),
        ("short", ["seed=3", "~seed=3", "k=1", "+k=2"], {"seed": 0, "k": 2}),
        ("numbering", [], {"output": None}),
    ],
)
def test_hydras_idioms_and_our_short_forms(mine, monkeypatch, name, words, expected):
    monkeypatch.setenv("GIVEN", "7")
    config = composed(mine, name, *words)
    assert {key: config.get(key) for key in expected} == expected


@pytest.mark.parametrize(
    ("name", "word", "message"),
    [
        ("moving", "seed=1", "hydra.job.chdir is not supported"),
        ("short", "hydra/launcher=joblib", "hydra/launcher=joblib is not supported. Sweeps run"),
        ("short", "hydra/sweeper=optuna", "hydra/sweeper=optuna is not supported.*solve_and_log"),
        ("searching", "seed=1", "hydra/sweeper=optuna is not supported"),
        ("short", "+experiment=slurm", "hydra/launcher=submitit_slurm is not supported"),
        ("short", "hydra/launcher=installed", "hydra/launcher=installed is not supported"),
        ("trying", "seed=1", "hydra.sweeper.n_trials is not supported"),
        ("short", "hydra.sweeper.n_trials=5", "hydra.sweeper.n_trials is not supported"),
        ("short", "algorithm.step=tag(log,interval(1,2))", "needs a sweeper that searches"),
        ("short", "+hydra.run.dirs=x", "hydra.run.dirs is not supported"),
        ("short", "output=${hydra:run.dir}", r"Cannot resolve output: \$\{hydra:run.dir} has no"),
        ("short", "+size=larg", "Did you mean 'large'?"),
        ("short", "size=large", r"use \+size=large"),
        ("short", "algorithm.stepp=1", "Did you mean 'algorithm.step'?"),
        ("short", "~nothing", "'nothing' does not exist"),
        ("short", "seed=interval(0,1)", "seed=interval"),
    ],
)
def test_what_would_have_no_effect_is_refused_by_name(mine, name, word, message):
    with pytest.raises(InputError, match=message):
        composed(mine, name, word)


@pytest.mark.parametrize(
    ("name", "word", "message"),
    [
        ("numbering", "seed=0,1", "hydra.sweep.subdir is not supported"),
        ("short", "engine=auto,here", "All runs of a sweep share engine.address"),
    ],
)
def test_what_a_sweep_would_pass_over_is_refused_by_name(mine, name, word, message):
    with pytest.raises(InputError, match=message):
        multirun(composer_of(mine, name), [word])


def test_a_folder_that_is_spelled_like_hydras_default_counts(mine):
    assert re.fullmatch(r"outputs/[\d-]+/[\d-]+", composed(mine, "stock")["output"])


def test_a_folder_named_like_a_key_is_no_group(tmp_path):
    for name in ("output", "data", "notes"):
        (tmp_path / name).mkdir()
    (tmp_path / "config.yaml").write_text("problem: minimax\ndata: data/a")
    config = composed(tmp_path, "config", "output=output/a", "data=data/b", "+notes=3")
    assert (config["output"], config["data"], config["notes"]) == ("output/a", "data/b", 3)
    with pytest.raises(InputError, match="Unknown key 'notes'"):
        composed(tmp_path, "config", "notes=3")


def test_a_sweep_reads_repeated_keys_as_a_run_does_and_has_one_now():
    words = ("problem=minimax", "problem={dimension:9}", "+k=1", "k=2,3", "seed=${k}")
    plan = multirun(Composer(Catalog()), [*words, "tracking.experiment=${now:%f}"])
    configs = [member.config for member in plan.members]
    assert [(one["problem"]["dimension"], one["seed"]) for one in configs] == [(9, 2), (9, 3)]
    assert configs[0]["tracking"] == configs[1]["tracking"]


def test_a_config_may_ask_for_a_sweep(untracked, mine):
    assert untracked("-cd", mine, "-cn", "sweeping", "stop.max_passes=1").code == 0
    assert [record(folder)["status"] for folder in Path("swept/8").iterdir()] == ["max_passes"] * 2


def test_hydra_composes_once_for_each_choice_of_options_in_a_sweep(monkeypatch):
    calls, compose = itertools.count(), hydra_calls.compose
    monkeypatch.setattr(hydra_calls, "compose", lambda *given: (next(calls), compose(*given))[1])
    plan = multirun(Composer(Catalog()), [*GAME, "algorithm=glob(*rcog)", "seed=range(50)"])
    found = {(one.config["algorithm"][NAME], one.config["seed"]) for one in plan.members}
    assert found == set(itertools.product(["rcog", "arcog"], range(50)))
    assert next(calls) == 2


def test_hydras_flags_show_the_config_and_run_nothing(command):
    words = ("problem=lasso", "seed=2", "problem.l1=${seed}", "algorithm.step=1")
    shown = yaml.safe_load(command(*words, "-c", "job").out)
    assert (shown["problem"]["l1"], shown["problem"]["data"]) == ("${seed}", "???")
    assert yaml.safe_load(command(*words, "-c", "job", "--resolve", "-p", "problem").out)["l1"] == 2
    assert "problem/lasso" in command(*words, "--info", "defaults").out
    assert "go with --cfg" in command(*words, "--resolve").err
    assert not list(Path().iterdir())


def test_the_shell_completes_options_and_their_keys(command, mine, monkeypatch):
    def offers(line):
        monkeypatch.setenv("COMP_LINE", line)
        return command("-sc", "query=bash").out.split()

    assert offers(f"rayrbc --config-dir {mine} problem=ti") == ["problem=tiny"]
    assert offers("rayrbc -m problem=minimax algorithm.step=1 problem.dim") == [
        "problem.dimension="
    ]
    script = command("-sc", "install=bash").out
    installed = subprocess.check_output(["bash", "-c", f"{script}\ncomplete -p rayrbc"], text=True)
    assert "hydra_bash_completion rayrbc" in installed

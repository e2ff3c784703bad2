"""`rayrbc compile`, and the notice of a run that has to wait for the compiler."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from rayrbc.app.main import main
from rayrbc.linalg import code_cache
from rayrbc.linalg.compile_notice import NOTICE
from rayrbc.linalg.compiling import compiled
from rayrbc.run import precompile
from tests.clusters import running_cluster

ROOT = Path(__file__).parents[2]
# Every problem of the GPU's tests, every stored layout, and some that are large enough for threads.
ORDINARY_RUNS = """
import importlib, pkgutil, sys
import numpy as np, scipy.sparse
from numba.core import event
import rayrbc
from rayrbc import Engine, problems
from rayrbc.linalg import code_cache

with event.install_recorder("numba:compile") as compiled:
    from tests.gpu.problems import PROBLEMS
    from tests.promises.cases import CASES

    rng = np.random.default_rng(1)
    wide = scipy.sparse.random_array((5000, 20000), density=0.003, rng=rng, format="csr")
    tall, labels = rng.standard_normal((5000, 80)), rng.integers(2, size=5000)
    made = [make()[0] for make in PROBLEMS.values()] + [
        problems.minimax(1000),
        problems.logistic((wide, labels), l2=1e-3, intercept=True),
        problems.lasso((wide, labels)),
        problems.logistic((tall + 50, labels), l1=1e-3, intercept=True),
        problems.federated_logistic((tall, labels), clients=8, l2=1e-3),
        problems.constrained(wide, wide @ np.ones(20000), 1.0, lower=0),
        problems.deblur(rng.poisson(30, (200, 200))),
        problems.grid(),
    ]
    for engine in (Engine("local", threads=1), Engine("local", threads=2), Engine("ray", 2)):
        for problem in made:
            rayrbc.solve(problem, engine=engine, max_passes=20)
    for case in CASES.values():
        case.run(max_iterations=case.rounds)
print(*{news.data["dispatcher"].__name__ for _, news in compiled.buffer})

for module in pkgutil.walk_packages(rayrbc.__path__, "rayrbc."):
    if module.name.split(".")[1] in ("linalg", "pieces", "solvers", "forms", "methods"):
        importlib.import_module(module.name)
print(*(one for one in code_cache.functions if not one._cache._cache_file._load_index()))
"""


def run(*arguments, cache, environment=os.environ, **variables):
    usual = {"NUMBA_CACHE_DIR": str(cache), "PYTHONPATH": str(ROOT), "RAYRBC_COMPILER": "numba"}
    done = subprocess.run(
        [sys.executable, *arguments],
        cwd=cache.parent,
        env=environment | usual | variables,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done


@pytest.mark.slow
def test_after_the_command_no_run_compiles_anything(tmp_path):
    cache = tmp_path / "cache"
    builder = {"NUMBA_NUM_THREADS": "1", "RAYRBC_COMPILER": "auto"}
    printed = run("-m", "rayrbc", "compile", cache=cache, **builder).stdout
    assert f"below {cache}" in printed
    assert "federated learning" in printed
    assert NOTICE not in printed

    filled = set(cache.rglob("*.nbc"))
    done = run("-c", ORDINARY_RUNS, cache=cache)
    compiled_here, never_compiled = done.stdout.splitlines()
    assert (compiled_here, never_compiled) == ("", "")
    assert set(cache.rglob("*.nbc")) == filled  # nor did the workers
    assert NOTICE not in done.stderr
    assert "Status:  0 functions" in run("-m", "rayrbc", "compile", cache=cache).stdout


@pytest.mark.slow
@pytest.mark.parametrize(
    "words", [["engine.workers=2"], ["-m", "seed=0,1"]], ids=["workers", "a sweep's tasks"]
)
def test_the_command_says_once_that_others_compile(words, tmp_path, monkeypatch):
    """The command's own process is made to keep quiet about what it compiles itself."""
    program = (
        "import sys, types; from rayrbc.linalg import code_cache\n"
        "from rayrbc.app.main import main\n"
        "code_cache.compile_notice = types.SimpleNamespace(give=lambda: None); sys.exit(main())"
    )
    words = [*words, "problem=minimax", "algorithm=arcog", "tracking.enabled=false"]
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(cache := tmp_path / "cache"))
    with running_cluster() as cluster:
        for expected in (1, 0):
            given = "-c", program, *words, "stop.max_passes=5", f"output=run{expected}"
            done = run(*given, cache=cache, environment=cluster.environment)
            assert (done.stdout + done.stderr).count(NOTICE) == expected


def test_code_that_cannot_be_stored_is_an_error(monkeypatch, capsys):
    def compile_without_room():
        monkeypatch.setattr("numba.core.caching.IndexDataCacheFile.save", full_disk)
        assert compiled(lambda x: x + 1)(1) == 2

    def full_disk(*arguments):
        raise OSError("No space left on device")

    monkeypatch.setenv("RAYRBC_COMPILER", "numba")
    monkeypatch.setattr(code_cache, "functions", [])
    monkeypatch.setattr(precompile, "steps", lambda: [("a sum", compile_without_room)])
    assert main(["compile"]) == 1
    assert "NUMBA_CACHE_DIR" in capsys.readouterr().err


def test_settings_are_refused(capsys):
    assert main(["compile", "problem=lasso"]) == 2
    assert "takes no settings" in capsys.readouterr().err

"""What Ray's workers get from this machine: the user's own modules, and compiled code."""

import importlib
import os
import pickle
import site
import subprocess
import sys
from importlib.machinery import EXTENSION_SUFFIXES
from types import ModuleType

import numpy as np
import pytest
from ray import cloudpickle

import rayrbc
from rayrbc.engines.ray.cluster import loopback_environment
from rayrbc.engines.ray.user_code import own_modules, sent_by_value

CODE = "import numpy\ndef twice(x):\n    return numpy.add(x, x)\n"
FILES = {
    "project/of_mine/__init__.py": CODE,
    "project/of_mine/inner.py": CODE,
    "target/loose_beside.py": CODE,
    "target/installed_there/__init__.py": CODE,
    "target/other_name-1.dist-info/RECORD": "installed_there/__init__.py,sha256=x,1\n",
    "module/lib/site-packages/from_a_module.py": CODE,
    "built/built_in_place/__init__.py": CODE,
}
OWN = {"of_mine", "of_mine.inner", "loose_beside"}
NOT_OWN = {"installed_there", "from_a_module", "built_in_place"}


@pytest.fixture
def loaded(tmp_path, monkeypatch):
    """Modules that a .pth file leads to, and no folder that this Python knows as its own."""
    for name, text in FILES.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    (tmp_path / "more.pth").write_text("project\ntarget\nmodule/lib/site-packages\nbuilt\n")
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(site, "getsitepackages", list)
    site.addsitedir(str(tmp_path))
    compiled = ModuleType("built_in_place.fast")
    compiled.__file__ = str(tmp_path / "built" / "built_in_place" / f"fast{EXTENSION_SUFFIXES[0]}")
    monkeypatch.setitem(sys.modules, compiled.__name__, compiled)
    yield {name: importlib.import_module(name) for name in OWN | NOT_OWN}
    for name in OWN | NOT_OWN:
        del sys.modules[name]


def test_only_the_users_own_modules_travel(loaded, monkeypatch):
    travelling = {module.__name__ for module in own_modules()}
    assert travelling & {*loaded, "numpy", "ray", "json"} == OWN
    with sent_by_value():
        pickled = cloudpickle.dumps(loaded["of_mine.inner"].twice)
    monkeypatch.setitem(sys.modules, "of_mine.inner", None)
    assert pickle.loads(pickled)(2) == 4


def test_code_is_cached_when_neither_the_installation_nor_the_home_can_be_written(tmp_path):
    # A file in a folder's place keeps even root from writing there.
    for name in ("__pycache__", "home"):
        (tmp_path / name).touch()
    (tmp_path / "kernel.py").write_text(
        "from rayrbc.linalg.compiling import compiled\n"
        "one = compiled(lambda: 1)\n"
        "print(one(), sum(one.stats.cache_hits.values()))"
    )
    places = {"XDG_CACHE_HOME": str(tmp_path / "home" / "cache"), "TMPDIR": str(tmp_path)}

    def hits(variables):
        environment = os.environ | variables | places | {"NUMBA_CACHE_DIR": ""}
        return subprocess.check_output([sys.executable, tmp_path / "kernel.py"], env=environment)

    assert hits({"HOME": str(tmp_path / "home")}).split() == [b"1", b"0"]
    assert hits(loopback_environment(tmp_path / "of-ray")).split() == [b"1", b"1"]


def test_rays_processes_keep_the_users_cache_though_their_home_is_temporary(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.delenv("CUPY_CACHE_DIR", raising=False)
    monkeypatch.setenv("CUDA_CACHE_PATH", "/scratch/cuda")
    variables = loopback_environment(tmp_path / "ray")
    assert variables["XDG_CACHE_HOME"] == str(tmp_path / ".cache")
    assert variables["CUPY_CACHE_DIR"] == str(tmp_path / ".cupy" / "kernel_cache")
    assert variables["CUDA_CACHE_PATH"] == "/scratch/cuda"


def test_a_program_in_one_actor_takes_the_compiled_steps(monkeypatch):
    """Ray hands arrays over read-only. Steps on arrays would round differently."""
    rng = np.random.default_rng(0)
    matrix = rng.random((15, 40))
    program = rayrbc.problems.constrained(matrix, matrix @ rng.random(40), rng.random(40), lower=0)
    options = {"sampling": "uniform", "tol": 0, "max_passes": 20}
    remote, local = (rayrbc.solve(program, engine=name, **options) for name in ("ray", "local"))
    monkeypatch.setattr(rayrbc.methods.PrimalDual, "kernel", lambda *_: False)
    assert remote.engine == "ray, in one actor"
    assert np.array_equal(remote.x, local.x)
    assert not np.array_equal(remote.x, rayrbc.solve(program, engine="local", **options).x)

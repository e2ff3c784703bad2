"""The wheel works away from the checkout, and the pins agree with pyproject.toml."""

import json
import os
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def python(*arguments, **options):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    python("-m", "build", "--no-isolation", "--outdir", folder, ROOT)  # by way of the sdist
    return next(folder.glob("*.whl"))


def test_the_wheel_has_the_configs_the_types_and_the_report_template(wheel):
    configs = {f"rayrbc/{file.relative_to(ROOT)}" for file in ROOT.glob("conf/**/*.yaml")}
    others = {
        str(file.relative_to(ROOT))
        for file in ROOT.glob("rayrbc/**/*.*")
        if file.is_file() and "__pycache__" not in file.parts
    }
    with zipfile.ZipFile(wheel) as archive:
        assert configs | others <= set(archive.namelist())


def test_the_installed_wheel_solves_a_problem(wheel, tmp_path):
    site = tmp_path / "site"
    python("-m", "pip", "install", "--no-index", "--no-deps", "--target", site, wheel)
    # Compiling would take most of this test's time, and other tests cover it.
    variables = {"PYTHONPATH": str(site), "NUMBA_DISABLE_JIT": "1"}
    away = {"cwd": tmp_path, "env": os.environ | variables}
    assert python("-c", "import rayrbc; print(rayrbc.__file__)", **away).startswith(str(site))
    settings = ["problem=minimax", "problem.dimension=20", "tracking.enabled=false", "output=run"]
    python(site / "bin" / "rayrbc", *settings, **away)
    assert json.loads((tmp_path / "run" / "result.json").read_text())["status"] == "converged"


def test_every_dependency_is_pinned_to_a_version_that_it_allows():
    pins = dict(
        line.split("==")
        for file in ROOT.glob("requirements*.txt")
        for line in file.read_text().splitlines()
        if not line.startswith("#")
    )
    extras = PROJECT["optional-dependencies"]
    pinned = PROJECT["dependencies"] + [
        one for extra in ("test", "docs", "bench", "torch") for one in extras[extra]
    ]
    for wanted in map(Requirement, pinned):
        assert pins[canonicalize_name(wanted.name)] in wanted.specifier


@pytest.mark.parametrize(
    ("name", "version"),
    [("threadpoolctl", "3.4.0"), ("hydra-core", "1.3.1"), ("sqlalchemy", "2.0.44")],
)
def test_versions_that_are_known_to_fail_are_not_allowed(name, version):
    """They find no BLAS in NumPy 2, lack `get_object`, and misread a path with `%` or `?`."""
    [wanted] = [one for one in map(Requirement, PROJECT["dependencies"]) if one.name == name]
    assert version not in wanted.specifier

"""Imports point down the rooms, form no circle, and keep each large library in its place."""

import ast
import graphlib
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "rayrbc"
ROOMS = [
    {"core"},
    {"linalg", "samplings", "readers"},
    {"pieces"},
    {"solvers"},
    {"protocol", "prox", "operators"},
    {"forms", "engines"},
    {"methods", "problems"},
    {"migrations"},
    {"run"},
    {"checks", "cvxpy", "estimators", "views"},
    {"app"},
    {"__main__"},
]
LEVELS = {room: level for level, rooms in enumerate(ROOMS) for room in rooms}
HOMES = {
    "ray": "engines.ray",
    "hydra": "app",
    "omegaconf": "app",
    "mlflow": "app.tracking",
    "cvxpy": "cvxpy",
    "sklearn": "estimators.library",
}
FILES = {
    ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): file
    for file in PACKAGE.rglob("*.py")
}


def imported_by(module):
    """Also inside functions, and for type checking only."""
    for node in ast.walk(ast.parse(FILES[module].read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in FILES else node.module


IMPORTS = {module: set(imported_by(module)) - {"rayrbc"} for module in FILES if module != "rayrbc"}
OWN = {module: names & set(FILES) for module, names in IMPORTS.items()}


def test_imports_point_down():
    def room(module):
        return module.split(".")[1]

    upwards = {
        (module, name)
        for module, names in OWN.items()
        for name in names
        if room(name) != room(module) and LEVELS[room(name)] >= LEVELS[room(module)]
    }
    assert upwards == set()


def test_imports_form_no_circle():
    assert len(list(graphlib.TopologicalSorter(OWN).static_order())) == len(OWN)


@pytest.mark.parametrize("library", HOMES)
def test_a_library_stays_in_its_room(library):
    users = {m for m, names in IMPORTS.items() if library in {n.partition(".")[0] for n in names}}
    assert users
    assert {user for user in users if not user.startswith(f"rayrbc.{HOMES[library]}")} == set()


@pytest.mark.parametrize(
    ("internals", "files"),
    [
        ("ray._private", {"engines/ray/internals.py"}),
        ("numba.core", {"linalg/code_cache.py", "linalg/simd.py"}),
    ],
)
def test_internals_of_libraries_are_kept_together(internals, files):
    using = {file for file in FILES.values() if internals in file.read_text()}
    assert using == {PACKAGE / name for name in files}

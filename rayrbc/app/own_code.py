"""The user's code that a config leads to, so that a sweep knows when it has been edited.

Imports are followed in the source, so those inside functions count before they have run.
"""

import ast
import contextlib
import importlib.util
from collections.abc import Collection, Iterator
from importlib.machinery import all_suffixes
from pathlib import Path

from rayrbc.core.installed import is_installed


def files(targets: Collection[str]) -> dict[str, Path]:
    """By their modules' names. An installed package counts only if a target names it."""
    named = {target.partition(".")[0] for target in targets}
    found: dict[str, Path] = {}
    waiting = list(targets)
    while waiting:
        for module, file in _modules_along(waiting.pop()):
            package = module.partition(".")[0]
            is_own = package in named or not is_installed(module, str(file))
            if is_own and package != "rayrbc" and module not in found:
                found[module] = file
                waiting += _imports(module, file)
    return found


def _modules_along(name: str) -> Iterator[tuple[str, Path]]:
    """The modules that `import a.b.c` would load, with their files. Nothing is imported."""
    module, *inner = name.split(".")
    spec = None
    with contextlib.suppress(ImportError, ValueError):
        spec = importlib.util.find_spec(module)
    if spec is None:
        return
    if spec.has_location and spec.origin and Path(spec.origin).is_file():
        yield module, Path(spec.origin)
    places = [Path(folder) for folder in spec.submodule_search_locations or ()]
    for part in inner:
        module, places = f"{module}.{part}", [place / part for place in places]
        stems = (stem for place in places for stem in (place / "__init__", place))
        files = (Path(f"{stem}{suffix}") for stem in stems for suffix in all_suffixes())
        if file := next(filter(Path.is_file, files), None):
            yield module, file


def _imports(module: str, file: Path) -> Iterator[str]:
    package = module if file.stem == "__init__" else module.rpartition(".")[0]
    with contextlib.suppress(SyntaxError, ValueError):  # compiled, or Python will say what is wrong
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                with contextlib.suppress(ImportError):
                    base = importlib.util.resolve_name(
                        "." * node.level + (node.module or ""), package
                    )
                    yield from (f"{base}.{alias.name}" for alias in node.names)

"""The public names, which the reference documents."""

import importlib
import inspect

from tests.promises.surface import MEMBERS, MODULES

# The methods that users call or override. A class's other methods are internal.
METHODS = MEMBERS | {"Result": ("plot",)}


def public_names():
    """Each public function and class, by its dotted name."""
    found = {"rayrbc.cvxpy.RayRBC": importlib.import_module("rayrbc.cvxpy").RayRBC}
    for path in ("rayrbc", *(f"rayrbc.{name}" for name in MODULES)):
        module = importlib.import_module(path)
        found |= {f"{path}.{name}": getattr(module, name) for name in module.__all__}
    return {path: subject for path, subject in found.items() if not inspect.ismodule(subject)}

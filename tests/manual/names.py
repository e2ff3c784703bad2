"""The public names, which the reference documents."""

import importlib
import inspect

from tests.promises.surface import MEMBERS, MODULES


def public_names():
    """Each public function and class, by its dotted name."""
    found = {"rayrbc.cvxpy.RayRBC": importlib.import_module("rayrbc.cvxpy").RayRBC}
    for path in ("rayrbc", *(f"rayrbc.{name}" for name in MODULES)):
        module = importlib.import_module(path)
        found |= {f"{path}.{name}": getattr(module, name) for name in module.__all__}
    return {path: subject for path, subject in found.items() if not inspect.ismodule(subject)}


def public_methods():
    """Those that users call or override. The other methods of a class are internal."""
    hooks = "report", "report_block", "review", "rounds_until_review", "resume", "kernel"
    methods = MEMBERS | {
        "Result": ("plot",),
        "Prox": (*MEMBERS["Prox"], "restrict"),
        "BlockMethod": (*MEMBERS["BlockMethod"], *hooks),
    }
    return {
        f"{path}.{name}": getattr(subject, name)
        for path, subject in public_names().items()
        for name in methods.get(subject.__name__, ())
    }

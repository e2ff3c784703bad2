"""The public surface as lines of text: `python -m tests.promises.surface` prints it."""

import importlib
import inspect

from rayrbc import views
from rayrbc.app.catalog import Catalog
from rayrbc.app.config import GROUPS, flatten

MODULES = (
    "checks",
    "estimators",
    "methods",
    "operators",
    "problems",
    "prox",
    "readers",
    "samplings",
    "views",
)
# What the manual has users call, read or override, beside the constructors.
MEMBERS = {
    "Result": ("x", "converged"),
    "Operator": ("__call__", "block", "objective", "resolvent", "restrict", "load"),
    "RowSource": ("rows",),
    "Prox": ("__call__", "value"),
    "Sampling": ("marginals", "draw", "largest"),
    "Loss": ("value", "gradient", "curvature"),
    "BlockMethod": ("init_block", "init", "announce", "update", "absorb", "default_sampling"),
}


def parameters(name, subject):
    """A line for each parameter: its position if it has one, and whether it may be left out."""
    yield name
    try:
        signature = inspect.signature(subject)
    except (TypeError, ValueError):
        return
    for position, one in enumerate(signature.parameters.values()):
        place = "by keyword" if one.kind is one.KEYWORD_ONLY else f"at {position}"
        need = "required" if one.default is one.empty else "optional"
        yield f"{name}({one.name}) {place}, {need}"


def names():
    for path in ("rayrbc", *(f"rayrbc.{name}" for name in MODULES)):
        module = importlib.import_module(path)
        for name in sorted(module.__all__):
            subject = getattr(module, name)
            if module is views:  # which users are handed, and never make
                shown = (member for member in dir(subject) if not member.startswith("_"))
                for member in shown:
                    yield from parameters(f"{path}.{name}.{member}", getattr(subject, member))
                yield f"{path}.{name}"
                continue
            yield from parameters(f"{path}.{name}", subject)
            for member in MEMBERS.get(name, ()):
                yield from parameters(f"{path}.{name}.{member}", getattr(subject, member))


def keys():
    catalog = Catalog()
    yield from (f"key {key}" for key, _ in flatten(catalog.defaults()))
    for group in GROUPS:
        for option in catalog.files(group):
            yield from (f"key {group}={option} {key}" for key in catalog.option(group, option))
    yield from (f"key experiment={option}" for option in catalog.files("experiment"))


def surface():
    return [*names(), *keys()]


if __name__ == "__main__":
    print("\n".join(surface()))

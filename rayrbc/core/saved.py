"""Under which keys a checkpoint keeps an object's attributes."""

from typing import TypeAlias

Saved: TypeAlias = dict[str, str]  # from a stored key to the path of an attribute


def keys(*same: str, **others: str | tuple[str, Saved]) -> Saved:
    """Stored keys, which never change, and the attributes that they stand for, which may.

    In `keys("x", step="length", iterate=("lazy", LazyIterate.saved))`, the key `x` keeps the
    attribute of that name, `step` keeps `length`, and `iterate.*` keep what `lazy` saves.
    """
    found = {name: name for name in same}
    for key, attribute in others.items():
        if isinstance(attribute, str):
            found[key] = attribute
        else:
            part, saved = attribute
            found |= {f"{key}.{inner}": f"{part}.{path}" for inner, path in saved.items()}
    return found

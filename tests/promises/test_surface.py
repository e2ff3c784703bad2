"""Programs written against a release keep working. Never remove a line of `stored/surface.txt`."""

from tests.promises.cases import STORED
from tests.promises.surface import surface

RELEASED = set((STORED / "surface.txt").read_text().splitlines())


def test_every_released_name_parameter_and_key_is_still_there():
    now = set(surface())
    relaxed = {line.replace(", optional", ", required") for line in now}
    assert RELEASED - now - relaxed == set()


def test_nothing_released_has_gained_a_required_parameter():
    required = {line for line in surface() if line.endswith(", required")}
    assert {line for line in required - RELEASED if line.partition("(")[0] in RELEASED} == set()

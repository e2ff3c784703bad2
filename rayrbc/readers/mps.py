"""What HiGHS would read from an MPS file without a word, and not as it was meant."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from rayrbc.readers.files import line_error

QUADRATIC = ("QUADOBJ", "QMATRIX", "QSECTION")
NOT_MODELLED = {
    "SOS": "special ordered sets",
    "SETS": "special ordered sets",
    "QCMATRIX": "quadratic constraints",
    "CSECTION": "cones",
    "INDICATORS": "indicator constraints",
    "GENCONS": "general constraints",
    "PWLOBJ": "piecewise-linear objectives",
}
OPENINGS = ("NAME", "OBJSENSE", "OBJNAME", "ROWS")
SECTIONS = {*OPENINGS, "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA", *QUADRATIC, *NOT_MODELLED}
SENSES = {"MIN": False, "MINIMIZE": False, "MINIMISE": False}
SENSES |= {"MAX": True, "MAXIMIZE": True, "MAXIMISE": True}
WITH_A_NUMBER = ("UP", "LO", "FX", "LI", "UI", "SC")  # kinds of bounds


def entries(lines: Iterable[str]) -> Iterator[tuple[int, str, list[str]]]:
    """Each line's number, section and words. A heading gives the words that follow it."""
    section = ""
    for number, line in enumerate(lines, 1):
        if not (words := line.split()) or line.startswith("*"):
            continue
        if words[0].upper() in SECTIONS and (
            len(words) == 1 or (len(words) == 2 and line[0] > " ")
        ):
            section, words = words[0].upper(), words[1:]
        yield number, section, words


class Audit:
    """One pass over the file. `doubts` hold only if its names have no blanks."""

    def __init__(self, path: Path, lines: Iterable[str]) -> None:
        self.path, self.maximises = path, False
        self.doubts: list[tuple[int, str]] = []
        self.costs: list[str] = []  # the rows of type N, of which the first is the objective
        self._objective: tuple[int, str] | None = None
        self._columns: set[str] = set()
        self._unknown: dict[str, int] = {}
        self._sets: dict[str, str] = {}
        self._products: set[frozenset[str]] = set()
        for number, section, words in entries(lines):
            if section in NOT_MODELLED:
                raise line_error(path, number, f"{NOT_MODELLED[section]} cannot be modelled.")
            if section == "COLUMNS":
                self._columns.update(words[:1])
            elif words:
                self._note(number, section, words)
        if self._objective and self.costs[:1] != [self._objective[1]]:
            cause = "the objective must be the first row of type N, so move it there."
            self.doubts.append((self._objective[0], cause))
        for name, number in self._unknown.items():
            self.doubts.append((number, f"there is a bound on {name!r}, which is no column."))

    def _note(self, number: int, section: str, words: list[str]) -> None:
        if section == "OBJSENSE":
            if words[0].upper() not in SENSES:
                raise line_error(self.path, number, f"OBJSENSE is MIN or MAX, not {words[0]!r}.")
            self.maximises = SENSES[words[0].upper()]
        elif section == "OBJNAME":
            self._objective = number, words[0]
        elif section == "ROWS" and words[0].upper() == "N":
            self.costs.append(" ".join(words[1:]))
        elif section in ("RHS", "RANGES") and len(words) in (3, 5):
            self._note_set(number, section, words[0])
        elif section == "BOUNDS" and (names := words[1 : -1 if words[0] in WITH_A_NUMBER else 3]):
            if len(names) == 2:
                self._note_set(number, section, names[0])
            if names[-1] not in self._columns:
                self._unknown.setdefault(names[-1], number)
        elif section in QUADRATIC and len(words) >= 3:
            self._note_product(number, section, *words[:2])

    def _note_set(self, number: int, section: str, name: str) -> None:
        if (first := self._sets.setdefault(section, name)) != name:
            self.doubts.append(
                (number, f"{section} has a second set, {name!r} after {first!r}. Keep one.")
            )

    def _note_product(self, number: int, section: str, *names: str) -> None:
        for name in names:  # a column may have no linear entries at all
            self._unknown.pop(name, None)
        if section == "QUADOBJ" and frozenset(names) in self._products:
            cause = f"QUADOBJ has {' times '.join(names)} twice. For both triangles, write QMATRIX."
            self.doubts.append((number, cause))
        self._products.add(frozenset(names))

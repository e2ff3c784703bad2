"""What HiGHS would read from an MPS file without a word, and not as it was meant."""

import re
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
    "LAZYCONS": "lazy constraints",
    "GENCONS": "general constraints",
    "PWLOBJ": "piecewise-linear objectives",
}
OPENINGS = ("NAME", "OBJSENSE", "OBJNAME", "ROWS")
ORDER = (*OPENINGS, "COLUMNS", "RHS", "RANGES", "BOUNDS", *QUADRATIC, "ENDATA")  # as HiGHS needs it
SECTIONS = {*ORDER, *NOT_MODELLED}
SENSES = {"MIN": False, "MINIMIZE": False, "MINIMISE": False}
SENSES |= {"MAX": True, "MAXIMIZE": True, "MAXIMISE": True}
WITH_KINDS = ("ROWS", "BOUNDS")
COMMENT = re.compile(r"(?<=[\d.])\s+\$ .*[a-z]")  # after a number, as GLPK marks an empty column
WITH_A_NUMBER = ("UP", "LO", "FX", "LI", "UI", "SC")  # kinds of bounds
NUMBER = re.compile(r"[-+]?([\d.]+([ed][-+]?\d+)?|inf(inity)?)", re.IGNORECASE)
GLPK_HEADER = re.compile(r"\* Class: +(LP|MIP)\s*$")
SET_FIELD = slice(4, 12)  # of a line in the fixed format
NUMBER_FIELDS = slice(24, 36), slice(49, 61)


class Audit:
    """One pass over the file. `doubts` are keyed by whether its names have blanks."""

    def __init__(self, path: Path, lines: Iterable[str]) -> None:
        self.path, self._section = path, ""
        self.maximises: bool | None = None  # if the file does not say
        self.is_by_glpk = False
        self._mended: dict[int, str] = {}  # lines that HiGHS needs otherwise, by their numbers
        self._headings: list[tuple[int, str]] = []  # with their lines
        self.doubts: dict[bool, list[tuple[int, str]]] = {False: [], True: []}
        self.costs: list[str] = []  # the rows of type N, of which the first is the objective
        self.columns: dict[str, int] = {}  # and the line on which each begins
        self._objective: tuple[int, str] | None = None
        self._unknown: dict[str, int] = {}
        self._sets: dict[tuple[str, bool], str] = {}
        self._products: set[tuple[str, ...]] = set()
        self._multiplied: set[str] = set()  # such a column may have no linear entries at all
        number = 0
        for number, line in enumerate(lines, 1):
            if line.upper().startswith("*SENSE:"):  # as PuLP writes it
                self._note(number, "OBJSENSE", line.partition(":")[2].split() or [""])
            elif line.startswith("*"):
                self.is_by_glpk |= not self._section and bool(GLPK_HEADER.match(line))
            else:
                if "$" in line and (comment := COMMENT.search(line)):
                    line = self._mended[number] = f"{line[: comment.start()]}\n"
                if words := line.split():
                    self._read(number, line, words)
        if self._section != "ENDATA":
            raise line_error(path, number, "ENDATA is missing, so the file may be cut short.")
        if self._objective and self.costs[:1] != [self._objective[1]]:
            cause = "the objective must be the first row of type N, so move it there."
            raise line_error(path, self._objective[0], cause)
        for name, number in self._unknown.items():
            if name not in self.columns and name not in self._multiplied:
                cause = f"there is a bound on {name!r}, which is no column."
                self.doubts[False].append((number, cause))

    @property
    def suits_highs(self) -> bool:
        ranks = [ORDER.index(section) for _, section in self._headings]
        return ranks == sorted(set(ranks)) and not self._mended

    def for_highs(self, lines: list[str]) -> Iterator[str]:
        """The file with each section once and in order, kinds in capitals and no `$` comments.

        HiGHS would apply ranges to the limits that it has read so far.
        """
        ends = [number - 1 for number, _ in self._headings[1:]] + [len(lines)]
        parts = sorted(zip(self._headings, ends, strict=True), key=lambda p: ORDER.index(p[0][1]))
        before = ""
        for (number, section), end in parts:
            for at in range(number - (section != before), end):
                yield self._mended.get(at + 1, lines[at])
            before = section

    def _read(self, number: int, line: str, words: list[str]) -> None:
        first, section = words[0].upper(), self._section
        is_flush = line[0] > " " and (len(words) == 2 or not section)
        if first in SECTIONS and (len(words) == 1 or is_flush):
            if section == "ENDATA":
                raise line_error(self.path, number, f"{first} comes after ENDATA. Move it before.")
            if first in NOT_MODELLED:
                raise line_error(self.path, number, f"{NOT_MODELLED[first]} cannot be modelled.")
            self._section = first
            self._headings.append((number, first))
            if words[1:]:
                self._note(number, first, words[1:])
        elif section == "NAME" or (len(words) == 1 and section not in (*OPENINGS[:3], "ENDATA")):
            raise line_error(self.path, number, f"{words[0]!r} is not a known section.")
        elif section == "ENDATA":
            if line[0] <= " " and NUMBER.fullmatch(words[-1]):
                raise line_error(
                    self.path, number, "this entry comes after ENDATA. Move it before."
                )
        elif section == "COLUMNS":
            if words[-1] == "'SOSORG'":
                raise line_error(self.path, number, f"{NOT_MODELLED['SOS']} cannot be modelled.")
            if "'MARKER'" not in words:
                self.columns.setdefault(words[0], number)
                self._note_pairs(number, words)
        else:
            if section in WITH_KINDS and words[0] != first:
                self._mended[number], words[0] = line.replace(words[0], first, 1), first
            if section in ("RHS", "RANGES") and not NUMBER.fullmatch(words[-1]):
                raise line_error(self.path, number, f"it ends in {words[-1]!r}, not in a number.")
            if section in ("RHS", "RANGES", "BOUNDS"):
                self._note_set(number, section, line[SET_FIELD].strip(), has_blanks=True)
            self._note(number, section, words)

    def _note(self, number: int, section: str, words: list[str]) -> None:
        if section == "OBJSENSE":
            if words[0].upper() not in SENSES:
                raise line_error(self.path, number, f"OBJSENSE is MIN or MAX, not {words[0]!r}.")
            if self.maximises not in (None, SENSES[words[0].upper()]):
                raise line_error(self.path, number, "an earlier line gives the other sense.")
            self.maximises = SENSES[words[0].upper()]
        elif section == "OBJNAME":
            self._objective = number, words[0]
        elif section == "ROWS" and words[0] == "N":
            self.costs.append(" ".join(words[1:]))
        elif section in ("RHS", "RANGES") and len(words) in (3, 5):
            self._note_set(number, section, words[0])
        elif section == "BOUNDS" and (names := words[1 : -1 if words[0] in WITH_A_NUMBER else 3]):
            if len(names) == 2:
                self._note_set(number, section, names[0])
            if names[-1] not in self.columns:
                self._unknown.setdefault(names[-1], number)
        elif section in QUADRATIC and len(words) >= 3:
            self._note_pairs(number, words)
            for other in words[1:4:2]:
                self._note_product(number, section, words[0], other)

    def _note_pairs(self, number: int, words: list[str]) -> None:
        if len(words) in (2, 4):
            self.doubts[False].append((number, f"{words[-1]!r} has no number after it."))

    def _note_set(self, number: int, section: str, name: str, has_blanks: bool = False) -> None:
        if (first := self._sets.setdefault((section, has_blanks), name)) != name:
            cause = f"{section} has a second set, {name!r} after {first!r}. Keep one."
            self.doubts[has_blanks].append((number, cause))

    def _note_product(self, number: int, section: str, *names: str) -> None:
        self._multiplied.update(names)
        if names in self._products:
            hint = " For both triangles, write QMATRIX." if section != "QMATRIX" else ""
            self.doubts[False].append(
                (number, f"{section} has {' times '.join(names)} twice.{hint}")
            )
        self._products.update([names] if section == "QMATRIX" else [names, names[::-1]])


def fortran_numbers(lines: Iterable[str]) -> Iterator[tuple[int, str]]:
    """Where names have blanks, HiGHS would read `1.5D+03` as 1.5."""
    for number, line in enumerate(lines, 1):
        for text in (line[field].strip().upper() for field in NUMBER_FIELDS):
            if line[0] == " " and "D" in text and NUMBER.fullmatch(text):
                yield number, f"write {text} as {text.replace('D', 'E')}."

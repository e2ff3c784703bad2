"""What other programs write into LP files and HiGHS cannot read: indexed names, ranged rows."""

import re
from pathlib import Path

from rayrbc.core.arrays import Vector
from rayrbc.readers.files import line_error

# Characters of Unicode's private range may stand in a name, where operators may not.
_HIDDEN = {ord(character): 0xF0000 + ord(character) for character in "[]+-<>=: "}
_SHOWN = {hidden: plain for plain, hidden in _HIDDEN.items()}
_RANGED = chr(0xF0000)  # after a row's name, and before the number of its range
_INDEX = re.compile(r"(?<=[^\s+\-*^<>=:/\[])\[[^\[\]\n^*]*\]")
_COMMENT = re.compile(r"\\.*")
_CONSTANT = re.compile(r"\\\* *constant term = (\S+) *\*\\")
_NUMBER = r"[-+]?\s*+(?:(?:\d++\.?\d*+|\.\d++)(?:e[-+]?\d++)?|inf(?:inity)?\b)"
_ROW = re.compile(
    rf"\s*+(?:(?P<name>[^\s<>=:]++)\s*+:)?\s*+"
    rf"(?P<limit>(?P<number>{_NUMBER})\s*+(?P<first>[<>=]++)(?!\s*{_NUMBER} *\n))?"
    rf"[^<>=:]*+(?P<second>[<>=]++)\s*+{_NUMBER}",
    re.IGNORECASE,
)
_ROWS = re.compile(r"^[ \t]*+(subject\s+to|such\s+that|s\.?t\.?)(?=\s)", re.I | re.M)
_OTHER_SECTION = re.compile(
    r"^[ \t]*+(bounds?|gen(erals?)?|integers?|bin(ary|aries)?|semi\S*|sos|end)[ \t]*$", re.I | re.M
)


class Rewriting:
    """`text` is the file as HiGHS can read it, with all on the same lines."""

    def __init__(self, path: Path, text: str) -> None:
        self.path, self.notes = path, []
        self._ranges: list[tuple[bool, float]] = []  # whether the limit is a lower one, and it
        if constant := _CONSTANT.search(text):
            self.notes.append(
                f"A comment gives the objective the constant term {constant[1]}, as GLPK writes "
                "it. It changes no variable, and is not part of the objective that is reported."
            )
        text, count = _COMMENT.sub("", text), 1
        while count:  # the innermost brackets go first
            text, count = _INDEX.subn(lambda index: index[0].translate(_HIDDEN), text)
        self.text = self._with_one_limit_a_row(text)

    def _with_one_limit_a_row(self, text: str) -> str:
        parts, copied, at = [], 0, 0
        while heading := _ROWS.search(text, at):
            at, after = heading.end(), _OTHER_SECTION.search(text, heading.end())
            while row := _ROW.match(text, at, after.start() if after else len(text)):
                at = row.end()
                if not row["limit"]:
                    continue
                if cause := _fault(row):
                    raise line_error(self.path, text.count("\n", 0, row.start("limit")) + 1, cause)
                start = row.start("name" if row["name"] else "limit")
                breaks = "\n" * text.count("\n", start, row.end("limit"))
                name = f"{row['name'] or ''}{_RANGED}{len(self._ranges)}"
                parts += [text[copied:start], f"{name}: {breaks}"]
                copied = row.end("limit")
                self._ranges.append(("<" in row["first"], float("".join(row["number"].split()))))
        return "".join([*parts, text[copied:]])

    def restore_rows(self, names: list[str], lower: Vector, upper: Vector) -> list[str]:
        """Puts the second limits in place, and gives the user's names. Others count from R1."""
        restored = []
        for row, (name, _, number) in enumerate(name.partition(_RANGED) for name in names):
            if number:
                is_lower, limit = self._ranges[int(number)]
                (lower if is_lower else upper)[row] = limit
            restored.append(f"R{row + 1}" if name in ("", f"HiGHS_R{row}") else as_written(name))
        return restored


def _fault(row: re.Match[str]) -> str:
    """Of a row with a limit on its left."""
    if {row["first"].strip("="), row["second"].strip("=")} not in ({"<"}, {">"}):
        return "a row between two limits needs <= twice, or >= twice."
    if not row["name"] and "\n" in row[0].strip():
        return "this may be one row or two. Name each row, and put a single limit on the right."
    return ""


def as_written(text: str) -> str:
    return text.translate(_SHOWN)

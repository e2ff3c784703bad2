"""MATPOWER case files (format 2), read without executing them.

Assignments are evaluated in order, so the unit conversions at the end of a file apply. Any other
statement is refused with its line.
"""

import re
from dataclasses import dataclass, field

import numpy as np

from rayrbc.core.arrays import Matrix
from rayrbc.readers.files import PathLike, line_error
from rayrbc.readers.formats import Format, identify
from rayrbc.readers.matpower_arithmetic import Expression
from rayrbc.readers.matpower_case import COLUMNS, FIELDS, INDICES, Case, assembled, not_understood
from rayrbc.readers.matpower_mat import read_mat_case
from rayrbc.readers.matpower_syntax import NotUnderstood, Token, statements
from rayrbc.readers.text import read_text

EMPTY = re.compile(r"""=(\[[;\n]*\]|\{[;\n]*\}|''|""|struct\(\)|zeros\((0,\d+|\d+,0|0)\))""")
LABELS = ("bus_name", "gentype", "genfuel")  # they change no number


def read_matpower(path: PathLike) -> Case:
    """From a case's script, or from a .mat file."""
    source = identify(path)
    if source.format is Format.MATLAB:
        return read_mat_case(source)
    file, script = source.path, _Script()
    try:
        with np.errstate(all="ignore"):  # what comes of it is refused later, by its row
            for number, statement in enumerate(statements(read_text(file))):
                script.run(statement, first=number == 0)
    except NotUnderstood as error:
        raise line_error(file, error.line, str(error)) from None
    found = {name.partition(".")[2]: value for name, value in script.variables.items()}
    places = {name: [f"line {line}" for line in lines] for name, lines in script.lines.items()}
    return assembled(file, found, places)


@dataclass
class _Script:
    """The variables of a case file, as its statements set them."""

    case: str = "mpc"
    ended: bool = False
    variables: dict[str, Matrix] = field(default_factory=dict)
    lines: dict[str, list[int]] = field(default_factory=dict)  # of each field's rows

    def run(self, statement: list[Token], first: bool) -> None:
        words, reader = [token.text for token in statement], Expression(statement, self.variables)
        if self.ended:
            raise reader.refuse("a statement after the function's end.")
        if words[0] == "function" and first:
            self._header(reader)
        elif words in (["end"], ["endfunction"], ["return"]):
            self.ended = True
        elif words == ["define_constants"]:
            self.variables |= {name: np.array([[float(n)]]) for name, n in COLUMNS.items()}
        elif words[0] == "[" and words[-1] in INDICES:
            self._name_columns(reader)
        elif "=" in words and statement[0].kind == "name" and statement[1].kind in "=.(":
            self._assign(reader)
        else:
            raise reader.refuse(
                f"the statement that starts with {words[0]!r} is not understood. Only "
                "assignments with plain arithmetic are; a case file is never executed."
            )

    def _header(self, reader: Expression) -> None:
        reader.expect("name")
        bracket = reader.take("[")
        self.case = reader.expect("name").text
        if bracket and not reader.take("]"):
            raise reader.refuse("this is MATPOWER's format 1. Save the case in format 2.")
        for kind in ("=", "name"):
            reader.expect(kind)
        if reader.take("("):
            reader.expect(")")
        reader.expect("end")

    def _name_columns(self, reader: Expression) -> None:
        reader.expect("[")
        names = []
        while token := reader.take("name", "~"):
            names.append(token.text)
            reader.take(",")
        for kind in ("]", "="):
            reader.expect(kind)
        numbers = INDICES.get(reader.expect("name").text, {}).values()
        reader.expect("end")
        if len(names) > len(numbers) or self.case in names:
            raise reader.refuse("these names do not fit what the index function returns.")
        self.variables |= {k: np.array([[float(n)]]) for k, n in zip(names, numbers, strict=False)}

    def _assign(self, reader: Expression) -> None:
        line, name = reader.next.line, reader.name()
        owner, _, part = name.partition(".")
        if owner == self.case and part in ("version", *LABELS):
            return self._label(reader, part)
        if (owner == self.case or part) and not (owner == self.case and part in FIELDS):
            if part and EMPTY.fullmatch(
                "".join(token.text for token in reader.tokens[reader.at :])
            ):
                return None
            raise NotUnderstood(line, not_understood(name))
        if reader.next.kind == "(":
            return self._assign_cells(reader, name)
        reader.expect("=")
        literal = reader.next.kind == "["
        value = self.variables[name] = reader.value().copy()
        reader.expect("end")
        known = literal and len(reader.row_lines) == len(value)
        self.lines[part] = (reader.row_lines if known else [line] * len(value)) or [line]

    def _assign_cells(self, reader: Expression, name: str) -> None:
        if name not in self.variables:
            raise reader.refuse(f"{name} is changed before it is set.")
        table = self.variables[name]
        cells = reader.cells(table)
        reader.expect("=")
        value = reader.value()
        reader.expect("end")
        if value.size != 1 and value.shape != table[cells].shape:
            raise reader.refuse(f"the shapes {table[cells].shape} and {value.shape} differ.")
        table[cells] = value

    def _label(self, reader: Expression, part: str) -> None:
        reader.expect("=")
        if part == "version":
            if reader.next.text.strip("'\"") != "2":
                raise reader.refuse("only MATPOWER's format 2 is understood.")
            reader.take("text", "number")
        else:
            reader.expect("{")
            while reader.take("text", ";", ","):
                pass
            reader.expect("}")
        reader.expect("end")

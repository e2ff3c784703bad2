"""The arithmetic that case files use: numbers, tables, a few functions, rows and columns."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rayrbc.core.arrays import Indices, Matrix
from rayrbc.readers.matpower_syntax import NotUnderstood, Token

CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    **{name: getattr(np, name) for name in ("sqrt", "abs", "exp", "log", "sin", "cos", "tan")},
    **{name: getattr(np, name) for name in ("asin", "acos", "atan")},
}
OPERATIONS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}


class Expression:
    """Evaluates tokens from left to right. Every value is a two-dimensional array."""

    def __init__(self, tokens: list[Token], variables: dict[str, Matrix]) -> None:
        self.tokens = [*tokens, *[Token("end", "", tokens[-1].line, False)] * 2]
        self.variables, self.at = variables, 0
        self.in_table = False
        self.row_lines: list[int] = []  # of the last table

    @property
    def next(self) -> Token:
        return self.tokens[self.at]

    def refuse(self, cause: str | None = None) -> NotUnderstood:
        found = repr(self.next.text) if self.next.text.strip() else "the end of the line"
        return NotUnderstood(self.next.line, cause or f"{found} is not understood here.")

    def take(self, *kinds: str) -> Token | None:
        if self.next.kind not in kinds:
            return None
        self.at += 1
        return self.tokens[self.at - 1]

    def expect(self, kind: str) -> Token:
        if token := self.take(kind):
            return token
        raise self.refuse()

    def name(self) -> str:
        parts = [self.expect("name").text]
        while self.take("."):
            parts.append(self.expect("name").text)
        return ".".join(parts)

    def value(self) -> Matrix:
        total = self._product()
        # In a table, `1 -2` is two entries, and `1 - 2` and `1-2` are one.
        while not (self._parts_entries() and not self.tokens[self.at + 1].spaced) and (
            sign := self.take("+", "-")
        ):
            total = self._apply(sign, total, self._product())
        return total

    def _parts_entries(self) -> bool:
        return self.in_table and self.next.spaced

    def _product(self) -> Matrix:
        total = self._signed(self._power)
        while sign := self.take("*", "/", ".*", "./"):
            total = self._apply(sign, total, self._signed(self._power))
        return total

    def _signed(self, operand: Callable[[], Matrix]) -> Matrix:
        factor = 1.0
        while sign := self.take("+", "-"):
            factor *= -1 if sign.kind == "-" else 1
        return factor * operand()

    def _power(self) -> Matrix:
        total = self._primary()
        while sign := self.take("^", ".^"):
            if self.next.kind in ("+", "-"):
                exponent = self._signed(self._primary)
                if self.next.kind in ("^", ".^"):
                    raise self.refuse("a chain of powers with a sign needs brackets.")
            else:
                exponent = self._primary()
            total = self._apply(sign, total, exponent)
        return total

    def _apply(self, sign: Token, left: Matrix, right: Matrix) -> Matrix:
        single = {"*": 1 in (left.size, right.size), "/": right.size == 1}
        if not single.get(sign.kind, sign.kind != "^" or left.size == right.size == 1):
            raise NotUnderstood(
                sign.line, f"{sign.text!r} as a matrix operation is not understood."
            )
        if left.shape != right.shape and 1 not in (left.size, right.size):
            raise NotUnderstood(sign.line, f"the shapes {left.shape} and {right.shape} differ.")
        return OPERATIONS[sign.kind[-1]](left, right)

    def _primary(self) -> Matrix:
        if token := self.take("number"):
            return np.array([[float(token.text)]])
        if self.take("["):
            return self._nested(True, self._table, "]")
        if self.take("("):
            return self._nested(False, self.value, ")")
        name = self.name()
        called = self.next.kind == "(" and not self._parts_entries()
        if name in self.variables:
            table = self.variables[name]
            return table[self.cells(table)] if called else table
        if name in FUNCTIONS and called and self.take("("):
            return FUNCTIONS[name](self._nested(False, self.value, ")"))
        if name in CONSTANTS:
            return np.array([[CONSTANTS[name]]])
        raise NotUnderstood(self.tokens[self.at - 1].line, f"{name!r} is not known here.")

    def _nested(self, in_table: bool, read: Callable[[], Any], closer: str) -> Any:
        outer, self.in_table = self.in_table, in_table
        inner = read()
        self.expect(closer)
        self.in_table = outer
        return inner

    def _table(self) -> Matrix:
        rows: list[list[float]] = []
        lines = []
        while self.next.kind != "]":
            if not self.take(";"):
                lines.append(self.next.line)
                rows.append(self._row())
                if len(rows[-1]) != len(rows[0]):
                    counts = f"{len(rows[-1])} entries, but the first has {len(rows[0])}"
                    raise NotUnderstood(lines[-1], f"this row has {counts}.")
        self.row_lines = lines
        return np.array(rows, float) if rows else np.empty((0, 0))

    def _row(self) -> list[float]:
        row, separators = [], set()
        while True:
            if (entry := self.value()).size != 1:
                raise self.refuse("an entry of a table must be one number.")
            row.append(entry.item())
            comma = self.take(",")
            if self.next.kind in (";", "]"):
                return row
            if not (comma or self.next.spaced):
                raise self.refuse()
            between_digits = self.tokens[self.at - 2].kind == self.next.kind == "number"
            if not comma or (between_digits and not (comma.spaced or self.next.spaced)):
                separators.add(bool(comma))
            if len(separators) > 1:
                raise self.refuse("a comma among blank-separated numbers. Decimals take a point.")

    def cells(self, table: Matrix) -> tuple[Indices, ...]:
        """Read `(rows, columns)`, each of which is `:`, a number, a list or a range."""
        self.expect("(")
        rows = self._nested(False, lambda: self._positions(table.shape[0]), ",")
        return np.ix_(rows, self._nested(False, lambda: self._positions(table.shape[1]), ")"))

    def _positions(self, length: int) -> Indices:
        if self.take(":"):
            return np.arange(length)
        first = self._position(length)
        if not self.take(":"):
            return first
        if first.size != 1 or (last := self._position(length)).size != 1:
            raise self.refuse("a range needs one number at each end.")
        return np.arange(first.item(), last.item() + 1)

    def _position(self, length: int) -> Indices:
        at_end = self.next.text == "end" and self.take("name")
        numbers = np.array([length]) if at_end else self.value().ravel(order="F")
        if not np.isin(numbers, np.arange(1, length + 1)).all() or numbers.size > length:
            raise self.refuse(f"an index must be a whole number from 1 to {length}.")
        return numbers.astype(np.int64) - 1

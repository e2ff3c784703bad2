"""The words and statements of a MATPOWER case file, by MATLAB's rules."""

import re
from collections.abc import Iterator
from typing import NamedTuple


class NotUnderstood(Exception):
    """A part of a case file that the reader will not guess at."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(cause)
        self.line = line


class Token(NamedTuple):
    kind: str  # number, name, text, or the symbol itself
    text: str
    line: int
    spaced: bool  # whether a blank comes before it, which in brackets may part two entries


_TOKEN = re.compile(
    r"""
      (?P<blank>   [ \t\f]+ | %[^\n]* | \.\.\.[^\n]*\n )
    | (?P<number>  (?: [0-9]+ (?:\.(?![*/^]|\.\.) [0-9]*)? | \.[0-9]+ ) (?:[eE][-+]?[0-9]+)? )
    | (?P<name>    [A-Za-z][A-Za-z0-9_]* )
    | (?P<text>    (?<![\w)\]}.']) '(?:[^'\n]|'')*' | "[^"\n]*" )
    | (?P<symbol>  \.[*/^] | [-+*/^=:;,.~()\[\]{}\n] )
    """,
    re.VERBOSE,
)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
DEEPEST = 30  # brackets within brackets


def statements(text: str) -> Iterator[list[Token]]:
    """The statements of a file, without comments. Inside brackets, a line's end becomes `;`."""
    statement: list[Token] = []
    opened: list[Token] = []
    for token in _tokens(_without_block_comments(text)):
        if token.kind in _CLOSERS:
            opened.append(token)
            if len(opened) > DEEPEST:
                raise NotUnderstood(token.line, "brackets are nested too deeply.")
        elif token.kind in _CLOSERS.values() and (
            not opened or _CLOSERS[opened.pop().kind] != token.kind
        ):
            raise NotUnderstood(token.line, f"{token.text!r} has no matching opening bracket.")
        if opened or token.kind not in ("\n", ";", ","):
            statement.append(token._replace(kind=";") if token.kind == "\n" else token)
        elif statement:
            yield statement
            statement = []
    if opened:
        raise NotUnderstood(opened[0].line, f"this {opened[0].text!r} is never closed.")
    if statement:
        yield statement


def _without_block_comments(text: str) -> str:
    lines, opened = text.split("\n"), []
    for at, line in enumerate(lines):
        if line.strip() == "%{":
            opened.append(at + 1)
        if opened:
            lines[at] = "%"
            if line.strip() == "%}":
                opened.pop()
    if opened:
        raise NotUnderstood(opened[0], "this block comment is never closed.")
    return "\n".join(lines)


def _tokens(text: str) -> Iterator[Token]:
    at, line, spaced = 0, 1, False
    while at < len(text):
        match = _TOKEN.match(text, at)
        if match is None:
            raise NotUnderstood(line, f"the character {text[at]!r} is not understood here.")
        kind = match[0] if match.lastgroup == "symbol" else str(match.lastgroup)
        if kind != "blank":
            yield Token(kind, match[0], line, spaced)
        at, line, spaced = match.end(), line + match[0].endswith("\n"), kind == "blank"

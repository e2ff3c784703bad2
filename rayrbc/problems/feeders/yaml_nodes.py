"""YAML read node by node, so that every complaint has a line and no value changes its type."""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import yaml

from rayrbc.core.arrays import Vector
from rayrbc.core.errors import InputError, suggestion
from rayrbc.readers.files import line_error
from rayrbc.readers.text import read_text

# Leading zeros are refused: they come from `1,000`, or mean octal.
_NUMBER = re.compile(r"[-+]?(?!0[0-9])([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
HUGE = 1e12


@dataclass(frozen=True)
class YamlEntry:
    """A value in a file, under the key `name`."""

    path: Path
    name: str
    node: yaml.Node

    @classmethod
    def read(cls, path: Path) -> "YamlEntry":
        try:
            node = yaml.compose(read_text(path), yaml.SafeLoader)
        except yaml.MarkedYAMLError as error:
            line = error.problem_mark.line + 1 if error.problem_mark else 1
            raise line_error(path, line, f"this is not valid YAML: {error.problem}.") from None
        except (yaml.YAMLError, RecursionError) as error:
            raise InputError(f"{path} is not valid YAML: {str(error).splitlines()[0]}.") from None
        if node is None:
            raise InputError(f"{path} is empty.")
        return cls(path, "the case", node)

    def refuse(self, cause: str) -> InputError:
        return line_error(self.path, self.node.start_mark.line + 1, cause)

    def fields(
        self, known: Collection[str] | None = None, required: Collection[str] = ()
    ) -> dict[str, "YamlEntry"]:
        if not isinstance(self.node, yaml.MappingNode):
            raise self.refuse(f"{self.name} must be a mapping of keys to values.")
        fields: dict[str, YamlEntry] = {}
        for key_node, node in self.node.value:
            key = YamlEntry(self.path, "a key", key_node)
            if (name := key.text()) in fields:
                raise key.refuse(f"{name} is given twice.")
            if known is not None and name not in known:
                hint = "Decimals take a point." if name.isdigit() else suggestion(name, known)
                raise key.refuse(f"unknown key {name!r} in {self.name}. {hint}")
            fields[name] = YamlEntry(self.path, name, node)
        for name in required:
            if name not in fields:
                raise self.refuse(f"{self.name} needs the key {name}.")
        return fields

    def items(self) -> list["YamlEntry"]:
        """The entries of a list. A lone value counts as a list of one."""
        nodes = self.node.value if isinstance(self.node, yaml.SequenceNode) else [self.node]
        return [YamlEntry(self.path, self.name, node) for node in nodes]

    def text(self) -> str:
        if not isinstance(self.node, yaml.ScalarNode) or not self.node.value.strip():
            raise self.refuse(f"{self.name} must be a single value.")
        return str(self.node.value).strip()

    def number(self, least: float = -math.inf, above: float = -math.inf) -> float:
        text = self.text()
        if not _NUMBER.fullmatch(text) or not abs(number := float(text)) < HUGE:
            raise self.refuse(f"{self.name} must be a number below {HUGE:g}, not {text!r}.")
        if number < least or number <= above:
            limit = f"at least {least:g}" if number < least else f"above {above:g}"
            raise self.refuse(f"{self.name} must be {limit}, not {text}.")
        return number

    def whole(self, least: float = -math.inf) -> int:
        if not (number := self.number(least)).is_integer():
            raise self.refuse(f"{self.name} must be a whole number, not {self.text()}.")
        return int(number)

    def series(self, periods: int, least: float = -math.inf) -> Vector:
        """One number for all periods, or a list with one for each."""
        values = [item.number(least) for item in self.items()]
        if isinstance(self.node, yaml.SequenceNode) and len(values) != periods:
            raise self.refuse(f"{self.name} has {len(values)} values, but periods is {periods}.")
        return np.broadcast_to(values, periods).astype(float)

    def interval(self, least: float = -math.inf) -> tuple[float, float]:
        ends = [item.number(least) for item in self.items()]
        if len(ends) != 2 or ends[0] > ends[1]:
            raise self.refuse(f"{self.name} must be two numbers, the lower one first.")
        return ends[0], ends[1]

"""A Python function that acts entry by entry, as the body of a CUDA kernel in float64.

`cupy.fuse` does much the same, but computes in float16 where all of a step's operands are numbers.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

PREAMBLE = """
#define f_inf (1.0 / 0.0)
#define f_nan (0.0 / 0.0)
#define f_where(is_first, x, y) ((is_first) ? (x) : (y))
#define f_logical_not(x) (!(x))
#define f_square(x) ((x) * (x))
__device__ double f_maximum(double x, double y) { return x != x || x > y ? x : y; }
__device__ double f_minimum(double x, double y) { return x != x || x < y ? x : y; }
__device__ double f_clip(double x, double a, double b) { return f_minimum(f_maximum(x, a), b); }
__device__ double f_sign(double x) { return x > 0 ? 1.0 : x < 0 ? -1.0 : x; }
__device__ double f_logaddexp(double x, double y) {
    return f_maximum(x, y) + log1p(exp(x == y ? 0.0 : -fabs(x - y)));
}
"""
OWN = "where logical_not square maximum minimum clip sign logaddexp"
CUDAS = "abs sqrt exp expm1 log log1p tanh hypot pow isfinite isinf isnan"
FUNCTIONS = {name: f"f_{name}" for name in OWN.split()} | {name: name for name in CUDAS.split()}
ARITHMETIC = {"add": "+", "sub": "-", "mul": "*", "truediv": "/"}
LOGIC = {"and": "&", "or": "|", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
LOGIC |= {"eq": "==", "ne": "!="}


class Source(NamedTuple):
    """The first arguments of `cupy.ElementwiseKernel`."""

    parameters: str
    results: str
    body: str


class Fixed(NamedTuple):
    """An argument that is no operand, such as a flag, and for which the kernel is made."""

    value: Any


def traced(function: Callable[..., Any], kinds: Sequence[str | Fixed]) -> Source:
    """For operands of the types with these names."""
    lines: list[str] = []
    operands = [
        kind.value if isinstance(kind, Fixed) else Term(lines, f"a{at}", kind == "bool")
        for at, kind in enumerate(kinds)
    ]
    found = function(*operands)
    results = found if isinstance(found, tuple) else (found,)
    lines += [f"r{at} = {_text(result)};" for at, result in enumerate(results)]
    types = ["bool" if _is_truth(result) else "float64" for result in results]
    return Source(
        ", ".join(f"{kind} a{at}" for at, kind in enumerate(kinds) if isinstance(kind, str)),
        ", ".join(f"{kind} r{at}" for at, kind in enumerate(types)),
        "\n".join(lines),
    )


class Term:
    """One entry of an array. Making it adds a line to the kernel."""

    __array_ufunc__ = None

    def __init__(self, lines: list[str], expression: str, is_truth: bool = False) -> None:
        self.lines, self.name, self.is_truth = lines, f"t{len(lines)}", is_truth
        lines.append(f"{'bool' if is_truth else 'double'} {self.name} = {expression};")

    def __bool__(self) -> bool:
        raise TypeError("A fused function cannot branch on an operand. Use `where`.")

    def __array_namespace__(self, api_version: str | None = None) -> "_Functions":
        return _Functions(self.lines)

    def __neg__(self) -> "Term":
        return Term(self.lines, f"-{self.name}")

    def __abs__(self) -> "Term":
        return _call(self.lines, "abs", self)

    def __invert__(self) -> "Term":
        return _call(self.lines, "logical_not", self)

    def __pow__(self, power: Any) -> "Term":
        if isinstance(power, int) and power == 2:
            return _call(self.lines, "square", self)
        return _call(self.lines, "pow", self, power)


class _Functions:
    __name__, inf, nan = "traced", math.inf, math.nan

    def __init__(self, lines: list[str]) -> None:
        self.lines = lines

    def __getattr__(self, name: str) -> Callable[..., Term]:
        if name not in FUNCTIONS:
            raise AttributeError(f"A fused function cannot call {name}.")
        return partial(_call, self.lines, name)


def _call(lines: list[str], name: str, *operands: Any) -> Term:
    is_truth = name.startswith(("is", "logical")) or all(map(_is_truth, operands))
    return Term(lines, f"{FUNCTIONS[name]}({', '.join(map(_text, operands))})", is_truth)


def _is_truth(operand: Any) -> bool:
    return isinstance(operand, Term) and operand.is_truth


def _text(operand: Any) -> str:
    if isinstance(operand, Term):
        return operand.name
    if not isinstance(operand, int | float):
        raise TypeError(f"A fused function cannot close over {type(operand).__name__}.")
    return f"({float(operand)!r})".replace("inf", "f_inf").replace("nan", "f_nan")


def _define_operators() -> None:
    def infix(sign: str, is_truth: bool, order: int) -> Callable[[Term, Any], Term]:
        return lambda one, other: Term(
            one.lines, f" {sign} ".join(map(_text, (one, other)[::order])), is_truth
        )

    for name, sign in (ARITHMETIC | LOGIC).items():
        setattr(Term, f"__{name}__", infix(sign, name in LOGIC, 1))
    for name, sign in ARITHMETIC.items():
        setattr(Term, f"__r{name}__", infix(sign, False, -1))


_define_operators()

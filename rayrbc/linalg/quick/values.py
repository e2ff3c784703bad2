"""What a kernel's variables hold while it is translated, and the instructions that act on them.

A value is a `Number`, a tuple of values, or a Python object that is known in advance, such as a
constant, None or a function. Arrays and ranges are tuples too.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

WORD, DOUBLE, FLAG = ir.IntType(64), ir.DoubleType(), ir.IntType(1)
# The kinds of numbers. Two meet in the later one. As in Numba, all integers compute in 64 bits.
TYPES: dict[type, Any] = {bool: FLAG, np.uint64: WORD, int: WORD, float: DOUBLE}
KINDS = list(TYPES)
KIND_OF_DTYPE: dict[str, type] = {"b": bool, "u": np.uint64, "i": int, "f": float}

ARITHMETIC = {operator.add: "add", operator.sub: "sub", operator.mul: "mul"}
BITWISE = {operator.and_: "and_", operator.or_: "or_", operator.xor: "xor"}
COMPARISONS = {operator.lt: "<", operator.le: "<=", operator.gt: ">", operator.ge: ">="}
COMPARISONS |= {operator.eq: "==", operator.ne: "!="}


class Unsupported(Exception):
    """The quick compiler cannot translate this."""


@dataclass(frozen=True, eq=False, slots=True)
class Number:
    """One that is known only when the code runs. The kind of a SIMD vector is None."""

    value: Any
    kind: Any

    def __bool__(self) -> bool:
        raise Unsupported("A number is needed before the code runs.")


class Array(NamedTuple):
    address: Any
    shape: tuple[Any, ...]
    strides: tuple[Any, ...]  # in bytes
    dtype: np.dtype[Any]
    is_writeable: bool


class Range(NamedTuple):
    start: Any
    stop: Any
    step: Any


def mapped(function: Callable[..., Any], *values: Any) -> Any:
    """Apply a function to the corresponding leaves of values that have one structure."""
    first = values[0]
    if not isinstance(first, tuple):
        return function(*values)
    if any(type(value) is not type(first) or len(value) != len(first) for value in values):
        raise Unsupported("Two values differ in structure.")
    return rebuilt(first, [mapped(function, *each) for each in zip(*values, strict=True)])


def rebuilt(model: Any, items: list[Any]) -> Any:
    """A tuple of the model's class."""
    return tuple.__new__(type(model), items)


def items_of(value: Any) -> tuple[Any, ...]:
    if not isinstance(value, tuple) or isinstance(value, Array | Range):
        raise Unsupported(f"A tuple is needed, not {type(value).__name__}.")
    return value


def kind_of(number: Any) -> Any:
    if isinstance(number, Number):
        return number.kind
    if type(number) not in TYPES:
        raise Unsupported(f"A number is needed, not {type(number).__name__}.")
    return type(number)


def common_kind(*numbers: Any) -> Any:
    kinds = set(map(kind_of, numbers))
    return kinds.pop() if len(kinds) == 1 else max(kinds, key=KINDS.index)


def supported(dtype: Any) -> np.dtype[Any]:
    found: np.dtype[Any] = np.dtype(dtype)
    if not (found.isnative and (found.kind in "bui" or found == np.float64)):
        raise Unsupported(f"There is no arithmetic in {found}.")
    return found


class Code:
    """One LLVM function, whose argument is the address of a table of words.

    The table holds its arguments, its results and the addresses of what it has allocated. Its
    first word counts the turns of all loops. The function returns whether memory has run out.
    """

    def __init__(self) -> None:
        self.module = ir.Module()
        function = ir.Function(self.module, ir.FunctionType(WORD, [WORD]), "kernel")
        self.builder = ir.IRBuilder(function.append_basic_block())
        self.table = Number(function.args[0], int)
        self.kinds: list[type] = [int]  # of the table's words
        self.allocations: list[int] = []  # their places in the table

    def new_word(self, kind: type) -> int:
        self.kinds.append(kind)
        return len(self.kinds) - 1

    def word(self, place: int) -> Array:
        address = self.binary(operator.add, self.table, 8 * place)
        return Array(address, (), (), np.dtype(self.kinds[place]), True)

    def count_turn(self) -> None:
        turns = self.word(0)
        self.store(turns, self.binary(operator.add, self.load(turns), 1))

    def converted(self, number: Any, kind: Any) -> Any:
        """LLVM's value of a number, in another kind."""
        own, builder = kind_of(number), self.builder
        if not isinstance(number, Number):
            return TYPES[kind](kind(number) if kind in (bool, float) else int(number))
        if own is kind or TYPES[own] is TYPES[kind]:
            return number.value
        if kind is bool:
            return self.binary(operator.ne, number, 0).value
        if kind is float:
            return (builder.sitofp if own is int else builder.uitofp)(number.value, DOUBLE)
        if own is float:
            return (builder.fptosi if kind is int else builder.fptoui)(number.value, WORD)
        return builder.zext(number.value, WORD)

    def cast(self, number: Any, kind: type) -> Number:
        return Number(self.converted(number, kind), kind)

    def binary(self, operation: Any, left: Any, right: Any) -> Any:
        if not isinstance(left, Number) and not isinstance(right, Number):
            return operation(left, right)
        builder, kind = self.builder, common_kind(left, right)
        if operation is operator.truediv and kind:
            kind = float
        elif kind is bool and operation not in BITWISE:
            kind = int
        elif operation in (operator.lshift, operator.rshift) and kind_of(left) is np.uint64:
            kind = np.uint64
        both, is_whole = (
            (self.converted(left, kind), self.converted(right, kind)),
            kind in KINDS[:3],
        )
        if sign := COMPARISONS.get(operation):
            whole = builder.icmp_signed if kind is int else builder.icmp_unsigned
            real = builder.fcmp_unordered if sign == "!=" else builder.fcmp_ordered
            return Number((whole if is_whole else real)(sign, *both), bool)
        if is_whole:
            shifts = {operator.lshift: "shl", operator.rshift: "ashr" if kind is int else "lshr"}
            name = (ARITHMETIC | BITWISE | shifts)[operation]
        else:
            name = "fdiv" if operation is operator.truediv else f"f{ARITHMETIC[operation]}"
        return Number(getattr(builder, name)(*both), kind)

    def select(self, condition: Any, first: Any, second: Any) -> Any:
        if not isinstance(condition, Number):
            return first if condition else second
        kind = common_kind(first, second)
        choices = self.converted(first, kind), self.converted(second, kind)
        return Number(self.builder.select(self.converted(condition, bool), *choices), kind)

    def call(self, name: str, kind: type, *numbers: Any) -> Number:
        """A function of LLVM or of the C library, whose arguments and result are of one kind."""
        signature = ir.FunctionType(TYPES[kind], [TYPES[kind]] * len(numbers))
        function = self.module.globals.get(name) or ir.Function(self.module, signature, name)
        return Number(self.builder.call(function, [self.converted(n, kind) for n in numbers]), kind)

    def pointer(self, array: Array) -> Any:
        stored = DOUBLE if array.dtype.kind == "f" else ir.IntType(8 * array.dtype.itemsize)
        return self.builder.inttoptr(self.converted(array.address, int), stored.as_pointer())

    def load(self, entry: Array) -> Number:
        """The number in an array of no dimensions."""
        builder, kind = self.builder, KIND_OF_DTYPE[entry.dtype.kind]
        value = builder.load(self.pointer(entry), align=1)
        if kind is bool:
            value = builder.icmp_unsigned("!=", value, value.type(0))
        elif kind is not float:
            value = (builder.sext if kind is int else builder.zext)(value, WORD)
        return Number(value, kind)

    def store(self, entry: Array, number: Any) -> None:
        if entry.is_writeable is not True:
            raise Unsupported("The array is read-only.")
        builder, kind, pointer = self.builder, KIND_OF_DTYPE[entry.dtype.kind], self.pointer(entry)
        value = self.converted(number, kind)
        if kind is not float:
            value = (builder.zext if kind is bool else builder.trunc)(value, pointer.type.pointee)
        builder.store(value, pointer, align=1)

    def allocated(self, shape: tuple[Any, ...], dtype: np.dtype[Any]) -> Array:
        """Memory that is used again when a loop comes back here. No array outlives its turn."""
        size = dtype.itemsize
        strides: list[Any] = []
        for length in reversed(shape):
            strides.insert(0, size)
            size = self.binary(operator.mul, size, length)
        self.allocations.append(self.new_word(int))
        word, size = self.word(self.allocations[-1]), self.binary(operator.or_, size, 1)  # not 0
        address = self.call("realloc", int, self.load(word), size)
        with self.builder.if_then(self.binary(operator.eq, address, 0).value):
            self.builder.ret(WORD(1))
        self.store(word, address)
        return Array(address, tuple(self.cast(n, int) for n in shape), tuple(strides), dtype, True)

"""From a kernel's syntax to LLVM's instructions, in one pass.

Every call is inlined. So tuples, None and constants exist only here, and a branch that they decide
is never translated. Where paths meet, a variable takes the widest kind that it has on any of them.
"""

import ast
import builtins
import functools
import inspect
import operator
import textwrap
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from rayrbc.linalg import simd
from rayrbc.linalg.quick import library
from rayrbc.linalg.quick.values import (
    TYPES,
    Array,
    Code,
    Number,
    Range,
    Unsupported,
    common_kind,
    items_of,
    kind_of,
    mapped,
    supported,
)

MOST_UNROLLED = 16  # turns of a loop whose range is constant, as its index may be into a tuple
OPERATORS: dict[type, Any] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Pow: operator.pow,
    ast.Div: operator.truediv, ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod,
    ast.LShift: operator.lshift, ast.RShift: operator.rshift, ast.USub: operator.neg,
    ast.BitAnd: operator.and_, ast.BitOr: operator.or_, ast.BitXor: operator.xor,
    ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge,
    ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Not: operator.not_,
    ast.Is: operator.is_, ast.IsNot: operator.is_not,
}  # fmt: skip
OPERATIONS = frozenset(OPERATORS.values())

Variables = dict[Any, Any]
Path = tuple[Any, Any]  # a block that is not yet ended, and a value or the variables there


def called(code: Code, function: Any, *arguments: Any) -> Any:
    """Make the instructions of a call, and return its value."""
    if function in OPERATIONS:
        if function in (operator.is_, operator.is_not) or not any(map(_is_unknown, arguments)):
            return function(*arguments)
        if arrays := [argument for argument in arguments if isinstance(argument, Array)]:
            if any(len(array.shape) > 1 or array.dtype != float for array in arrays):
                raise Unsupported("Arithmetic on whole arrays is only for vectors of floats.")
            return called(code, library.entry_by_entry, function, *arguments)
        if function not in library.PRIMITIVES and function not in library.REPLACED:
            return code.binary(function, *arguments)
    if function in library.PRIMITIVES:
        return library.PRIMITIVES[function](code, *arguments)
    if isinstance(function, type) and issubclass(function, tuple):
        return function(*arguments)
    if function in simd.INSTRUCTIONS:
        return _vector_instruction(code, function, arguments)
    function = library.REPLACED.get(function) or getattr(function, "py_func", function)
    if not isinstance(function, FunctionType):
        raise Unsupported(f"There is no translation of {function}.")
    return _Call(code, function, arguments).result()


def _is_unknown(value: Any) -> bool:
    return isinstance(value, Number | Array)


def _vector_instruction(code: Code, function: Any, arguments: Sequence[Any]) -> Number | None:
    given = [
        code.pointer(one) if isinstance(one, Array) else code.converted(one, kind_of(one))
        for one in arguments
    ]
    value = simd.INSTRUCTIONS[function](code.builder, *given)
    return value and Number(value, float if value.type == TYPES[float] else None)


@functools.cache
def _parsed(code: CodeType) -> ast.FunctionDef:
    tree = ast.parse(textwrap.dedent(inspect.getsource(code))).body[0]
    if not isinstance(tree, ast.FunctionDef) or tree.name != code.co_name or code.co_freevars:
        raise Unsupported(f"The source of {code.co_name} is not that of a plain function.")
    return tree


_signature = functools.cache(inspect.signature)


@functools.cache
def _assigned_in(node: ast.AST) -> set[Any]:
    names = (name for name in ast.walk(node) if isinstance(name, ast.Name))
    return {name.id for name in names if isinstance(name.ctx, ast.Store)}


@dataclass
class _Loop:
    """The paths that leave a turn."""

    onward: list[Path] = field(default_factory=list)
    out: list[Path] = field(default_factory=list)


class _Call(ast.NodeVisitor):
    """Visiting an expression returns its value. Visiting a statement changes the `variables`."""

    def __init__(self, code: Code, function: FunctionType, arguments: Sequence[Any]) -> None:
        self.code, self.builder, self.function = code, code.builder, function
        bound = _signature(function).bind(*arguments)
        bound.apply_defaults()
        self.variables: Variables = dict(bound.arguments)
        self.is_reached = True
        self.returns: list[Path] = []
        self.loops: list[_Loop] = []

    def result(self) -> Any:
        self.run(_parsed(self.function.__code__).body)
        self.leave(self.returns, None)
        return self.met(self.returns, _merged)

    def generic_visit(self, node: ast.AST) -> Any:
        raise Unsupported(f"{self.function.__name__} has `{ast.unparse(node)}`.")

    def call(self, function: Any, *arguments: Any) -> Any:
        return called(self.code, function, *arguments)

    # Paths

    def leave(self, paths: list[Path], value: Any) -> None:
        if self.is_reached:
            paths.append((self.builder.block, value))
        self.is_reached = False

    def met(self, paths: list[Path], merge: Callable[..., Any]) -> Any:
        """Go on where the paths meet, with their values merged."""
        blocks, values = zip(*paths, strict=True)
        meeting, value, self.is_reached = blocks[0], values[0], True
        if len(paths) > 1:
            meeting = self.builder.append_basic_block()
            value = merge(functools.partial(self.phi, meeting, blocks), values)
            for block in blocks:
                self.builder.position_at_end(block)
                self.builder.branch(meeting)
        self.builder.position_at_end(meeting)
        return value

    def resume(self, paths: list[Path]) -> None:
        if paths:
            self.variables = self.met(paths, _merged_variables)

    def phi(self, meeting: Any, blocks: Sequence[Any], *numbers: Any) -> Number:
        """The number that the block has from which the code came to the meeting."""
        kind, incoming = common_kind(*numbers), []
        for block, number in zip(blocks, numbers, strict=True):
            self.builder.position_at_end(block)
            incoming.append((self.code.converted(number, kind), block))
        self.builder.position_at_end(meeting)
        phi = self.builder.phi(incoming[0][0].type)
        phi.incomings += incoming
        return Number(phi, kind)

    def fork(self, condition: Any) -> dict[bool, Any]:
        """The block for each truth that the condition can have."""
        if not _is_unknown(condition):
            return {bool(condition): self.builder.block}
        blocks = {truth: self.builder.append_basic_block() for truth in (True, False)}
        self.builder.cbranch(self.code.converted(condition, bool), *blocks.values())
        return blocks

    def chosen(self, condition: Any, first: Callable[[], Any], second: Callable[[], Any]) -> Any:
        paths = []
        for truth, block in self.fork(condition).items():
            self.builder.position_at_end(block)
            value = first() if truth else second()
            paths.append((self.builder.block, value))
        return self.met(paths, _merged)

    # Statements

    def run(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            if self.is_reached:
                self.visit(statement)

    def visit_Expr(self, node: ast.Expr) -> None:
        self.visit(node.value)

    def visit_Return(self, node: ast.Return) -> None:
        self.leave(self.returns, node.value and self.visit(node.value))

    def visit_Break(self, node: ast.Break) -> None:
        self.leave(self.loops[-1].out, self.variables)

    def visit_Continue(self, node: ast.Continue) -> None:
        self.leave(self.loops[-1].onward, self.variables)

    def visit_Assign(self, node: ast.Assign) -> None:
        value = self.visit(node.value)
        for target in node.targets:
            self.assign(target, value)

    def visit_AnnAssign(self, node: ast.AnnAssign) -> None:
        if node.value:
            self.assign(node.target, self.visit(node.value))

    def visit_AugAssign(self, node: ast.AugAssign) -> None:
        operation = OPERATORS[type(node.op)]
        if isinstance(node.target, ast.Subscript):
            place = self.place(self.visit(node.target.value), node.target.slice)
            self.store(place, self.call(operation, self.entry(place), self.visit(node.value)))
        elif isinstance(old := self.visit(node.target), Array):
            self.store(old, self.call(operation, old, self.visit(node.value)))
        else:
            self.assign(node.target, self.call(operation, old, self.visit(node.value)))

    def assign(self, target: ast.expr, value: Any) -> None:
        if isinstance(target, ast.Name):
            self.variables[target.id] = value
        elif isinstance(target, ast.Tuple):
            for part, item in zip(target.elts, items_of(value), strict=True):
                self.assign(part, item)
        elif isinstance(target, ast.Subscript):
            self.store(self.place(self.visit(target.value), target.slice), value)
        else:
            self.generic_visit(target)

    def visit_If(self, node: ast.If) -> None:
        before = self.variables
        paths: list[Path] = []
        for truth, block in self.fork(self.visit(node.test)).items():
            self.resume([(block, dict(before))])
            self.run(node.body if truth else node.orelse)
            self.leave(paths, self.variables)
        self.resume(paths)

    def visit_While(self, node: ast.While) -> None:
        self.repeat(node, lambda: self.visit(node.test), lambda: None)

    def visit_For(self, node: ast.For) -> None:
        source = node.iter
        counts = isinstance(source, ast.Call) and self.visit(source.func) is enumerate
        [items] = self.arguments(source) if counts else [self.visit(source)]
        if isinstance(items, Range) and not any(map(_is_unknown, items)):
            items = tuple(known) if len(known := range(*items)) <= MOST_UNROLLED else items
        if not isinstance(items, Array | Range):
            loop = _Loop()
            for at, item in enumerate(items_of(items)):
                if self.is_reached:
                    self.assign(node.target, (at, item) if counts else item)
                    self.resume(self.turn(node, _Loop(out=loop.out)))
            self.leave(loop.out, self.variables)
            self.resume(loop.out)
            return
        if counts and isinstance(items, Range):
            self.generic_visit(source)
        start, stop, step = items if isinstance(items, Range) else (0, items.shape[0], 1)
        kind = common_kind(start, stop)
        self.variables[node] = self.code.cast(start, kind)  # its index

        def goes_on() -> Any:
            index, binary = self.variables[node], self.code.binary
            return self.chosen(
                binary(operator.gt, step, 0),
                lambda: binary(operator.lt, index, stop),
                lambda: binary(operator.gt, index, stop),
            )

        def begin() -> None:
            index = item = self.variables[node]
            self.variables[node] = self.code.cast(self.code.binary(operator.add, index, step), kind)
            if isinstance(items, Array):
                item = self.entry(self.moved(items, index))
            self.assign(node.target, (index, item) if counts else item)

        self.repeat(node, goes_on, begin)

    def repeat(
        self, node: ast.For | ast.While, goes_on: Callable[[], Any], begin: Callable[[], None]
    ) -> None:
        """Numbers are carried from turn to turn. Other variables must be set anew in each."""
        builder, carried, loop = self.builder, {}, _Loop()
        before, head = builder.block, builder.append_basic_block()
        changing = _assigned_in(node) | {node}
        for name in [name for name in self.variables if name in changing]:
            with suppress(Unsupported):
                mapped(kind_of, value := self.variables.pop(name))
                carried[name] = mapped(functools.partial(self.phi, head, [before]), value)
        builder.position_at_end(before)
        builder.branch(head)
        self.resume([(head, self.variables | carried)])
        blocks = self.fork(goes_on())
        if False in blocks:
            loop.out.append((blocks[False], dict(self.variables)))
        builder.position_at_end(blocks[True])
        self.code.count_turn()
        begin()
        for block, variables in self.turn(node, loop):
            builder.position_at_end(block)
            for name, value in carried.items():
                mapped(self.carry, value, variables[name])
            builder.branch(head)
        self.resume(loop.out)

    def turn(self, node: ast.For | ast.While, loop: _Loop) -> list[Path]:
        if node.orelse:
            self.generic_visit(node)
        self.loops.append(loop)
        self.run(node.body)
        self.leave(self.loops.pop().onward, self.variables)
        return loop.onward

    def carry(self, phi: Number, number: Any) -> None:
        wider = common_kind(phi, number)
        if TYPES.get(wider) is not TYPES.get(phi.kind):
            raise Unsupported(f"A loop in {self.function.__name__} changes a variable's kind.")
        phi.value.add_incoming(self.code.converted(number, phi.kind), self.builder.block)

    # Expressions

    def visit_Constant(self, node: ast.Constant) -> Any:
        return node.value

    def visit_Name(self, node: ast.Name) -> Any:
        if node.id in self.variables:
            return self.variables[node.id]
        if node.id in self.function.__code__.co_varnames:
            raise Unsupported(
                f"{node.id} in {self.function.__name__} may be unset, or vary in type."
            )
        outer = self.function.__globals__
        return _known(outer[node.id] if node.id in outer else getattr(builtins, node.id))

    def visit_Attribute(self, node: ast.Attribute) -> Any:
        owner = self.visit(node.value)
        if isinstance(owner, Array) and node.attr == "size":
            return self.call(np.size, owner)
        if isinstance(owner, Array | Number) and node.attr in library.METHODS:
            return functools.partial(library.METHODS[node.attr], owner)
        return _known(getattr(owner, node.attr))

    def visit_Call(self, node: ast.Call) -> Any:
        function, arguments = self.visit(node.func), self.arguments(node)
        if isinstance(function, functools.partial):
            return self.call(function.func, *function.args, *arguments)
        return self.call(function, *arguments)

    def arguments(self, node: Any) -> tuple[Any, ...]:
        return self.generic_visit(node) if node.keywords else self.spread(node.args)

    def visit_Tuple(self, node: ast.Tuple) -> tuple[Any, ...]:
        return self.spread(node.elts)

    def spread(self, nodes: list[ast.expr]) -> tuple[Any, ...]:
        items: list[Any] = []
        for node in nodes:
            if isinstance(node, ast.Starred):
                items += items_of(self.visit(node.value))
            else:
                items.append(self.visit(node))
        return tuple(items)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Any:
        return self.call(OPERATORS[type(node.op)], self.visit(node.operand))

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        return self.call(OPERATORS[type(node.op)], self.visit(node.left), self.visit(node.right))

    def visit_IfExp(self, node: ast.IfExp) -> Any:
        first, second = (functools.partial(self.visit, one) for one in (node.body, node.orelse))
        return self.chosen(self.visit(node.test), first, second)

    def visit_BoolOp(self, node: ast.BoolOp) -> Any:
        def from_on(at: int) -> Any:
            value = self.visit(node.values[at])
            if at == len(node.values) - 1:
                return value
            if isinstance(node.op, ast.And):
                return self.chosen(value, lambda: from_on(at + 1), lambda: value)
            return self.chosen(value, lambda: value, lambda: from_on(at + 1))

        return from_on(0)

    def visit_Compare(self, node: ast.Compare) -> Any:
        def from_on(at: int, left: Any) -> Any:
            right = self.visit(node.comparators[at])
            holds = self.call(OPERATORS[type(node.ops[at])], left, right)
            if at == len(node.ops) - 1:
                return holds
            return self.chosen(holds, lambda: from_on(at + 1, right), lambda: False)

        return from_on(0, self.visit(node.left))

    def visit_Slice(self, node: ast.Slice) -> slice:
        ends = [end and self.visit(end) for end in (node.lower, node.upper)]
        return self.generic_visit(node) if node.step else slice(*ends)

    def visit_Subscript(self, node: ast.Subscript) -> Any:
        if isinstance(owner := self.visit(node.value), Array):
            return self.entry(self.place(owner, node.slice))
        items, index = items_of(owner), self.visit(node.slice)
        if not isinstance(index, Number):
            return items[index]
        found, index = items[0], self.call(library.from_the_start, index, len(items))
        for at in range(1, len(items)):
            found = self.code.select(self.code.binary(operator.eq, index, at), items[at], found)
        return found

    # Arrays

    def place(self, array: Array, node: ast.expr) -> Array:
        """The part that a subscript names. Only its last index may be a slice."""
        indices = self.visit(node)
        *leading, last = indices if type(indices) is tuple else (indices,)
        for index in leading if isinstance(last, slice) else (*leading, last):
            if kind_of(index) is not np.uint64:
                index = self.call(library.from_the_start, index, array.shape[0])
            array = self.moved(array, index)
        if not isinstance(last, slice):
            return array
        start, length = self.call(library.span, last.start, last.stop, array.shape[0])
        address = self.moved(array, start).address
        return array._replace(address=address, shape=(length, *array.shape[1:]))

    def moved(self, array: Array, index: Any) -> Array:
        """`array[index]`, as an array even if it is one entry."""
        offset = self.code.binary(operator.mul, index, array.strides[0])
        address = self.code.binary(operator.add, array.address, offset)
        return Array(address, array.shape[1:], array.strides[1:], array.dtype, array.is_writeable)

    def entry(self, place: Array) -> Any:
        return place if place.shape else self.code.load(place)

    def store(self, place: Array, value: Any) -> None:
        if place.shape:
            self.call(library.assign, place, value)
        else:
            self.code.store(place, value)


def _merged(phi: Callable[..., Number], values: Sequence[Any]) -> Any:
    def leaf(first: Any, *others: Any) -> Any:
        is_same = all(type(other) is type(first) and other == first for other in others)
        return first if is_same else phi(first, *others)

    return values[0] if all(value is values[0] for value in values) else mapped(leaf, *values)


def _merged_variables(phi: Callable[..., Number], sets: Sequence[Variables]) -> Variables:
    """Without those that some path has not set, or has set to something of another sort."""
    merged = {}
    for name in sets[0]:
        with suppress(KeyError, Unsupported):
            merged[name] = _merged(phi, [variables[name] for variables in sets])
    return merged


def _known(value: Any) -> Any:
    """A module's constant as a value. The module keeps an array's memory alive."""
    if isinstance(value, np.ndarray):
        return Array(value.ctypes.data, value.shape, value.strides, supported(value.dtype), False)
    return value.item() if isinstance(value, np.generic) else value

"""A translated kernel as machine code, and the passing of its arguments and results."""

import ctypes
import struct
from collections.abc import Callable
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

import numpy as np
from llvmlite import binding

from rayrbc.linalg.quick.translation import called
from rayrbc.linalg.quick.values import (
    KIND_OF_DTYPE,
    WORD,
    Array,
    Code,
    Number,
    kind_of,
    mapped,
    rebuilt,
    supported,
)

FORMATS: dict[type, str] = {bool: "?7x", np.uint64: "Q", int: "q", float: "d"}
_free = ctypes.CDLL(None).free
_free.argtypes, _free.restype = [ctypes.c_void_p], None


def described(value: Any, words: list[Any]) -> Any:
    """What the code depends on: the value with kinds in place of numbers, which go to `words`."""
    if isinstance(value, np.ndarray):
        known = (value.itemsize,) if value.flags.c_contiguous and value.ndim else ()
        strides = value.strides[: value.ndim - len(known)]
        words += value.ctypes.data, *value.shape, *strides
        kinds = (int,) * value.ndim, (int,) * len(strides) + known
        return Array(int, *kinds, supported(value.dtype), value.flags.writeable)
    if isinstance(value, tuple):
        return rebuilt(value, [described(item, words) for item in value])
    if value is None:
        return None
    words.append(value)
    is_numpys = isinstance(value, np.generic)
    return KIND_OF_DTYPE[supported(value.dtype).kind] if is_numpys else kind_of(value)


class MachineCode:
    """A kernel for the arguments that have this description."""

    def __init__(self, function: Callable[..., Any], description: tuple[Any, ...]) -> None:
        code = Code()

        def given(leaf: Any) -> Any:
            return code.load(code.word(code.new_word(leaf))) if isinstance(leaf, type) else leaf

        def returned(leaf: Any) -> Any:
            if not isinstance(leaf, Number):
                return leaf
            code.store(code.word(place := code.new_word(leaf.kind)), leaf)
            return Number(place, leaf.kind)

        self.result = mapped(returned, called(code, function, *mapped(given, description)))
        code.builder.ret(WORD(0))
        self.table = struct.Struct("=" + "".join(FORMATS[kind] for kind in code.kinds))
        self.width, self.allocations = len(code.kinds), code.allocations
        self.instructions = sum(len(block.instructions) for block in code.builder.function.blocks)
        self.engine = _engine_with(str(code.module))
        address = self.engine.get_function_address("kernel")
        self.run = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_char_p)(address)

    def __call__(self, words: list[Any]) -> tuple[Any, int]:
        """The result, and how many turns the loops took. The caller keeps the arrays alive."""
        table = ctypes.create_string_buffer(self.table.size)
        self.table.pack_into(table, 0, 0, *words, *[0] * (self.width - len(words) - 1))
        try:
            if self.run(table):
                raise MemoryError("A compiled function could not allocate an array.")
            found = self.table.unpack(table)
            return _read(self.result, found), found[0]
        finally:
            found = self.table.unpack(table)
            for place in self.allocations:
                _free(found[place])


def _read(result: Any, table: tuple[Any, ...]) -> Any:
    """The result in Python's objects. An array is copied."""
    if not isinstance(result, tuple):
        return table[result.value] if isinstance(result, Number) else result
    found = rebuilt(result, [_read(item, table) for item in result])
    if not isinstance(found, Array):
        return found
    layout = {"shape": found.shape, "strides": found.strides, "typestr": found.dtype.str}
    return np.array(SimpleNamespace(__array_interface__={"data": (found.address, True), **layout}))


def _engine_with(source: str) -> Any:
    """Level 1 allocates registers well, and no pass optimises the instructions before that."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    features = ""
    with suppress(RuntimeError):  # LLVM cannot tell on some processors
        features = binding.get_host_cpu_features().flatten()
    target = binding.Target.from_triple(binding.get_process_triple())
    machine = target.create_target_machine(binding.get_host_cpu_name(), features, 1, jit=True)
    module = binding.parse_assembly(source)
    module.verify()
    engine = binding.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return engine

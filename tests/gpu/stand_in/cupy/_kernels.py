"""Kernels from source. Each line assigns one expression, which NumPy can evaluate as it stands."""

import re

import numpy as np

from ._array import ndarray, unwrapped
from ._meter import calls, counts, sources

NAMES = vars(np) | {f"f_{name}": value for name, value in vars(np).items()}


class ElementwiseKernel:
    def __init__(self, in_params, out_params, operation, name, **options):
        calls.add(("cupy.ElementwiseKernel", 4, tuple(options)))
        sources.add((in_params, out_params, operation))
        self._inputs, self._outputs = (
            [declared.split() for declared in listed.split(",")]
            for listed in (in_params, out_params)
        )
        typed = re.sub(r"^(double|bool) (\w+) = (.*);", r"\2 = \1(\3)", operation, flags=re.M)
        self._code = compile(typed, name, "exec")

    def __call__(self, *operands):
        values = {}
        for (kind, name), operand in zip(self._inputs, operands, strict=True):
            if isinstance(operand, ndarray) and operand.dtype != kind:
                raise TypeError(f"{name} is declared as {kind}, and is {operand.dtype}.")
            values[name] = np.asarray(unwrapped(operand), kind)
        counts["launches"] += 1
        shape = np.broadcast_shapes(*(value.shape for value in values.values()))
        with np.errstate(all="ignore"):
            exec(self._code, NAMES, values)
        results = [np.full(shape, values[name], kind) for kind, name in self._outputs]
        return tuple(map(ndarray, results)) if len(results) > 1 else ndarray(results[0])

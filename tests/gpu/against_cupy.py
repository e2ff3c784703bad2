"""Run with the real CuPy: prints each name or call from standard input that it would refuse."""

import inspect
import json
import pkgutil
import sys

import cupy

UFUNC_KEYWORDS = {"out", "dtype", "casting"}


def accepts(function, count, keywords):
    if isinstance(function, cupy.ufunc):
        return function.nin <= count <= function.nargs and set(keywords) <= UFUNC_KEYWORDS
    if function is cupy.ElementwiseKernel:  # its docstring lists the arguments, and not in one line
        return all(f"{keyword} (" in function.__doc__ for keyword in keywords)
    try:
        signature = inspect.signature(function)
    except ValueError:  # a compiled method states its signature in its docstring, if anywhere
        return all(keyword in function.__doc__.partition("\n")[0] for keyword in keywords)
    try:
        signature.bind(*range(count), **dict.fromkeys(keywords))
    except TypeError:
        return False
    return True


for name, *call in json.load(sys.stdin):
    try:
        found = pkgutil.resolve_name(name)
    except AttributeError:
        print(name)
        continue
    if call and not accepts(found, *call):
        print(name, *call)

"""A quick compiler for the kernels, which serves until Numba's code is in the cache.

Numba takes seconds for a kernel with which a small problem then spends milliseconds. This package
translates the same Python source straight to LLVM's instructions and does not optimise them. The
code runs on one thread, computes in the order of the source, and is never stored.

It knows only the part of Python that our kernels use, with the meaning that Numba gives it. For
anything else it raises `Unsupported`, and the kernel is left to Numba.
"""

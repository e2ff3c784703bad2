"""Speed is that of Numba's code, whatever the cache holds at first."""

from rayrbc.linalg.compile_choice import always_use_numba

always_use_numba()

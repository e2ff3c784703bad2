"""Composite minimisation: `min f(Ax) + r(x)`."""

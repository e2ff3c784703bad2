"""Optimal power flow on radial feeders, with distribution locational marginal prices."""

from rayrbc.problems.feeders.problem import grid

__all__ = ["grid"]

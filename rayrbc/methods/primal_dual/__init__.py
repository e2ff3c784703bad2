"""Staudigl and Jacquot, "Random block coordinate methods for inconsistent convex optimisation"."""

from rayrbc.methods.primal_dual.methods import AcceleratedPrimalDual, PrimalDual

__all__ = ["AcceleratedPrimalDual", "PrimalDual"]

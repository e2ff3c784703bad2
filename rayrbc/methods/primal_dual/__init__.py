"""Staudigl and Jacquot, "Random block coordinate methods for inconsistent convex optimisation"."""

from rayrbc.methods.primal_dual.linear import AcceleratedPrimalDual, PrimalDual
from rayrbc.methods.primal_dual.ppdlmp import PPDLMP

__all__ = ["PPDLMP", "AcceleratedPrimalDual", "PrimalDual"]

"""Root finding: the papers' block methods, and those for problems of a special structure."""

from rayrbc.methods.rootfinding.fixed_points.method import Anderson
from rayrbc.methods.rootfinding.games.method import PDHG
from rayrbc.methods.rootfinding.krylov.method import Krylov
from rayrbc.methods.rootfinding.methods import ARBC, ARCOG, OG, RCFA, RCOG, SBOE, Halpern

__all__ = ["ARBC", "ARCOG", "OG", "PDHG", "RCFA", "RCOG", "SBOE", "Anderson", "Halpern", "Krylov"]

"""Root finding: the papers' block methods, and those for problems of a special structure."""

from rayrbc.methods.rootfinding.papers.arbc import ARBC
from rayrbc.methods.rootfinding.papers.arcog import ARCOG
from rayrbc.methods.rootfinding.papers.halpern import Halpern
from rayrbc.methods.rootfinding.papers.og import OG
from rayrbc.methods.rootfinding.papers.rcfa import RCFA
from rayrbc.methods.rootfinding.papers.rcog import RCOG
from rayrbc.methods.rootfinding.papers.sboe import SBOE

__all__ = ["ARBC", "ARCOG", "OG", "RCFA", "RCOG", "SBOE", "Halpern"]

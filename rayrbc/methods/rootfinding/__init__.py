"""Root finding: one recurrence with seven schedules."""

from rayrbc.methods.rootfinding.methods import ARBC, ARCOG, OG, RCFA, RCOG, SBOE, Halpern

__all__ = ["ARBC", "ARCOG", "OG", "RCFA", "RCOG", "SBOE", "Halpern"]

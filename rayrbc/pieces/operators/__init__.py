"""Operators, their constants, and the residuals of splittings."""

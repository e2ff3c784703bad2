"""Staudigl and Jacquot's privacy-preserving solver for the prices of a distribution grid."""

from rayrbc.methods.ppdlmp.method import PPDLMP

__all__ = ["PPDLMP"]

"""Bregman coordinate descent for `f(Ax) + r(x)`, after Gao, Lu, Liu and Chu."""

from rayrbc.methods.bregman.methods import ABPG, ARBCD, BPG, RBCD

__all__ = ["ABPG", "ARBCD", "BPG", "RBCD"]

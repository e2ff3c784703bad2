"""Bregman coordinate descent for `f(Ax) + r(x)`, after Gao, Lu, Liu and Chu."""

from rayrbc.methods.bregman.abpg import ABPG
from rayrbc.methods.bregman.arbcd import ARBCD
from rayrbc.methods.bregman.bpg import BPG
from rayrbc.methods.bregman.rbcd import RBCD

__all__ = ["ABPG", "ARBCD", "BPG", "RBCD"]

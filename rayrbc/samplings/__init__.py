"""Samplings: which blocks a round updates, and how likely each block is to be among them."""

from rayrbc.samplings.distributions import (
    Full,
    Importance,
    Independent,
    Nice,
    Sampling,
    Sets,
    Shuffle,
    Uniform,
)

__all__ = ["Full", "Importance", "Independent", "Nice", "Sampling", "Sets", "Shuffle", "Uniform"]

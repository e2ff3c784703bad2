"""Equations and inclusions: `0 ∈ Gx + Tx`."""

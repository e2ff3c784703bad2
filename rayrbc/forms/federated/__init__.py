"""Sums over clients who keep their data: `0 ∈ Σ w_i G_i x + Tx`."""

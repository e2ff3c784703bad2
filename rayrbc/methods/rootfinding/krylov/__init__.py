"""Linear systems, by a Krylov method around a pass over the blocks."""

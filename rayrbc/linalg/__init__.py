"""Matrices and their products: storage, norms, scaling, and how code is compiled."""

"""Separable costs under linear constraints."""

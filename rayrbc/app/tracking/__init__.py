"""Logging runs to MLflow, from a helper process."""

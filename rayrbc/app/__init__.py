"""The `rayrbc` command: the only code that imports Hydra and MLflow."""

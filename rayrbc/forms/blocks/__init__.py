"""What every form shares in running a `BlockMethod`: its hooks, its state, and its rounds."""

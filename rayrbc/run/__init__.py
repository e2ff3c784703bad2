"""One run: `solve`, its loop, its stopping rules and its checkpoints."""

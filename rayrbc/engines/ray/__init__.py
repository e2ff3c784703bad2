"""The Ray engine: the only code that imports Ray."""

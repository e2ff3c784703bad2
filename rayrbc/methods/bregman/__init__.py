"""What `rbcd.py` and `arbcd.py` share: their constants, their steps, and their compiled loop."""

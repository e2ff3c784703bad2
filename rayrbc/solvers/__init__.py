"""Algorithms on whole vectors, one of each. The vectors may be sharded, and on any device."""

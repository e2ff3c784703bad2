"""Rounds of all blocks, after Lu, Peng and Yang's "cuPDLPx": reflected, anchored and restarted."""

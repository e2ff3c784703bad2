"""What everything builds on: arrays, blocks, errors and results."""

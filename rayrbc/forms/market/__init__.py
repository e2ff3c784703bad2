"""Participants with private costs and limits, tied by balance equations."""

"""Engines run the protocol, and know no method."""

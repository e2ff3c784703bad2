"""The general problems, which methods solve and ready-made problems return."""

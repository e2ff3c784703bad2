"""What problems are made of: proximal maps, losses, divergences, costs and operators."""

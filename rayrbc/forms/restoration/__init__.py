"""Images and other non-negative unknowns that are seen through Poisson counts."""

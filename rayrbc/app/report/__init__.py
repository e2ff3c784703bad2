"""Reports: mean curves over seeds, and times to a tolerance, on one page."""

"""Reports: curves and tables over seeds, on one page and as files for a paper."""

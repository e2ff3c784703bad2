"""Fixed points of maps that contract in any norm."""

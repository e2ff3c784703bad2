"""What a fitted linear model reports: named coefficients, predictions and their scores."""

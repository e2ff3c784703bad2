"""The one recurrence that the papers' methods for equations are cases of."""

"""Predictions of the mixed model, for the population and for a group given its data."""

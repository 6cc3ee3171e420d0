"""The groups and times of longitudinal data."""

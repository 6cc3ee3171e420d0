"""Starts, M-steps, the search for the maximum, and the diagnosis of where it ended."""

"""Checks of the input, and the warnings that they give."""

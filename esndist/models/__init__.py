"""Censored ESN regression."""

"""The integrals over each group's random effects and censored values."""

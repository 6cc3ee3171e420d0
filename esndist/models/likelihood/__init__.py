"""From parameters and data to the log-likelihood, the E-step and the score."""

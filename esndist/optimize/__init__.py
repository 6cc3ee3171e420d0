"""Maximisers of a log-likelihood, for any model: quasi-Newton, accelerated EM, multistart and boundary profiles."""

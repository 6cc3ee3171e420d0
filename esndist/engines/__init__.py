"""The algorithms behind the distributions. An *engine* is a batch of distributions, one a row, with a tolerance."""

"""The likelihood of the censored mixed model."""

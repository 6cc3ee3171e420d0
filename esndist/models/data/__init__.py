"""From what the user gave to bounds, covariates and labels."""

"""What follows from a fit: covariances, predictions, profiles, resampling, tables and plots."""

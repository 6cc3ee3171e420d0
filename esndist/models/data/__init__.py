"""From the user's input to bounds, covariates and labels. A cell is one response in one row, of n rows by p."""

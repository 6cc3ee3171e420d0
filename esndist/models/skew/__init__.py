"""What the models with a skewness `lam`, an extension `tau` and a tail index `nu` share."""

"""Scale mixtures of the ESN, such as the extended skew-t."""

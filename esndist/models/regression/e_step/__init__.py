"""The integrals over each row's censored values, selection variable and scale variable."""

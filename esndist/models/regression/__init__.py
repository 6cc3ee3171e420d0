"""The censored regression, `CensoredESN`."""

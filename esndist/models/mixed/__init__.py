"""The censored mixed model, `CensoredMixedESN`."""

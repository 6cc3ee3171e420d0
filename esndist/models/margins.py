"""Released pickles of a `MarginalEffects` name this module."""

from .inference.margins import MarginalEffects

__all__ = ["MarginalEffects"]

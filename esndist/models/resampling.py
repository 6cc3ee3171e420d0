"""Released pickles of a `Bootstrap` name this module."""

from .inference.resampling import Bootstrap

__all__ = ["Bootstrap"]
